"""What one side's time tags show of its detectors' timing. These checks catch faults, and prove nothing.

They look at key-arm times too, so their figures stay with the side that made them. A refusal costs no
secrecy.
"""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qrecon_common.base.tags import Tags, Times
from qrecon_common.pairing.clocks import Floats, differences
from qrecon_common.pairing.following import PEAK_BINS, peak_histogram
from qrecon_common.pairing.windows import Grid, Placed
from qrecon_common.security.doubts import Doubt
from qrecon_common.v1 import peer_pb2 as wire

#: The first tags of each segment that are looked at.
_SAMPLED_TAGS = 1 << 15
#: Two detectors' means may differ by this share of the rms jitter, and their widths by this share, and each
#: by so many standard errors more.
_TOLERANCE, _ERRORS = 0.1, 5
#: A count is missing if it is under a quarter of what is due, and so much or more is due.
_MISSING_SHARE, _LEAST_DUE = 0.25, 50
#: Intervals are counted up to each of these multiples of a round, while a tag follows so soon by chance in
#: less than a tenth of the cases.
_LADDER, _RARE = 2.0 ** np.arange(2, 32), 0.1
_NAMES = "HVDA"


class _Moments(NamedTuple):
    """Of one detector's peak, less its background. Each has its variance beside it."""

    points: tuple[float, float]
    mean: tuple[float, float]
    width: tuple[float, float]


class OwnTiming:
    """Takes a side's segments in order, and keeps what `doubts` needs."""

    def __init__(self, grid: Grid, peak_bin: float, recovery: float | None, *, pulsed: bool) -> None:
        self._grid, self._bin, self._recovery, self._pulsed = grid, peak_bin, recovery, pulsed
        self._peaks = np.zeros((4, PEAK_BINS))
        #: The tags in the middle half of the window, in the rest of it, and outside it.
        self._places = np.zeros(3)
        #: By the rungs of _LADDER: the intervals seen and due between different detectors; and on one,
        #: counted from the end of its recovery. `_clicks` are those that the latter follow.
        self._between, self._within = np.zeros((2, 2, _LADDER.size))
        self._clicks = np.zeros(_LADDER.size)

    def add(self, placed: Placed, others: Times | None) -> None:
        """`others` are the other side's test-arm times, on this side's clock. A transmitter has none."""
        tags, places = placed.tags.rows(slice(_SAMPLED_TAGS)), placed.places[:_SAMPLED_TAGS]
        if others is None:
            residuals, detectors = places * self._grid.period, tags.detectors
        else:
            rows, found = differences(tags.times, others, self._bin * PEAK_BINS / 2)
            residuals, detectors = -found.astype(np.float64), tags.detectors[rows]
        for detector, counts in enumerate(self._peaks):
            counts += peak_histogram(residuals[detectors == detector], self._bin)
        zones = np.minimum(np.abs(places) * (4 * self._grid.period / self._grid.window), 2)
        self._places += np.bincount(zones.astype(np.intp), minlength=3)
        if len(tags) > 16 and tags.times[-1] > tags.times[0]:
            self._add_intervals(tags)

    def _add_intervals(self, tags: Tags) -> None:
        span, ladder = float(tags.times[-1] - tags.times[0]), _LADDER * self._grid.period
        counts, total = np.bincount(tags.detectors, minlength=4).astype(np.float64), len(tags)
        gaps = np.diff(tags.times)[tags.detectors[1:] != tags.detectors[:-1]]
        if gaps.size:
            # At a fade's edge the tags crowd into part of the span. Their usual gap gives their true rate.
            span = min(span, max(total * float(np.median(gaps)) / math.log(2), 1))
        due = (total**2 - float(counts @ counts)) * ladder / span
        self._between += np.array([_counts_below(gaps, ladder), due]) * (ladder * total < _RARE * span)
        for detector, clicks in enumerate(counts.tolist() if self._recovery is not None else ()):
            gaps = np.diff(tags.times[tags.detectors == detector]) - self._recovery
            rare = ladder * clicks < _RARE * span
            self._within += (
                np.array([_counts_below(gaps[gaps >= 0], ladder), clicks**2 * ladder / span]) * rare
            )
            self._clicks += clicks * rare

    def doubts(self, name: str, shares: Floats, *, held_off: bool) -> list[Doubt]:
        """`shares` is the part of the light that each detector gets. `held_off` says that the hardware
        switches all four off after a click, so that a gap between them is as stated."""
        found = [*self._unequal_peaks(shares), *self._piled_up(), *self._intervals(held_off)]
        return [Doubt(f"{name}'s {text}", wire.FAULT_TIMING) for text in found[:1]]

    def _unequal_peaks(self, shares: Floats) -> Iterator[str]:
        peaks = [_moments(counts, self._bin) for counts in self._peaks]
        remedy = (
            "so the time of a click can tell which fired. Measure each detector's delay with a local source "
            "while the channel is blocked, and state it in delay_seconds; never fit it to the link"
        )
        due = max(peak.points[0] / share for peak, share in zip(peaks, shares, strict=True)) * shares
        for name, peak, expected in zip(_NAMES, peaks, due, strict=True):
            if (
                expected > _LEAST_DUE
                and peak.points[0] + _ERRORS * math.sqrt(peak.points[1]) < _MISSING_SHARE * expected
            ):
                yield f"detector {name} shows little or no peak where the others have theirs, {remedy}"
        for (first, one), (second, other) in combinations(zip(_NAMES, peaks, strict=True), 2):
            jitter = min(one.width[0], other.width[0])
            if _differ(one.mean, other.mean, jitter):
                apart = abs(one.mean[0] - other.mean[0])
                yield (
                    f"detectors {first} and {second} click {apart:,.0f} ps apart, with a jitter of "
                    f"{jitter:,.0f} ps, {remedy}"
                )
            if _differ(one.width, other.width, jitter):
                yield (
                    f"detectors {first} and {second} have peaks of {one.width[0]:,.0f} and "
                    f"{other.width[0]:,.0f} ps rms, so the time of a click can tell which fired. Use "
                    "detectors with equal jitter"
                )

    def _piled_up(self) -> Iterator[str]:
        """A coarse tagger can put two thirds of a continuous source's tags into one half of the window."""
        middle, edges, outside = self._places.tolist()
        beside = max(2 * (self._grid.period / self._grid.window - 1), 1)
        allowed = middle * (1 if self._pulsed else 3)
        if max(edges, outside / beside) > allowed + 2 * _ERRORS * math.sqrt(middle + edges + outside):
            yield (
                "tags pile up at the edges of their windows, or outside them, where unequal detectors "
                "can be told apart. Make window_seconds several times the jitter and the tagger's "
                "resolution, and look for stray light"
            )

    def _intervals(self, held_off: bool) -> Iterator[str]:
        ladder = _LADDER * self._grid.period / 1000
        if not held_off and (gap := _missing(*self._between)).any():
            yield (
                "detectors share a dead time: hardly a tag follows another detector's within "
                f"{ladder[gap].max():,.0f} ns. That hides cross clicks. Use a tagger with independent "
                "inputs, or if the hardware switches all detectors off after a click, state "
                "hold_off_rounds"
            )
        seen, due = self._within
        if (gap := _missing(seen, due)).any():
            yield (
                f"detectors stay dead for about {ladder[gap].max():,.0f} ns beyond recovery_seconds; state "
                "a longer time"
            )
        if (seen > 3 * due + 0.01 * self._clicks + _LEAST_DUE).any():
            yield (
                "detectors have echoes later than recovery_seconds; `qrecon tags` shows them. State a "
                "longer time"
            )


def _counts_below(gaps: np.ndarray, ladder: Floats) -> Floats:
    octaves = np.maximum(np.frexp(gaps / ladder[0])[1], 0)
    return np.bincount(octaves, minlength=ladder.size)[: ladder.size].cumsum().astype(np.float64)


def _missing(seen: Floats, due: Floats) -> np.ndarray:
    return (due >= _LEAST_DUE) & (seen < _MISSING_SHARE * due)


def _differ(one: tuple[float, float], other: tuple[float, float], jitter: float) -> bool:
    return abs(one[0] - other[0]) > _TOLERANCE * jitter + _ERRORS * math.sqrt(one[1] + other[1])


def _moments(counts: Floats, size: float) -> _Moments:
    """The outer eighth of the histogram at each end is taken for background."""
    edge, times = PEAK_BINS // 8, (np.arange(PEAK_BINS) + 0.5 - PEAK_BINS / 2) * size
    background = float(counts[:edge].mean() + counts[-edge:].mean()) / 2
    counts, times = counts[edge:-edge], times[edge:-edge]

    def total(weights: Floats) -> tuple[float, float]:
        variance = (counts + 1) @ weights**2 + weights.sum() ** 2 * (background + 1) / (2 * edge)
        return float((counts - background) @ weights), float(variance)

    count, noise = total(np.ones(times.size))
    if count < _ERRORS * math.sqrt(noise):
        return _Moments((count, noise), (0, math.inf), (0, math.inf))
    mean = total(times)[0] / count
    square = max(total((times - mean) ** 2)[0] / count, size**2 / 12)
    width_variance = total((times - mean) ** 2 - square)[1] / count**2 / (4 * square)
    return _Moments(
        (count, noise), (mean, total(times - mean)[1] / count**2), (math.sqrt(square), width_variance)
    )
