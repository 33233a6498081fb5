"""A lab's detector records in memory: one byte for each round, and the rounds' indices."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError

Indices = NDArray[np.uint64]

#: A round's byte is the sum of these. The intensity is a level, from 0 for the strongest to 2.
BIT, BASIS, INTENSITY, NO_CLICK, DOUBLE_CLICK = 1, 2, 4, 16, 32
#: A passive receiver clicked in both bases. A byte has at most one of the three kinds of click.
CROSS_CLICK = 64
LEVELS = 3
MAX_INDEX = 2**56 - 1
#: Alice may hold a row for every pulse. Bob's rows count only if they are detections.
MAX_ROWS, MAX_DETECTIONS = 2**31, 2**27
#: The rows in a message or a stored page. With the widest gaps they still fit in a gRPC message.
PAGE_ROWS = 1 << 18


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Records:
    """Consecutive rows of one side's records. A block is an iterable of these. Prints as a placeholder."""

    codes: Bytes
    #: Strictly ascending through the block. None if the block has no index.
    index: Indices | None = None

    def __repr__(self) -> str:
        return f"<{self.codes.size} records>"


def to_gaps(index: Indices) -> bytes:
    """The differences of ascending indices, in the narrowest type that holds them. Empty if all are 1."""
    if int(index[-1]) - int(index[0]) == index.size - 1:
        return b""
    gaps = np.diff(index)
    return gaps.astype(np.min_scalar_type(gaps.max()).newbyteorder("<")).tobytes()


def read_gaps(gaps: bytes, rows: int) -> NDArray[np.unsignedinteger]:
    """The `rows` - 1 differences."""
    if not gaps:
        return np.ones(rows - 1, np.uint8)
    if len(gaps) not in [width * (rows - 1) for width in (1, 2, 4, 8)]:
        raise InputError(f"{rows:,} rows need {rows - 1:,} gaps, all of 1, 2, 4 or 8 bytes")
    return np.frombuffer(gaps, f"<u{len(gaps) // (rows - 1)}")


def from_gaps(first: int, gaps: bytes, rows: int) -> Indices:
    """The indices. A sum that overflows comes out of order."""
    index = np.empty(rows, np.uint64)
    index[0], index[1:] = first, read_gaps(gaps, rows)
    return np.cumsum(index, out=index)
