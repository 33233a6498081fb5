"""Scaling, sorting and merging times, in integers throughout."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.errors import InputError
from qrecon_common.base.tags import SECOND, Times

#: How far a tag may lie behind an earlier one, in ps. A real quTAG's lie up to 86 ns behind.
DISORDER = SECOND // 1000
#: The furthest time from zero, in ps, which leaves an int64 room for delays and windows.
LATEST = 100 * 86_400 * SECOND
TOO_LATE = "a time is more than 100 days from zero; check tick_seconds and format, or subtract the start time"
_MOST_HELD = 1 << 22
#: A batch in which the time jumps back more often than this is no recording of a tagger that restarted.
_MOST_RESTARTS = 2


@dataclass(frozen=True, eq=False, repr=False)
class RawTags:
    """Consecutive tags, with the channels numbered as the vendor does."""

    times: Times = field(default_factory=lambda: np.zeros(0, np.int64))
    channels: NDArray[np.int32] = field(default_factory=lambda: np.zeros(0, np.int32))

    def __len__(self) -> int:
        return self.times.size

    def __getitem__(self, rows: slice | NDArray[np.intp] | NDArray[np.bool_]) -> "RawTags":
        return RawTags(self.times[rows], self.channels[rows])


def joined(parts: Sequence[RawTags]) -> RawTags:
    """All the tags, sorted. Those at one time keep their order."""
    times = np.concatenate([each.times for each in parts])
    tags = RawTags(times, np.concatenate([each.channels for each in parts]))
    return tags[times.argsort(kind="stable")] if (times[1:] < times[:-1]).any() else tags


def picoseconds(seconds: float) -> Fraction:
    """The decimal that was written, so that 1e-12 is exactly 1."""
    return (Fraction(repr(seconds)) * SECOND).limit_denominator(2**31)


def scaled(ticks: Times, tick: Fraction) -> Times:
    """`ticks` of `tick` picoseconds each, rounded down, with no product that overflows."""
    if max(int(ticks.max(initial=0)), -int(ticks.min(initial=0))) * tick > LATEST:
        raise InputError(TOO_LATE)
    whole, part = divmod(tick.numerator, below := tick.denominator)
    if not part:
        return ticks * whole
    groups = ticks // below
    return ticks * whole + groups * part + (ticks - groups * below) * part // below


@dataclass(repr=False)
class Sorter:
    """Sorts tags that are at most `slack` ps out of order, by holding back the last `slack` of them."""

    slack: int = DISORDER
    #: The tags that a later one may still precede. At the end of a recording they are its last batch.
    held: RawTags = field(default_factory=RawTags)
    count: int = 0

    def feed(self, tags: RawTags) -> RawTags:
        if not tags:
            return tags
        latest = np.maximum.accumulate(tags.times)
        if self.held:
            np.maximum(latest, self.held.times[-1], out=latest)
        if (back := tags.times < latest - self.slack).any():
            raise InputError(
                f"the time jumps back by more than 1 ms at tag {self.count + int(back.argmax()) + 1:,}, as "
                "when a tagger restarts or recordings are joined; split the file there, or give it to "
                "`qrecon stream`. If it is a table in "
                "another order, sort it by time"
            )
        self.count += len(tags)
        tags = joined([self.held, tags])
        ready = tags.times.searchsorted(tags.times[-1] - self.slack)
        self.held = tags[ready:]
        if len(self.held) > _MOST_HELD:
            raise InputError("millions of tags fall within a millisecond; check tick_seconds and columns")
        return tags[:ready]


def in_order(
    batches: Iterable[RawTags], slack: int = DISORDER, *, restarts: bool = False
) -> Iterator[RawTags]:
    """The same tags, sorted, in batches that are never empty.

    With `restarts`, a time that jumps back begins a new run, which is sorted by itself and begins a new
    batch.
    """
    sorter, last = Sorter(slack), None
    for tags in filter(None, batches):
        jumps: list[int] = []
        if restarts:
            steps, last = np.diff(tags.times, prepend=tags.times[0] if last is None else last), tags.times[-1]
            jumps = np.flatnonzero(steps < -max(slack, DISORDER)).tolist()
        if len(jumps) > _MOST_RESTARTS:
            raise InputError("the time jumps back again and again; if it is a table, sort it by time")
        for number, (start, end) in enumerate(pairwise([0, *jumps, len(tags)])):
            if number:
                yield from filter(None, [sorter.held])
                sorter = Sorter(slack, count=sorter.count)
            yield from filter(None, [sorter.feed(tags[start:end])])
    yield from filter(None, [sorter.held])


def merged(sources: Iterable[Iterator[RawTags]]) -> Iterator[RawTags]:
    """One sorted recording from several."""
    heads = {source: RawTags() for source in sources}
    while heads := {source: tags for source, left in heads.items() if (tags := left or next(source, None))}:
        end = min(tags.times[-1] for tags in heads.values())
        cuts = {source: tags.times.searchsorted(end, "right") for source, tags in heads.items()}
        yield joined([heads[source][:cut] for source, cut in cuts.items()])
        heads = {source: heads[source][cut:] for source, cut in cuts.items()}
