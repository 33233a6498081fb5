"""One clock against another, and the differences between two sides' tags."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.tags import Times

Floats = NDArray[np.float64]


class Line(NamedTuple):
    """At the time `at` on one clock, the other reads `at + offset`, and it gains `drift` in each unit of
    time.

    The two times are integers, since a float cannot hold a tagger's time to the picosecond.
    """

    at: int
    offset: int
    drift: float

    def image(self, time: int) -> int:
        return time + self.offset + round((time - self.at) * self.drift)

    def forward(self, times: Times) -> Times:
        return times + self.offset + np.rint((times - self.at) * self.drift).astype(np.int64)

    def inverse(self) -> "Line":
        return Line(self.at + self.offset, -self.offset, -self.drift / (1 + self.drift))

    def moved(self, at: int, offset: float = 0.0, drift: float = 0.0) -> "Line":
        """Stated at another time, and corrected there by so much."""
        return Line(at, self.image(at) - at + round(offset), self.drift + drift)


def differences(
    these: Times, those: Times, within: float, most: int = 1 << 21
) -> tuple[NDArray[np.intp], Times]:
    """For each two tags that lie `within` so much: the row in `these`, and the time in `those` less that
    one's.

    If there are more than about `most`, evenly spread rows of `these` stand for all.
    """
    reach = round(within)
    first = np.searchsorted(those, these - reach)
    counts = np.searchsorted(those, these + reach, side="right") - first
    if (step := int(counts.sum()) // most + 1) > 1:
        counts[np.arange(counts.size) % step > 0] = 0
    rows = np.repeat(np.arange(these.size), counts)
    partners = np.arange(rows.size) + np.repeat(first - (np.cumsum(counts) - counts), counts)
    return rows, those[partners] - these[rows]


def phases(times: Times, period: float) -> Floats:
    """Each time's distance from the nearest multiple of `period`."""
    return times - np.rint(times / period) * period
