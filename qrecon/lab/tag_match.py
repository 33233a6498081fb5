"""Two recordings of entangled pairs against each other: their clocks, their peak, and settings that fit them.

This looks at tags of every detector, which the pairing stage may not. So it only advises a person.
"""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from qrecon.formats.tags import RawTags
from qrecon.formats.tags.tagger import DETECTORS
from qrecon_common.base.errors import InputError
from qrecon_common.base.tags import PAGE_TAGS, SECOND, Times
from qrecon_common.pairing.beacon import find_beacon
from qrecon_common.pairing.clocks import Floats, Line, differences, phases
from qrecon_common.pairing.lock import Ambiguous, find_lock

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

#: The opening stretches that are tried, in seconds.
_OPENINGS = (0.25, 1.0)
#: In ps: the bins in which a beacon is sought, the least that is cut around its flashes, a first guess at the
#: peak's width, and how far the peak of two channels may lie from the common one.
_BEACON_BIN, _BEACON_GUARD, _WIDTH, _MOST_DELAY = 10**6, 200_000, 1000, 100_000
#: With fewer pairs, two channels' own peak cannot be placed.
_LEAST_PAIRS = 8
_PEAK_BINS = 41


class Match:
    """From each side's first tags on its four detectors. Raises InputError if they show no one clock."""

    def __init__(self, alice: RawTags, bob: RawTags) -> None:
        self._start, self.beacon_hz = (
            int(alice.times[0]),
            _beacon_rate(alice.times) or _beacon_rate(bob.times),
        )
        self._numbers = [np.unique(each.channels) for each in (alice, bob)]
        if self.beacon_hz:
            alice, bob = (_without_beacon(each, SECOND / self.beacon_hz) for each in (alice, bob))
        self._opening, self._line, width, alice = _lock(alice, bob)
        images, reach = self._line.forward(alice.times), max(_MOST_DELAY, 12 * width)
        self._counts, self._centres, peaks = np.zeros((4, 4), int), np.zeros((4, 4)), []
        for row, column in np.ndindex(4, 4):
            hers, his = alice.channels == self._numbers[0][row], bob.channels == self._numbers[1][column]
            peak = _densest(differences(images[hers], bob.times[his], reach)[1], 8 * width)
            self._counts[row, column] = peak.size
            if peak.size >= _LEAST_PAIRS:
                self._centres[row, column] = peak.mean()
                peaks.append(peak)
        self._width = float(np.concatenate(peaks).std()) if peaks else width
        self._bin = max(self._width / 3, 1.0)
        around = differences(images, bob.times, _PEAK_BINS * self._bin / 2)[1]
        self._peak = np.histogram(around, (np.arange(_PEAK_BINS + 1) - _PEAK_BINS / 2) * self._bin)[0]

    def report(self) -> dict[str, Any]:
        orders, delays = self._orders(), self._delays()
        counts = self._counts[np.ix_(*orders)]
        wrong = int(counts[[0, 1, 2, 3], [1, 0, 3, 2]].sum())
        settings = {
            "window_seconds": float(f"{6 * self._width / SECOND:.2g}"),
            "opening_seconds": self._opening,
        }
        return {
            "offset_seconds": (self._line.image(self._start) - self._start) / SECOND,
            "drift_ppm": self._line.drift * 1e6,
            "peak_width_seconds": self._width / SECOND,
            "peak_counts": self._peak.tolist(),
            "peak_bin_seconds": self._bin / SECOND,
            "coincidences": counts.tolist(),
            "qber": wrong / max(wrong + int(counts.trace()), 1),
            "settings": settings | ({"beacon_hz": self.beacon_hz} if self.beacon_hz else {}),
            **{
                side: {
                    "channels": dict(zip(DETECTORS, numbers[order].tolist(), strict=True)),
                    "delay_seconds": dict(
                        zip(DETECTORS, (np.rint(own[order] - own[order[0]]) / SECOND).tolist(), strict=True)
                    ),
                }
                for side, numbers, order, own in zip(
                    ("alice", "bob"), self._numbers, orders, delays, strict=True
                )
            },
        }

    def draw(self, figure: "FigureBase") -> None:
        peak, table = figure.subplots(1, 2, width_ratios=(2, 1))
        peak.stairs(self._peak, (np.arange(_PEAK_BINS + 1) - _PEAK_BINS / 2) * self._bin / 1000, fill=True)
        peak.set(xlabel="Bob's tag less Alice's, once the clocks agree (ns)", ylabel="Pairs")
        table.imshow(self._counts, cmap="Blues", vmin=0, vmax=1.6 * self._counts.max())
        for (row, column), count in np.ndenumerate(self._counts):
            table.text(column, row, f"{count:,}", ha="center", va="center")
        table.set_xticks(range(4), map(str, self._numbers[1]))
        table.set_yticks(range(4), map(str, self._numbers[0]))
        table.set(xlabel="Bob's channel", ylabel="Alice's channel")

    def _orders(self) -> tuple[list[int], list[int]]:
        """Each side's channels as H, V, D and A. Equal ones coincide most, and opposite ones least."""
        # Unequal efficiencies scale whole rows and columns, which shifts every score alike.
        score = np.log1p(self._counts)
        hers, his = max(
            itertools.product(([0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]), itertools.permutations(range(4))),
            key=lambda both: sum(
                score[both[0][at], both[1][at]] - score[both[0][at], both[1][at ^ 1]] for at in range(4)
            ),
        )
        return hers, list(his)

    def _delays(self) -> Floats:
        """By least squares: the peak of two channels lies at the delay of Bob's less that of Alice's."""
        weights = np.sqrt(self._counts * (self._counts >= _LEAST_PAIRS)).reshape(16, 1)
        design = np.hstack([-np.repeat(np.eye(4), 4, axis=0), np.tile(np.eye(4), (4, 1))])
        return np.linalg.lstsq(design * weights, self._centres.reshape(16, 1) * weights)[0].reshape(2, 4)


def _lock(alice: RawTags, bob: RawTags) -> tuple[float, Line, float, RawTags]:
    """The opening that was enough, the clock, the peak's width, and Alice's tags over which they hold."""

    def first(tags: RawTags, seconds: float) -> RawTags:
        return tags[: int(np.searchsorted(tags.times, tags.times[0] + round(seconds * SECOND)))]

    try:
        for opening in _OPENINGS:
            # Either side may have started first, by up to half a second.
            hers, his = first(alice, opening)[:PAGE_TAGS], first(bob, opening)[:PAGE_TAGS]
            if lock := find_lock(hers.times, first(bob, opening + 0.5).times, _WIDTH):
                return opening, lock.line, lock.peak.width, hers
            if lock := find_lock(his.times, first(alice, opening + 0.5).times, _WIDTH):
                start, end = lock.line.forward(his.times[[0, -1]])
                shared = alice[slice(*np.searchsorted(alice.times, [start, end]))]
                return opening, lock.line.inverse(), lock.peak.width, shared
    except Ambiguous:
        raise InputError(
            "several offsets fit these recordings about equally well, as when a beacon or other periodic "
            "light reaches both sides; record again without it"
        ) from None
    raise InputError(
        "the two recordings show no coincidence peak. Check that they are of one run, and began within "
        "0.5 s of each other, on clocks that differ by 250 ppm at most"
    )


def _densest(residuals: Times, length: float) -> Times:
    """The most residuals that lie within `length` of each other."""
    if not (residuals := np.sort(residuals)).size:
        return residuals
    ends = np.searchsorted(residuals, residuals + length)
    start = int((ends - np.arange(ends.size)).argmax())
    return residuals[start : ends[start]]


def _beacon_rate(times: Times) -> float | None:
    """A beacon puts a comb into the tags' autocorrelation. Its first tooth is one period."""
    slots = (times - times[0]) // _BEACON_BIN
    counts = np.bincount(slots[slots < 1 << 20]).astype(np.float32)
    if counts.size < 1000:
        return None
    heights = np.fft.irfft(np.abs(np.fft.rfft(counts - counts.mean(), 1 << 21)) ** 2)[: counts.size // 2]
    # A tooth may lie across two bins. Taking away the bins beside it removes slow changes of the rate.
    heights = np.convolve(heights, [-1, 0, 1, 1, 0, -1], "same")
    heights[:8] = 0
    least = max(heights.max() / 2, 7 * 1.48 * np.median(np.abs(heights)))
    if heights.max() <= least:
        return None
    period = float((heights > least).argmax())
    # Ever later teeth give the period ever more exactly.
    teeth = 1
    while (at := round(teeth * period)) + 4 < heights.size:
        period, teeth = (at - 3.5 + int(heights[at - 3 : at + 4].argmax())) / teeth, 2 * teeth
    rate = SECOND / _BEACON_BIN / period
    rate = nominal if abs((nominal := float(f"{rate:.3g}")) / rate - 1) < 300e-6 else float(f"{rate:.6g}")
    # If most tags are in the flashes, they are the source's own pulses.
    found = find_beacon(times, SECOND / rate)
    return rate if found and found.peak.points < 0.7 * times.size else None


def _without_beacon(tags: RawTags, period: float) -> RawTags:
    if not (found := find_beacon(tags.times, period)):
        return tags
    guard = min(max(_BEACON_GUARD, 8 * found.peak.width), period / 4)
    return tags[np.flatnonzero(np.abs(phases(found.line.inverse().forward(tags.times), period)) > guard)]
