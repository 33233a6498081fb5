"""A lab's detector records in memory: one byte for each round, and the rounds' indices."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qrecon_common.bits import Bytes

Indices = NDArray[np.uint64]

#: A round's byte is the sum of these. The intensity is a level, from 0 for the strongest to 2.
BIT, BASIS, INTENSITY, NO_CLICK, DOUBLE_CLICK = 1, 2, 4, 16, 32
LEVELS = 3
MAX_INDEX = 2**56 - 1
#: Alice may hold a row for every pulse. Bob's rows count only if they are detections.
MAX_ROWS, MAX_DETECTIONS = 2**31, 2**27


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Records:
    """Consecutive rows of one side's records. A block is an iterable of these. Prints as a placeholder."""

    codes: Bytes
    #: Strictly ascending through the block. None if the block has no index.
    index: Indices | None = None

    def __repr__(self) -> str:
        return f"<{self.codes.size} records>"
