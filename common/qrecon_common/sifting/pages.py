"""Records as a node stores them: pages of up to 2^18 rounds, each a header and four bit planes.

A page's gaps are stored beside it.
"""

import struct
from dataclasses import dataclass

import numpy as np

from qrecon_common.base.bits import Bytes, byte_length
from qrecon_common.base.records import INTENSITY, PAGE_ROWS, Indices, from_gaps, to_gaps
from qrecon_common.sifting.planes import look_up

#: The first index, the last, and the number of rounds.
HEADER = struct.Struct("<3Q")
#: A round's bit, its basis, and the low and the high bit of its intensity level.
PLANES = 4
#: A side that detects has no intensities, so a cross click is stored as a level that no source has.
STORED_CROSS = np.uint8(3 * INTENSITY)


def page_count(rounds: int) -> int:
    return -(-rounds // PAGE_ROWS)


def to_planes(codes: Bytes, planes: int = PLANES) -> Bytes:
    return np.array([np.packbits(codes & (1 << plane)) for plane in range(planes)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Page:
    first: int
    last: int
    rounds: int
    planes: Bytes
    gaps: bytes

    @classmethod
    def of(cls, codes: Bytes, index: Indices | range) -> "Page":
        gaps = b"" if isinstance(index, range) else to_gaps(index)
        return cls(
            first=int(index[0]), last=int(index[-1]), rounds=codes.size, planes=to_planes(codes), gaps=gaps
        )

    @classmethod
    def from_bytes(cls, data: bytes, gaps: bytes) -> "Page":
        first, last, rounds = HEADER.unpack_from(data)
        planes = np.frombuffer(data, np.uint8, PLANES * byte_length(rounds), HEADER.size).reshape(PLANES, -1)
        return cls(first=first, last=last, rounds=rounds, planes=planes, gaps=gaps)

    def to_bytes(self) -> bytes:
        return HEADER.pack(self.first, self.last, self.rounds) + self.planes.tobytes()

    @property
    def crosses(self) -> Bytes:
        """The plane of the cross clicks. Their bits and bases are 0."""
        return self.planes[2] & self.planes[3]

    def codes(self) -> Bytes:
        planes = np.unpackbits(self.planes, axis=1, count=self.rounds)
        return planes[0] + 2 * planes[1] + 4 * planes[2] + 8 * planes[3]

    def look_up(self, wanted: Indices, codes: Bytes) -> None:
        """Fill in the codes of those `wanted` rounds that this page holds."""
        start, end = np.searchsorted(wanted, np.array([self.first, self.last + 1], np.uint64))
        held = from_gaps(self.first, self.gaps, self.rounds if self.gaps else 1)
        look_up(wanted[start:end], held, self.planes, codes[start:end])
