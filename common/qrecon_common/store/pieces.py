"""Key material on disk, in pieces, so that no key need be in memory whole."""

from collections.abc import Iterator, Sequence
from enum import IntEnum

import numpy as np

from qrecon_common.bits import byte_length
from qrecon_common.codes.interleave import SPAN_BITS, span_order
from qrecon_common.errors import StateError
from qrecon_common.protocol.ports import Stretch
from qrecon_common.store.database import Database

SPAN_BYTES = SPAN_BITS // 8


class Kind(IntEnum):
    #: As submitted, with each span's bytes shuffled.
    SIFTED = 0
    #: Bob's decoded frames, at their places in that shuffled key.
    CORRECTED = 1
    #: The amplified key.
    SECRET = 2


class Pieces:
    def __init__(self, database: Database) -> None:
        self._database = database

    def put(self, job: int, kind: Kind, start: int, data: bytes) -> None:
        self._database.write("INSERT OR REPLACE INTO pieces VALUES (?, ?, ?, ?)", job, kind, start, data)

    def put_secret(self, job: int, data: bytes) -> None:
        for start in range(0, len(data), SPAN_BYTES):
            self.put(job, Kind.SECRET, start, data[start : start + SPAN_BYTES])

    def read(self, job: int, kind: Kind, start: int, end: int) -> bytes:
        """Bytes `start` to `end`, which must all be there."""
        rows = self._database.rows(
            """SELECT substr(data, max(?3 - start, 0) + 1, ?4 - max(?3, start)) FROM pieces
            WHERE job = ?1 AND kind = ?2 AND start < ?4
            AND start >= (SELECT max(start) FROM pieces WHERE job = ?1 AND kind = ?2 AND start <= ?3)
            ORDER BY start""",
            *(job, kind, start, end),
        )
        data = b"".join(row[0] for row in rows)
        if len(data) != end - start:
            raise StateError("the key was erased while it was being read")
        return data

    def verified_span(
        self, job: int, kind: Kind, key_bits: int, index: int, kept: Sequence[Stretch]
    ) -> bytes:
        """The bytes of one span that lie in the stretches `kept`, back in their submitted order."""
        bits = min(SPAN_BITS, key_bits - index * SPAN_BITS)
        first, size = index * SPAN_BYTES, byte_length(bits)
        shuffled, present = np.zeros(size, np.uint8), np.zeros(size, bool)
        for start, end in _runs(kept, first, first + size):
            shuffled[start - first : end - first] = np.frombuffer(self.read(job, kind, start, end), np.uint8)
            present[start - first : end - first] = True
        order, restored = span_order(bits), np.empty_like(shuffled)
        restored[order] = shuffled
        if present.all():
            return restored.tobytes()
        keep = np.empty_like(present)
        keep[order] = present
        return restored[keep].tobytes()

    def erase(self, job: int) -> None:
        self._database.erase("DELETE FROM pieces WHERE job = ?", job)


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


def _runs(stretches: Sequence[Stretch], first: int, last: int) -> Iterator[tuple[int, int]]:
    for offset, bits in stretches:
        start, end = max(offset // 8, first), min(byte_length(offset + bits), last)
        if start < end:
            yield start, end
