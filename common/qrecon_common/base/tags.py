"""A time tagger's clicks in memory: when each came, and from which of the four detectors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes

Times = NDArray[np.int64]
#: Times are whole picoseconds, which an int64 holds for 106 days.
SECOND = 10**12
#: The tags in a message or a stored page.
PAGE_TAGS = 1 << 18


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tags:
    """Consecutive tags of one side. A recording is an iterable of these. Prints as a placeholder."""

    #: On the side's own clock, less each detector's stated delay. They never fall, throughout a recording.
    times: Times
    #: Each is a detector's bit, plus BASIS if it belongs to basis 1: H, V, D and A are 0 to 3.
    detectors: Bytes

    def __repr__(self) -> str:
        return f"<{self.times.size} tags>"

    def __len__(self) -> int:
        return self.times.size

    def rows(self, which: slice | NDArray[np.bool_]) -> "Tags":
        return Tags(times=self.times[which], detectors=self.detectors[which])

    def between(self, start: int, end: int) -> "Tags":
        """Those from `start` to before `end`."""
        return self.rows(slice(*np.searchsorted(self.times, [start, end])))

    @classmethod
    def joined(cls, parts: Sequence["Tags"]) -> "Tags":
        return cls(
            times=np.concatenate([np.zeros(0, np.int64), *(each.times for each in parts)]),
            detectors=np.concatenate([np.zeros(0, np.uint8), *(each.detectors for each in parts)]),
        )
