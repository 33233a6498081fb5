"""Taking in a sifted key, a span at a time, and refusing one that is plainly not random."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qrecon_common.base.bits import Key, byte_length
from qrecon_common.base.errors import InputError, LimitError
from qrecon_common.codes.interleave import SPAN_BITS, shuffle_span
from qrecon_common.codes.library import SetLibrary
from qrecon_common.config.options import Options, check_key_bits
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.party import Party
from qrecon_common.intake.admission import Admission
from qrecon_common.protocol.storage import Kind
from qrecon_common.security.reuse.fingerprints import Fingerprinter, Submitted
from qrecon_common.security.screening import randomness
from qrecon_common.store import StoredBlock, reuse
from qrecon_common.store.tables.pieces import SPAN_BYTES

#: An upload is written a mebibyte at a time, so that the engine serves other blocks in between.
_SPANS_PER_COMMIT = 8
#: Disk taken for each byte of key at worst: the key, its corrected copy, its syndromes and the log.
_DISK_PER_BYTE = 4
#: A key that is not amplified is screened only for warnings, and only this far. Otherwise all of it is.
_WARNED_BITS = 2**27


class _Span(NamedTuple):
    """A span as the store takes it. For a long key the caller's thread makes it, not the engine's."""

    number: int
    shuffled: bytes
    hashed: Submitted


class Upload:
    """One sifted key on its way into the store."""

    def __init__(
        self, key_id: str, key_bits: int, options: Options, library: SetLibrary, warnings: Sequence[str] = ()
    ) -> None:
        self.admission, self._key_bits = Admission(key_id, options, library, warnings), key_bits
        check_key_bits(key_bits)
        if options.records:
            raise InputError("records go to SubmitRecords")
        if options.amplification:
            options.amplification.check(key_bits)
        self._screened_bits = key_bits if options.amplification else min(key_bits, _WARNED_BITS)

    def receive(self, loop: Loop, chunks: Iterable[bytes]) -> StoredBlock:
        """Check and store the key's packed `chunks`, and return its block once that is durable."""
        with self.admission.undone_on_failure(loop):
            if self._key_bits <= SPAN_BITS:
                [data] = self._spans(chunks)
                self._screen(data)
                return loop.call(
                    lambda party: self._finish([self._prepared(0, data, self._begin(party))], party)
                )
            fingerprinter, start = loop.call(self._begin), bytearray()
            spans: list[_Span] = []
            for number, data in enumerate(self._spans(chunks)):
                if len(spans) == _SPANS_PER_COMMIT:
                    loop.call(partial(self._put, spans))
                    spans = []
                spans.append(self._prepared(number, data, fingerprinter))
                if 8 * len(start) < self._screened_bits:
                    start += data
            self._screen(start)
            return loop.call(partial(self._finish, spans))

    def _screen(self, start: bytes | bytearray) -> None:
        key = Key(packed=np.frombuffer(start, np.uint8), length=self._screened_bits)
        self.admission.warnings += randomness.screen(key, self.admission.options.amplification)

    def _prepared(self, number: int, data: bytes, fingerprinter: Fingerprinter) -> _Span:
        bits = min(SPAN_BITS, self._key_bits - number * SPAN_BITS)
        shuffled = shuffle_span(np.frombuffer(data, np.uint8), bits).tobytes()
        if self.admission.digest:
            self.admission.digest.update(shuffled)
        return _Span(number, shuffled, fingerprinter.of_submitted(data, self._key_bits))

    def _spans(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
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
                yield bytes(pending[:length])
                del pending[:length]
                start += length
        if start < size:
            raise InputError(
                f"the header says {self._key_bits:,} bits, but only {start + len(pending):,} bytes came"
            )

    def _begin(self, party: Party[Any]) -> Fingerprinter:
        if self._key_bits > (most := party.config.limits.max_key_bits):
            raise LimitError(f"the key has {self._key_bits:,} bits, and [limits] max_key_bits is {most:,}")
        self.admission.begin(party, self._key_bits, _DISK_PER_BYTE * byte_length(self._key_bits))
        return party.store.fingerprints.fingerprinter

    def _put(self, spans: list[_Span], party: Party[Any]) -> None:
        if (block := self.admission.number) is not None:
            for span in spans:
                party.store.pieces.put(block, Kind.SIFTED, span.number, span.shuffled)
            self.admission.seen.append(reuse.enter(party.store, block, (span.hashed for span in spans)))

    def _finish(self, spans: list[_Span], party: Party[Any]) -> StoredBlock:
        self._put(spans, party)
        return self.admission.finish(party)
