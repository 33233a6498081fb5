"""A time tagger's clicks in memory: when each came, and from which of the four detectors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError

Times = NDArray[np.int64]
#: Times are whole picoseconds, which an int64 holds for 106 days.
SECOND = 10**12
#: The tags in a message or a stored page.
PAGE_TAGS = 1 << 18
#: No time is further from 0, so that the difference of any two fits an int64. It is 53 days.
MAX_TIME = 1 << 62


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
        if len(parts) == 1:
            return parts[0]
        return cls(
            times=np.concatenate([np.zeros(0, np.int64), *(each.times for each in parts)]),
            detectors=np.concatenate([np.zeros(0, np.uint8), *(each.detectors for each in parts)]),
        )

    def to_steps(self) -> tuple[int, bytes, bool]:
        """The three fields of the protos' TagBatch. Raises InputError for a silence of 13 days or more."""
        if not len(self):
            return 0, b"", False
        steps = np.diff(self.times, prepend=self.times[0])
        if (longest := int(steps.max())) >= MAX_TIME >> 2:
            raise InputError("two consecutive tags are 13 days or more apart; check tick_seconds")
        steps <<= 2
        steps |= self.detectors
        wide = longest >= 1 << 30
        return int(self.times[0]), steps.astype("<u8" if wide else "<u4").tobytes(), wide

    @classmethod
    def from_steps(cls, first_time: int, steps: bytes, wide: bool) -> "Tags":
        """Raises InputError unless these are the fields of a valid TagBatch."""
        size = 8 if wide else 4
        if len(steps) % size or len(steps) > size * PAGE_TAGS:
            raise InputError(
                f"a batch has up to 2^18 tags of {size} bytes each, and not {len(steps):,} bytes"
            )
        words = np.frombuffer(steps, f"<u{size}")
        times = (words >> 2).astype(np.int64)
        if not -MAX_TIME < first_time < MAX_TIME - times.sum(dtype=np.float64):
            raise InputError(
                "a tag's time is over 53 days from its clock's zero; check tick_seconds, or restart the "
                "tagger"
            )
        times[:1] += first_time
        return cls(times=np.cumsum(times, out=times), detectors=words.astype(np.uint8) & np.uint8(3))


class TagRounds(NamedTuple):
    """Tags in a stream. One at the time t has the position t // period + shift."""

    tags: Tags
    period: Fraction
    shift: int

    def part(self, start: int, end: int) -> "TagRounds":
        first, stop = (math.ceil((each - self.shift) * self.period) for each in (start, end))
        return self._replace(tags=self.tags.between(first, stop))
