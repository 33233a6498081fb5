"""Four simulated detectors and their tagger: from the photons that arrive to the tags that are recorded."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.errors import InputError
from qrecon_common.base.tags import MAX_TIME, SECOND, Tags, Times
from qrecon_common.pairing.clocks import Line

#: No jitter or delay moves a tag further back, in picoseconds. So later slices have no tags before this.
_REACH = SECOND // 10_000


@dataclass(frozen=True, order=True, kw_only=True)
class Restart:
    """A side's tagger stops at a time, stays down for a while, and then counts from 0."""

    at_seconds: float
    down_seconds: float = 1.0
    side: str = "bob"

    def __post_init__(self) -> None:
        if self.side not in ("alice", "bob"):
            raise InputError(f"the side that restarts is alice or bob, not {self.side!r}")
        if not (0 <= self.at_seconds < math.inf and 1e-3 <= self.down_seconds < math.inf):
            raise InputError("a restart comes at 0 seconds or later, and takes 0.001 seconds or more")

    @property
    def start(self) -> int:
        return round(self.at_seconds * SECOND)

    @property
    def end(self) -> int:
        return self.start + round(self.down_seconds * SECOND)


@dataclass(kw_only=True)
class Receiver:
    """Takes consecutive slices of time. All times are in picoseconds."""

    rng: np.random.Generator
    jitter: float
    dead: int
    dark_hz: float
    delays: Times
    #: When the recording starts, if that is later than the light.
    first: int | None
    restarts: list[Restart]
    #: The arrivals that one of the next slice may still precede, and each detector's last click.
    _held: Tags = field(default_factory=lambda: Tags.joined([]))
    _last: list[int] = field(default_factory=lambda: [-MAX_TIME] * 4)
    #: What the clock would have read at the last restart.
    _zero: int = 0

    def record(self, light: list[Tags], start: int, end: int, clock: Line, *, last: bool) -> Tags:
        """The tags of the photons in `light`, which have true times, and of the slice's dark counts."""
        count = self.rng.poisson(4 * self.dark_hz * (end - start) / SECOND)
        dark = Tags(
            times=np.sort(self.rng.integers(start, end, count)),
            detectors=self.rng.integers(4, size=count, dtype=np.uint8),
        )
        new = Tags.joined([*light, dark])
        times = new.times + np.rint(self.rng.standard_normal(len(new), np.float32) * self.jitter).astype(int)
        if self.delays.any():
            times += self.delays.take(new.detectors)
        new = Tags(times=times, detectors=new.detectors)
        if self.first is not None and start - _REACH < self.first:
            new = new.rows(new.times >= self.first)
        for each in self.restarts:
            if start - _REACH < each.end and each.start < end + _REACH:
                new = new.rows((new.times < each.start) | (new.times >= each.end))
        both = Tags.joined([self._held, Tags(times=clock.forward(new.times), detectors=new.detectors)])
        # The detector rides in the low bits, and a stable sort is quick on what is nearly in order.
        words = (both.times - (base := clock.image(start))) << 2 | both.detectors
        words.sort(kind="stable")
        tags = Tags(times=(words >> 2) + base, detectors=(words & 3).astype(np.uint8))
        ready = len(tags) if last else int(tags.times.searchsorted(clock.image(end - _REACH)))
        self._held, tags = tags.rows(slice(ready, None)), self._after_dead_time(tags.rows(slice(ready)))
        for each in self.restarts:
            if start <= each.end < end:
                self._zero = clock.image(each.end)
        return Tags(times=tags.times - self._zero, detectors=tags.detectors)

    def _after_dead_time(self, tags: Tags) -> Tags:
        if not self.dead:
            return tags
        kept = np.empty(len(tags), np.bool_)
        for detector in range(4):
            rows = np.flatnonzero(tags.detectors == detector)
            times = np.concatenate([[self._last[detector]], tags.times.take(rows)])
            clicks = clicks_among(times, self.dead)
            kept[rows] = clicks[1:]
            self._last[detector] = int(times[-1 - clicks[::-1].argmax()])
        return tags.rows(kept)


def clicks_among(times: Times, dead: int) -> NDArray[np.bool_]:
    """Which arrivals at one detector make it click. The first does, and a lost one adds no dead time."""
    # An arrival long after the one before is sure to click. All crowded runs are then walked side by side.
    sure = np.concatenate([[True], np.diff(times) >= dead, [True]])
    clicks, at = sure.copy(), np.flatnonzero(sure[:-1] & ~sure[1:])
    while at.size:
        at = times.searchsorted(times.take(at) + dead)
        at = at[~sure.take(at)]
        clicks[at] = True
    return clicks[:-1]
