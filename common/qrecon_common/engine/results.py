"""Reading a key's status, report and released bits."""

from collections.abc import Iterator
from functools import partial

from qrecon_common.base.bits import byte_length
from qrecon_common.base.errors import StateError
from qrecon_common.engine import states
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.snapshot import Snapshot
from qrecon_common.protocol.storage import Kind
from qrecon_common.store import Store, StoredBlock
from qrecon_common.store.tables.blocks import RELEASED
from qrecon_common.store.tables.pieces import SPAN_BYTES, ShuffledSpan, merged, span_count
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1.report_pb2 import Report

#: A key is fetched in chunks of eight spans, which is a mebibyte, as in the chunks that a client submits.
_SPANS_PER_CHUNK = 8
EMPTY_POOL = (
    "the authentication pool is empty; top it up on both nodes with `qrecon pool make` and `pool add`"
)


def key_status(snapshot: Snapshot, block: StoredBlock) -> api.KeyStatus:
    verified, discarded = (
        (block.verified_bits, block.discarded_bits)
        if block.ended
        else snapshot.progress.get(block.key_id, (0, 0))
    )
    return api.KeyStatus(
        key_id=block.key_id,
        state=block.state,
        detail=block.detail if block.ended else _wait_reason(snapshot, block),
        key_bits=block.key_bits,
        verified_bits=verified,
        discarded_bits=discarded,
        leaked_bits=block.charged.total,
        leakage=block.charged.to_proto(),
        submitted_at=block.submitted_at,
        warnings=block.warnings.splitlines(),
        assumptions=block.assumptions.split(),
        announced_bits=block.announced_bits,
        **(block.summary._asdict() if block.summary else {}),
    )


def _wait_reason(snapshot: Snapshot, block: StoredBlock) -> str:
    """What an unfinished block is waiting for, or "" if it is being worked on."""
    if (kernels := snapshot.faults.kernels) != "":
        return kernels or states.FOR_KERNELS
    if snapshot.faults.link:
        return f"the peer is not connected: {snapshot.faults.link}"
    if block.state == api.KEY_STATE_RUNNING:
        return block.detail if block.key_id in snapshot.suspended else ""
    if not snapshot.pool_keys:
        return EMPTY_POOL
    paired = block.key_id in snapshot.offered
    return snapshot.pool_fault or (states.FOR_ITS_TURN if paired else states.FOR_THE_PEER)


def ledger_pages(loop: Loop, size: int) -> Iterator[list[api.KeyStatus]]:
    """Every block's status, oldest first. Reading `size` at a time lets the engine work in between."""

    def page(after: int, store: Store) -> list[StoredBlock]:
        return store.blocks.after(after, size)

    last = 0
    while blocks := loop.read(partial(page, last)):
        snapshot, last = loop.engine.snapshot, blocks[-1].number
        yield [key_status(snapshot, block) for block in blocks]


def read_report(loop: Loop, key_id: str, *, with_key: bool) -> tuple[StoredBlock, Report]:
    """The report of a key that has ended. `with_key` also requires that its bits can be fetched."""
    block, stored = loop.read(
        lambda store: ((block := store.blocks.require(key_id)), store.blocks.report(block))
    )
    # After a disk fault the store can be ahead of the snapshot, from which `status` gives the leakage.
    snapshot = loop.engine.snapshot
    if not block.ended or (snapshot.faults.engine and key_id in snapshot.unfinished):
        reason = _wait_reason(snapshot, block) or "it is being reconciled"
        raise StateError(f"key {key_id!r} is not ready: {reason}")
    report = Report.FromString(stored)
    if with_key and block.state == api.KEY_STATE_ACKNOWLEDGED and released_bits(report):
        raise StateError(f"key {key_id!r} was acknowledged and erased; only its report remains")
    if with_key and block.state not in RELEASED:
        raise StateError(f"key {key_id!r} was not released: {block.detail}")
    return block, report


def released_bits(report: Report) -> int:
    """The length of the key that `fetch` gives. A secret that went to key delivery leaves none."""
    if report.HasField("amplification"):
        return 0 if report.amplification.delivered else report.amplification.secret_bits
    return report.verified_bits


def released_chunks(loop: Loop, block: StoredBlock, report: Report) -> Iterator[bytes]:
    """The released key, packed, read a few spans at a time."""
    size = byte_length(released_bits(report))
    kept = merged([(frame.offset, frame.bits) for frame in report.frames if frame.outcome == "verified"])

    def secret(start: int, end: int, store: Store) -> bytes:
        return store.pieces.read(block.number, Kind.SECRET, start, end)

    def shuffled(indices: range, store: Store) -> list[ShuffledSpan]:
        read = partial(store.pieces.shuffled_span, block.number, store.reconciled, report.key_bits)
        return [read(index, kept) for index in indices]

    if report.HasField("amplification"):
        for start in range(0, size, step := _SPANS_PER_CHUNK * SPAN_BYTES):
            yield loop.read(partial(secret, start, min(start + step, size)))
        return
    spans = range(span_count(report.key_bits))
    for first in spans[::_SPANS_PER_CHUNK]:
        read = loop.read(partial(shuffled, spans[first : first + _SPANS_PER_CHUNK]))
        if chunk := b"".join(each.restored() for each in read):
            yield chunk
