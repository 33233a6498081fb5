"""Laying the rounds' windows over one side's tags. A round's outcome is the set of detectors that fired in
it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.base.records import BASIS, CROSS_CLICK, DOUBLE_CLICK, Records
from qrecon_common.base.tags import Tags, Times
from qrecon_common.pairing.clocks import Floats, Line
from qrecon_common.v1 import peer_pb2 as wire

#: A round's code, by the set of its detectors, in which detector n is the bit 2^n.
_OUTCOMES = np.full(16, CROSS_CLICK, np.uint8)
_OUTCOMES[[1, 2, 4, 8, 3, 12]] = 0, 1, 2, 3, DOUBLE_CLICK, DOUBLE_CLICK | BASIS
#: Alice's clock against itself.
SAME_CLOCK = Line(0, 0, 0.0)


class Grid(NamedTuple):
    """The rounds on Alice's clock, in picoseconds. Each is `period` long, with its window in the middle."""

    origin: int
    period: float
    window: float
    segment_rounds: int
    #: With a beacon: for how long after a flash the detectors are not to be trusted.
    recovery: float

    def start(self, number: int) -> int:
        return self.origin + round(number * self.period)

    def round_at(self, time: int) -> int:
        return int((time - self.origin) // self.period)

    def segments(self, first: int, end: int) -> list[range]:
        """The rounds from `first` to below `end`, divided where a segment begins."""
        size = self.segment_rounds
        starts = range(first - first % size, end, size) if first < end else ()
        return [range(max(start, first), min(start + size, end)) for start in starts]

    def span(self, rounds: range, line: Line = SAME_CLOCK) -> tuple[int, int]:
        """When these rounds begin and end, on the clock that `line` leads to."""
        return line.image(self.start(rounds.start)), line.image(self.start(rounds.stop))

    def near_flash(self, elapsed: Floats, flashes: wire.Flashes, lag: float) -> NDArray[np.bool_]:
        """Whether the windows around these times since the segment's start touch a flash at either side."""
        before = flashes.guard + self.period / 2
        near = np.zeros(elapsed.size, bool)
        for first in flashes.first, flashes.first + lag:
            near |= (elapsed - first + before) % flashes.period < 2 * before + self.recovery
        return near


class Placed(NamedTuple):
    """The tags of one segment that lie in no skipped round."""

    tags: Tags
    #: Each one's round, and its place in that round, from -1/2 to 1/2.
    rounds: Times
    places: Floats

    def records(self, grid: Grid, first_index: int = 0) -> Records:
        """A row for each round that has a tag in its window. A double click still has the bit 0."""
        rounds, sets = self.rounds, np.uint8(1) << self.tags.detectors
        if grid.window < grid.period:
            rounds, sets = rounds[inside := np.abs(self.places) < grid.window / grid.period / 2], sets[inside]
        is_first = np.ones(rounds.size, bool)
        np.not_equal(rounds[1:], rounds[:-1], out=is_first[1:])
        further, joined = np.flatnonzero(~is_first), sets[is_first]
        np.bitwise_or.at(joined, further - np.arange(1, further.size + 1), sets[further])
        return Records(codes=_OUTCOMES[joined], index=(rounds[is_first] + first_index).view(np.uint64))


def place(
    tags: Tags, grid: Grid, rounds: range, line: Line, flashes: wire.Flashes | None = None, lag: float = 0.0
) -> Placed:
    """Put the tags that lie in these `rounds` of one segment into them, by the segment's clock."""
    start, end = grid.span(rounds, line)
    tags = tags.between(start, end)
    places = (tags.times - start) / (grid.period * (1 + line.drift))
    numbers = np.minimum(places.astype(np.int64), len(rounds) - 1)
    places -= numbers + 0.5
    numbers += rounds.start
    if flashes is None:
        return Placed(tags, numbers, places)
    kept = ~grid.near_flash((numbers % grid.segment_rounds + 0.5) * grid.period, flashes, lag)
    return Placed(tags.rows(kept), numbers[kept], places[kept])


def in_arm(detectors: Bytes, basis: int) -> NDArray[np.bool_]:
    return detectors >> 1 == basis
