"""Key material on disk, in pieces, so that no key need be in memory whole.

A piece is one row, named by its block's number, its Kind and its index. It holds a span of a key, which is
SPAN_BITS long and shuffled as codes/interleave.py says, or a page of records.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qrecon_common.base.bits import Key, byte_length
from qrecon_common.base.errors import StateError
from qrecon_common.codes.interleave import SPAN_BITS, shuffle_span
from qrecon_common.protocol.storage import Kind, Stretch
from qrecon_common.store.database import Database

SPAN_BYTES = SPAN_BITS // 8


@dataclass(frozen=True, repr=False)
class ShuffledSpan:
    """Parts of a span as they are stored. Any thread may restore their order."""

    bits: int
    #: By where they start in the span, in bytes.
    parts: dict[int, bytes]

    def restored(self) -> bytes:
        shuffled = np.zeros(byte_length(self.bits), np.uint8)
        for start, part in self.parts.items():
            shuffled[start : start + len(part)] = np.frombuffer(part, np.uint8)
        restored = shuffle_span(shuffled, self.bits, undo=True)
        if sum(map(len, self.parts.values())) == shuffled.size:
            return restored.tobytes()
        present = np.zeros_like(shuffled)
        for start, part in self.parts.items():
            present[start : start + len(part)] = 1
        return restored[shuffle_span(present, self.bits, undo=True).view(bool)].tobytes()


class Pieces:
    def __init__(self, database: Database) -> None:
        self._database = database
        #: While this is set, `erase` leaves its work to `erase_leftovers`.
        self.defer_erasure = False

    def put(self, block: int, kind: int, span: int, data: bytes) -> None:
        self._database.write(
            "INSERT INTO pieces VALUES (?, ?, ?, ?)", block, kind, span, self._database.padded(data)
        )

    def holds(self, block: int, kind: int) -> bool:
        return self._row(block, kind, 0) is not None

    def read_page(self, block: int, kind: int, page: int, size: int) -> bytes:
        return self._database.read_secret("pieces", self._row(block, kind, page), 0, size)

    def write_page(self, block: int, kind: int, page: int, data: bytes) -> None:
        """Store a page, unless it is there already, as when a stage is repeated after a restart."""
        if self._row(block, kind, page) is None:
            self.put(block, kind, page, data)

    def put_whole(self, block: int, kind: int, data: bytes) -> None:
        for start in range(0, len(data), SPAN_BYTES):
            self.put(block, kind, start // SPAN_BYTES, data[start : start + SPAN_BYTES])

    def write_key(self, block: int, kind: int, offset: int, key: Key, whole_bits: int) -> None:
        """Write `key` at bit `offset` of a string of `whole_bits`.

        Frames share their span's row, which is zeros until they come, since each row costs a page of padding.
        """
        start, data = offset // 8, key.packed.tobytes()
        for span, first, end in _parts(start, start + len(data)):
            part, at = data[first - start : end - start], first % SPAN_BYTES
            if (row := self._row(block, kind, span)) is None:
                size = byte_length(min(SPAN_BITS, whole_bits - span * SPAN_BITS))
                self.put(block, kind, span, (bytes(at) + part).ljust(size, b"\0"))
            else:
                self._database.write_secret("pieces", row, at, part)

    def read_key(self, block: int, kind: int, offset: int, bits: int) -> Key:
        return Key.from_bytes(self.read(block, kind, offset // 8, byte_length(offset + bits)), bits)

    def verified_key(self, block: int, kind: int, key_bits: int, stretches: Sequence[Stretch]) -> Key:
        kept, data = merged(stretches), bytearray()
        for index in range(span_count(key_bits)):
            data += self.verified_span(block, kind, key_bits, index, kept)
        return Key.from_bytes(data, sum(bits for _, bits in kept))

    def read(self, block: int, kind: int, start: int, end: int) -> bytes:
        """Bytes `start` to `end`, which must all be there."""
        parts = []
        for span, first, last in _parts(start, end):
            if (row := self._row(block, kind, span)) is None:
                raise StateError("the key was erased while it was being read")
            parts.append(self._database.read_secret("pieces", row, first % SPAN_BYTES, last - first))
        return b"".join(parts)

    def _row(self, block: int, kind: int, span: int) -> Any:
        return self._database.value(
            "SELECT rowid FROM pieces WHERE job = ? AND kind = ? AND span = ?", block, kind, span
        )

    def verified_span(
        self, block: int, kind: int, key_bits: int, index: int, kept: Sequence[Stretch]
    ) -> bytes:
        """The bytes of one span that lie in the stretches `kept`, back in their submitted order."""
        return self.shuffled_span(block, kind, key_bits, index, kept).restored()

    def shuffled_span(
        self, block: int, kind: int, key_bits: int, index: int, kept: Sequence[Stretch]
    ) -> ShuffledSpan:
        bits, first = min(SPAN_BITS, key_bits - index * SPAN_BITS), index * SPAN_BYTES
        runs = _runs(kept, first, first + byte_length(bits))
        return ShuffledSpan(bits, {start - first: self.read(block, kind, start, end) for start, end in runs})

    def erase(self, block: int) -> None:
        if not self.defer_erasure:
            self._database.erase("DELETE FROM pieces WHERE job = ?", block)

    def erase_leftovers(self, kept_states: Sequence[int], step_bytes: int) -> None:
        """Erase the pieces of every key that is gone or in another state, committing after each step."""
        database, erased = self._database, 0
        kept = f"SELECT number FROM jobs WHERE state IN ({', '.join('?' * len(kept_states))})"
        leftovers = f"SELECT rowid FROM pieces WHERE job NOT IN ({kept})"
        for (row,) in database.rows(leftovers, *kept_states).fetchall():
            erased += database.value("SELECT length(padded) FROM pieces WHERE rowid = ?", row)
            database.erase("DELETE FROM pieces WHERE rowid = ?", row)
            if erased >= step_bytes:
                database.commit()
                erased = 0
        if erased:
            database.commit()

    def erase_kinds(self, block: int, kinds: Sequence[int]) -> None:
        for kind in kinds:
            # The gaps between indices hold no secret, so they need not be overwritten.
            remove = self._database.discard if kind == Kind.GAPS else self._database.erase
            remove("DELETE FROM pieces WHERE job = ? AND kind = ?", block, kind)


def span_count(key_bits: int) -> int:
    return -(-key_bits // SPAN_BITS)


def merged(stretches: Sequence[Stretch]) -> list[Stretch]:
    """Ascending stretches, with neighbours joined."""
    joined: list[Stretch] = []
    for offset, bits in stretches:
        if joined and sum(joined[-1]) == offset:
            joined[-1] = joined[-1][0], joined[-1][1] + bits
        else:
            joined.append((offset, bits))
    return joined


def _parts(start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """Each span that these bytes touch, with where they start and end in the key."""
    for span in range(start // SPAN_BYTES, -(-end // SPAN_BYTES)):
        yield span, max(start, span * SPAN_BYTES), min(end, (span + 1) * SPAN_BYTES)


def _runs(stretches: Sequence[Stretch], first: int, last: int) -> Iterator[tuple[int, int]]:
    for offset, bits in stretches:
        start, end = max(offset // 8, first), min(byte_length(offset + bits), last)
        if start < end:
            yield start, end
