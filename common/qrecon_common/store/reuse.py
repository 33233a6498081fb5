"""Refusing bits that have leaked before, unless they are declared a retry and their leakage is added."""

from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from qrecon_common.base.bits import Key
from qrecon_common.base.errors import ConflictError, InputError, NotFoundError, UnavailableError
from qrecon_common.protocol.storage import Kind, Stretch
from qrecon_common.security.reuse import fingerprints
from qrecon_common.security.reuse.fingerprints import Hashes
from qrecon_common.store import Store, StoredBlock
from qrecon_common.store.tables.blocks import RELEASED
from qrecon_common.store.tables.pieces import SPAN_BYTES, span_count
from qrecon_common.v1.report_pb2 import Report


def earlier_attempts(store: Store, retry_of: Collection[str]) -> list[StoredBlock]:
    """The keys whose leakage a retry of these must carry: every attempt on the same bits.

    Their other retries count even if no fingerprint matches, since each may have mended the bits in its own
    way. Those that disclosed nothing here count too: Bob may have sent a sample that never reached Alice.
    """
    found: dict[int, StoredBlock] = {}
    for key_id in retry_of:
        if (block := store.blocks.named(key_id)) is None:
            raise NotFoundError(
                f"--retry-of names {key_id!r}, but this node has no such key; see `qrecon ledger`"
            )
        if not block.ended:
            raise ConflictError(
                f"--retry-of names {key_id!r}, which has not ended; wait for it, or cancel it"
            )
        if _was_used(store, block):
            raise ConflictError(
                f"--retry-of names {key_id!r}, which was released; its bits cannot serve twice"
            )
        attempts = store.blocks.all_attempts(block.number)
        if obstacle := _obstacle(store, attempts):
            raise ConflictError(f"--retry-of names {key_id!r}, but {obstacle}")
        found.update((each.number, each) for each in attempts)
    return list(found.values())


def admit(
    store: Store, number: int, *, digest: bytes, seen: Hashes, earlier: list[StoredBlock], test_key: bool
) -> None:
    """Refuse an upload that holds bits of any key but its `earlier` attempts.

    `seen` are the fingerprints found in it.
    """
    _refuse_others(
        store, number, earlier, seen, [block.number for block in store.blocks.with_fingerprint(digest)]
    )
    for block in earlier:
        if block.disclosed and block.parsed_options().test_key and not test_key:
            raise InputError(f"{block.key_id!r} was a test key, so its retry needs --test-key too")
    for block in earlier:
        store.blocks.record_retry(number, block)


def fingerprint(
    store: Store, number: int, spans: Iterable[bytes], key_bits: int, *, short: bool = True
) -> Hashes:
    """Hash a block's spans one at a time, and do as `enter` does."""
    hashed = (store.fingerprints.fingerprinter.of_submitted(each, key_bits) for each in spans)
    return enter(store, number, hashed, short=short)


def enter(
    store: Store, number: int, parts: Iterable[fingerprints.Submitted], *, short: bool = True
) -> Hashes:
    """Store the fingerprints of a block's spans, and return its window hashes that may match stored ones."""
    table, short = store.fingerprints, short and store.fingerprints.any_short
    seen, kept = [np.zeros(0, np.uint64)], [np.zeros(0, np.uint64)]
    for part in parts:
        seen.append(table.known(part.windows))
        if short:
            seen.append(table.known(table.fingerprinter.of(part.data, fingerprints.SHORT_BITS)))
        kept.append(part.kept)
    # Stored before the upload ends, so that of two concurrent uploads of the same bits, one finds the other.
    table.add(number, np.concatenate(kept))
    return np.unique(np.concatenate(seen))


def admit_sifted(store: Store, number: int, strings: Sequence[Key]) -> None:
    """Refuse records whose sifted bits were in another key, as when a file was filtered or sifted by hand."""
    spans = (
        each.packed[start : start + SPAN_BYTES].tobytes()
        for each in strings
        for start in range(0, each.packed.size, SPAN_BYTES)
    )
    seen = fingerprint(store, number, spans, max(each.length for each in strings))
    _refuse_others(store, number, store.blocks.earlier_attempts(number), seen, [])


def _refuse_others(
    store: Store, number: int, earlier: list[StoredBlock], seen: Hashes, twins: list[int]
) -> None:
    """Raise if block `number` shares bits with any block but its `earlier` attempts.

    `seen` are its hashes that may be fingerprints, and `twins` the blocks that are equal to it as a whole.
    """
    allowed = {number, *(block.number for block in earlier)}
    if others := [other for other in (*twins, *store.fingerprints.keys_with(seen)) if other not in allowed]:
        blocks = [block for other in others if (block := store.blocks.numbered(other))]
        if not blocks:
            raise UnavailableError(
                "another call is uploading some of the same bits; try again once it has ended"
            )
        # A released key rules out any retry.
        block = max(blocks, key=lambda block: (_was_used(store, block), block.number))
        what = "these bits" if block.number in twins else "some of these bits"
        raise ConflictError(f"{what} were already submitted as {block.key_id!r}; {_remedy(store, block)}")


def remember_failed(store: Store, block: StoredBlock) -> None:
    """Keep what finds a failed key's bits again through errors, as when the two sides' files are swapped."""
    spacing, whole = fingerprints.short_spacing(block.key_bits), [(0, block.key_bits)]
    announced = store.pieces.read(block.number, Kind.ANNOUNCED, 0, block.announced_bits // 16)
    of_announced = store.fingerprints.fingerprinter.of(
        announced, fingerprints.SHORT_BITS, fingerprints.short_spacing(8 * len(announced))
    )
    of_key = _of_stored(store, block, Kind.SIFTED, whole, fingerprints.SHORT_BITS, spacing)
    store.fingerprints.add_short(block.number, np.concatenate([of_key, of_announced]))


def remember_held(store: Store, block: StoredBlock, kind: Kind, kept: list[Stretch]) -> None:
    """Fingerprint the stretches `kept` of a key that is already in the store."""
    spacing = fingerprints.long_spacing(block.key_bits)
    store.fingerprints.add(
        block.number, _of_stored(store, block, kind, kept, fingerprints.LONG_BITS, spacing)
    )


def _of_stored(
    store: Store, block: StoredBlock, kind: Kind, kept: list[Stretch], window_bits: int, spacing: int
) -> Hashes:
    def spans() -> Iterator[bytes]:
        for index in range(span_count(block.key_bits)):
            yield store.pieces.verified_span(block.number, kind, block.key_bits, index, kept)

    return np.concatenate(
        [store.fingerprints.fingerprinter.of(span, window_bits, spacing) for span in spans()]
    )


def _was_used(store: Store, block: StoredBlock) -> bool:
    """Whether a key was released, if only into the pool."""
    report = Report.FromString(store.blocks.report(block) or b"")
    return block.state in RELEASED or report.amplification.authentication_bits > 0


def _obstacle(store: Store, attempts: list[StoredBlock]) -> str | None:
    """Why these `attempts` on the same bits rule out one more, or None if they do not."""
    for block in attempts:
        if _was_used(store, block):
            return f"{block.key_id!r}, another attempt on those bits, was released; they cannot serve twice"
        if not block.ended:
            return (
                f"{block.key_id!r}, another attempt on those bits, has not ended; wait for it, or cancel it"
            )
    return None


def _remedy(store: Store, block: StoredBlock) -> str:
    if not block.ended:
        return "reconciling them twice would add up their leakage"
    if _was_used(store, block):
        return "that key was released, so they cannot serve again"
    if obstacle := _obstacle(store, store.blocks.all_attempts(block.number)):
        return f"that key failed, and {obstacle}"
    return (
        f"that key failed after {block.charged.total + block.published:,} bits had leaked. To use them "
        f"again, submit both sides under a new ID with --retry-of {block.key_id}, which adds that leakage"
    )
