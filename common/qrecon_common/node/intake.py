"""Taking in a sifted key, a span at a time, and refusing one whose ID or bits are in use or not random."""

import hmac
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qrecon_common.bits import Key, byte_length
from qrecon_common.codes import catalogue
from qrecon_common.codes.interleave import SPAN_BITS, span_order
from qrecon_common.codes.library import SetLibrary
from qrecon_common.crypto.toeplitz import MAX_INPUT_BITS
from qrecon_common.errors import ConflictError, InputError, LimitError, QreconError, UnavailableError
from qrecon_common.node import overlaps
from qrecon_common.node.loop import Loop
from qrecon_common.node.party import Party
from qrecon_common.options import Options, check_key_bits, check_key_id
from qrecon_common.protocol.effects import Kind
from qrecon_common.screening import marks, randomness
from qrecon_common.store import Job
from qrecon_common.store.pieces import SPAN_BYTES

_SPANS_PER_COMMIT = 8
#: Disk taken for each byte of key at worst: the key, its corrected copy, its syndromes and the log.
_DISK_PER_BYTE = 4
_MOST_WARNINGS, _WARNING_CHARACTERS = 8, 500
#: A span's number, and its bytes as submitted.
Span = tuple[int, bytes]


class Upload:
    def __init__(
        self, key_id: str, key_bits: int, options: Options, library: SetLibrary, warnings: Sequence[str] = ()
    ) -> None:
        """`warnings` are the client's own."""
        check_key_id(key_id)
        check_key_bits(key_bits)
        if options.amplification:
            options.amplification.check(key_bits)
            if key_bits > MAX_INPUT_BITS:
                raise LimitError(f"a key to be amplified has 2^27 bits at most, not {key_bits:,}; split it")
        if key_id in options.retry_of:
            raise InputError(f"a retry of {key_id!r} needs a new ID of its own")
        if fixed := catalogue.fixed_set(options, library):
            # This also finds the rank here, so that the engine does not wait for it.
            set_id = catalogue.describe(fixed).id
            options = replace(options, matrix_set=options.matrix_set and set_id)
        self._key_id, self._key_bits, self._options = key_id, key_bits, options
        self._warnings = [
            "".join(each if each.isprintable() else "?" for each in warning[:_WARNING_CHARACTERS])
            for warning in warnings[:_MOST_WARNINGS]
        ]
        self._digest: hmac.HMAC | None = None
        #: None if the ID is taken: the bits are then only compared with those that it holds.
        self._number: int | None = None
        self._seen = [np.zeros(0, np.uint64)]

    def receive(self, loop: Loop, chunks: Iterable[bytes]) -> Job:
        """Returns once the key is durable."""
        try:
            if self._key_bits > SPAN_BITS:
                loop.call(self._begin)
            spans: list[Span] = []
            start = bytearray()
            for span in self._spans(chunks):
                if len(spans) == _SPANS_PER_COMMIT:
                    loop.call(partial(self._put, spans))
                    spans = []
                spans.append(span)
                if 8 * len(start) < MAX_INPUT_BITS:
                    start += span[1]
            key = Key(packed=np.frombuffer(start, np.uint8), length=min(self._key_bits, MAX_INPUT_BITS))
            self._warnings += randomness.screen(key, self._options.amplification)
            return loop.call(partial(self._finish, spans))
        except BaseException:
            if (number := self._number) is not None:
                with suppress(QreconError):
                    loop.call(lambda party: party.store.drop_upload(number))
            raise

    def _spans(self, chunks: Iterable[bytes]) -> Iterator[Span]:
        size, start, pending = byte_length(self._key_bits), 0, bytearray()
        for chunk in chunks:
            pending += chunk
            if start + len(pending) > size:
                raise InputError(
                    f"the header says {self._key_bits:,} bits, but more than {size:,} bytes came"
                )
            while pending and len(pending) >= (length := min(SPAN_BYTES, size - start)):
                bits = min(SPAN_BITS, self._key_bits - 8 * start)
                if bits % 8 and pending[length - 1] & 0xFF >> bits % 8:
                    raise InputError(
                        "the last byte's padding is not zero; pack the most significant bit first"
                    )
                yield start // SPAN_BYTES, bytes(pending[:length])
                del pending[:length]
                start += length
        if start < size:
            raise InputError(
                f"the header says {self._key_bits:,} bits, but only {start + len(pending):,} bytes came"
            )

    def _begin(self, party: Party[Any]) -> None:
        store, limits = party.store, party.config.limits
        self._digest = hmac.new(
            store.database.recall("fingerprint_key"), self._key_bits.to_bytes(8), "sha256"
        )
        if (job := store.jobs.named(self._key_id)) and not job.reusable:
            return
        if self._key_bits > limits.max_key_bits:
            raise LimitError(
                f"the key has {self._key_bits:,} bits, and [limits] max_key_bits is {limits.max_key_bits:,}"
            )
        keys, bits = store.jobs.queued()
        if keys >= limits.max_queued_keys or bits + self._key_bits > limits.max_queued_bits:
            raise LimitError(
                f"the queue is full, with {keys:,} keys of {bits:,} bits in all; acknowledge or cancel "
                "some, or raise [limits] max_queued_keys or max_queued_bits"
            )
        needed = limits.min_free_disk_bytes + _DISK_PER_BYTE * byte_length(self._key_bits)
        if store.database.free_bytes() < needed + bits // 4:
            raise LimitError(
                f"the node's disk is too full to take this key: it needs {needed + bits // 4:,} bytes free, "
                "counting [limits] min_free_disk_bytes"
            )
        self._number = store.jobs.begin_upload(self._key_bits)

    def _put(self, spans: list[Span], party: Party[Any]) -> None:
        store, kept = party.store, []
        widths = [marks.LONG_BITS, marks.SHORT_BITS][: 1 + store.marks.any_short]
        for index, data in spans:
            order = span_order(min(SPAN_BITS, self._key_bits - index * SPAN_BITS))
            shuffled = np.frombuffer(data, np.uint8).take(order).tobytes()
            if self._digest:
                self._digest.update(shuffled)
            if self._number is not None:
                store.pieces.put(self._number, Kind.SIFTED, index, shuffled)
                self._seen += [
                    np.unique(store.marks.known(store.marks.marker.marks(data, each))) for each in widths
                ]
                kept.append(
                    store.marks.marker.marks(data, marks.LONG_BITS, marks.long_spacing(self._key_bits))
                )
        if self._number is not None:
            # At once, so that of two uploads that overlap, the slower finds the faster.
            store.marks.add(self._number, np.concatenate(kept))

    def _finish(self, spans: list[Span], party: Party[Any]) -> Job:
        if self._digest is None:
            self._begin(party)
        self._put(spans, party)
        store, fingerprint = party.store, self._digest.digest() if self._digest else b""
        options = self._options.to_proto().SerializeToString()
        if (job := store.jobs.named(self._key_id)) and not job.reusable:
            if job.fingerprint != fingerprint:
                raise ConflictError(
                    f"the key ID {self._key_id!r} is already in use for other bits; choose a new one"
                )
            if job.options != options:
                raise ConflictError(
                    f"key {self._key_id!r} was already submitted with other options, which stand"
                )
            if self._number is not None:
                store.drop_upload(self._number)
            return job
        if self._number is None:
            raise UnavailableError(
                f"the key under the ID {self._key_id!r} ended during this upload; try again"
            )
        try:
            overlaps.admit(
                store,
                self._number,
                fingerprint=fingerprint,
                seen=np.unique(np.concatenate(self._seen)),
                earlier=overlaps.earlier_attempts(store, self._options.retry_of),
                test_key=self._options.test_key,
            )
        except QreconError:
            store.drop_upload(self._number)
            raise
        if job:
            store.jobs.forget(job)
        store.jobs.update(
            self._number,
            key_id=self._key_id,
            options=options,
            fingerprint=fingerprint,
            warnings="\n".join(self._warnings),
            submitted_at=party.host.time(),
        )
        return party.submitted(store.jobs.require(self._key_id))
