"""Bob's clock through a block. Each segment is placed by the clock as it stands, and only then learnt from.

All that the clock learns comes from test-arm tags, Alice's and his own, of segments that are already placed.
"""

import math
from typing import NamedTuple

import numpy as np

from qrecon_common.base.tags import SECOND, Tags, Times
from qrecon_common.pairing.clocks import Floats, Line, differences, phases
from qrecon_common.pairing.lock import Lock
from qrecon_common.pairing.tracker import Tracker
from qrecon_common.pairing.windows import Grid, Placed, in_arm, place
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import PairingReport

#: The test-arm tags of one segment that steer the clock, at each side.
TRACKED_TAGS = 1 << 14
#: The histogram of the peak has so many bins, which cover 8 of its widths either way.
PEAK_BINS, CLOCK_SAMPLES = 64, 200
#: Unless it is stated, a beacon's guard is so many of the flash's widths and of the prediction's errors.
_GUARD_DEVIATIONS = 5


class Beacon(NamedTuple):
    """Its nominal period, the stated guard if any, and each side's clock against it."""

    period: float
    guard: float | None
    alices: Lock
    bobs: Lock


def peak_bin(width: float, grid: Grid, *, pulsed: bool) -> float:
    return min(width / 4, grid.period / PEAK_BINS if pulsed else math.inf)


class Follower:
    def __init__(
        self, grid: Grid, lock: Lock, test_basis: int, beacon: Beacon | None, *, pulsed: bool
    ) -> None:
        self._grid, self._first_lock, self._test_basis, self._pulsed = grid, lock, test_basis, pulsed
        self._tracker = Tracker(lock, grid.period / 2 if pulsed else math.inf)
        self._beacon, self.flashes, self.beacon_lag = beacon, list[wire.Flashes](), 0.0
        if beacon:
            self._beacon_tracker = Tracker(beacon.alices, beacon.period / 2)
            flash = lock.line.inverse().image(beacon.bobs.line.image(0))
            ideal = beacon.alices.line.inverse().image(flash)
            self.beacon_lag = math.remainder(ideal, beacon.period)
        self.bin, self._histogram = (
            peak_bin(lock.peak.width, grid, pulsed=pulsed),
            np.zeros(PEAK_BINS, np.int64),
        )
        #: The segments' lines, as (time, offset), and in how many the peak was seen.
        self._offsets: list[tuple[int, int]] = []
        self.seen = 0
        #: Where the last segment ended, on Bob's clock.
        self._placed_until: int | None = None

    @property
    def line(self) -> Line:
        return self._tracker.line

    @property
    def lock(self) -> Lock:
        return self._first_lock._replace(line=self.line)

    def follow(self, tags: Tags, rounds: range, alices: Times) -> tuple[Placed, Line]:
        """Place one segment's `rounds`, and learn from them. `alices` are her test-arm tags in the
        segment."""
        grid, line = self._grid, self.line
        start, end = grid.span(rounds, line)
        while rounds and self._placed_until is not None and start < self._placed_until:
            # A correction has moved these windows back over the last segment's. No tag may serve twice.
            rounds = rounds[math.ceil((self._placed_until - start) / (grid.period * (1 + line.drift))) :]
            start, _ = grid.span(rounds, line)
        self._placed_until = max(end, self._placed_until or end)
        segment_start = grid.start(rounds.stop - 1 - (rounds.stop - 1) % grid.segment_rounds)
        flashes = self._predict_and_learn_flashes(segment_start, alices)
        placed = place(tags, grid, rounds, line, flashes, self.beacon_lag)
        self._offsets.append((at := grid.start(rounds.start), line.image(at) - at))
        reach, tested = (
            self._tracker.reach(grid.start(rounds.stop)),
            in_arm(placed.tags.detectors, self._test_basis),
        )
        if self._pulsed:
            rows = np.flatnonzero(tested)[:TRACKED_TAGS]
            times = grid.origin + np.rint((placed.rounds[rows] + 0.5) * grid.period).astype(np.int64)
            residuals = placed.places[rows] * grid.period
        else:
            rows, found = differences(line.forward(alices), placed.tags.times.compress(tested), reach)
            times, residuals = alices[rows], found.astype(np.float64)
        self._histogram += peak_histogram(residuals, self.bin)
        self.seen += self._tracker.learn(times, residuals, reach)
        return placed, line

    def _predict_and_learn_flashes(self, start: int, alices: Times) -> wire.Flashes | None:
        if (beacon := self._beacon) is None:
            return None
        tracker, end = self._beacon_tracker, start + round(self._grid.segment_rounds * self._grid.period)
        line, ideal_end = tracker.line, tracker.line.inverse().image(end)
        first = line.image(round(line.inverse().image(start) // beacon.period * beacon.period))
        spread = max(beacon.alices.peak.width, beacon.bobs.peak.width) + tracker.uncertainty(ideal_end)
        guard = _GUARD_DEVIATIONS * spread if beacon.guard is None else beacon.guard
        self.flashes.append(
            wire.Flashes(
                first=first - start, period=beacon.period * (1 + line.drift), guard=min(guard, beacon.period)
            )
        )
        ideal = line.inverse().forward(alices)
        tracker.learn(ideal, phases(ideal, beacon.period), tracker.reach(ideal_end))
        return self.flashes[-1]

    def background_share(self) -> float:
        """For a transmitter: the share of the test-arm tags in a window that the peak does not account
        for."""
        floor = float(self._histogram[[*range(4), *range(-4, 0)]].mean())
        background = floor * self._grid.window / self.bin
        return background / max(background + self._histogram.sum() - floor * PEAK_BINS, background, 1)

    def report(self, alices_first: int) -> PairingReport:
        """`alices_first` is the time of her first tag or pulse."""
        line = self._first_lock.line
        offset, drift = line.image(alices_first) - alices_first, line.drift
        if self.line.at - line.at > 4 * self._first_lock.peak.spread:
            drift = (self.line.offset - line.offset) / (self.line.at - line.at)
        samples = self._offsets[:: -(-len(self._offsets) // CLOCK_SAMPLES)]
        return PairingReport(
            offset_seconds=offset / SECOND,
            drift_ppm=1e6 * drift,
            peak_width_seconds=self._first_lock.peak.width / SECOND,
            locked_share=self.seen / len(self._offsets),
            peak_counts=self._histogram.tolist(),
            peak_bin_seconds=self.bin / SECOND,
            clock_seconds=[(at - alices_first) / SECOND for at, _ in samples],
            clock_wander_seconds=[
                (each - offset - drift * (at - alices_first)) / SECOND for at, each in samples
            ],
        )


def peak_histogram(residuals: Floats, size: float) -> Times:
    bins = np.floor(residuals / size).astype(np.intp) + PEAK_BINS // 2
    return np.bincount(bins[(bins >= 0) & (bins < PEAK_BINS)], minlength=PEAK_BINS)
