"""Finding two free-running clocks against each other, from the photon pairs in two stretches of tags.

Both stretches are summed into bins of time and correlated by FFT, once for each drift that the bins can tell
apart. Bright pairs show in coarse bins, which cost little, so the bins are made finer only until a peak
stands out. That peak is then fitted on the exact times.
"""

import math
from typing import NamedTuple

import numpy as np

from qrecon_common.base.tags import Times
from qrecon_common.pairing.clocks import Line, differences
from qrecon_common.pairing.peaks import Peak, find_peak

#: 250 ppm is promised, and the rest is margin.
MOST_DRIFT = 260e-6
#: The coarsest bins divide the shorter stretch into so many. The finest are those at which the FFTs for all
#: drifts together take so many points, which is about a second's work.
_FEWEST_BINS, _MOST_POINTS = 1 << 12, 1 << 26
#: A peak stands so many standard deviations high. The highest of 2^26 values of noise is near 5.7.
_PEAK_DEVIATIONS = 7.0
#: Minus the logarithm of the chance with which noise gives the fitted peak at one place.
_LEAST_EVIDENCE = 45


class Lock(NamedTuple):
    line: Line
    peak: Peak


class Ambiguous(Exception):
    """Two clocks or more fit the tags about equally well, so the best may be the wrong one."""


def find_lock(these: Times, those: Times, width: float, known_drift: float | None = None) -> Lock | None:
    """The clock of `those` against that of `these`, at any offset at which they overlap.

    `width` is a guess at the peak's. Raises Ambiguous.
    """
    if min(these.size, those.size) < 2:
        return None
    spans = [max(int(each[-1] - each[0]), 1) for each in (these, those)]
    size = min(spans) / _FEWEST_BINS
    while size > width:
        bins, steps = (
            1 << math.ceil(math.log2(sum(spans) / size + 2)),
            math.ceil(MOST_DRIFT * spans[0] / size),
        )
        if bins * (2 * steps + 1) > _MOST_POINTS:
            break
        drifts = np.linspace(-MOST_DRIFT, MOST_DRIFT, 2 * steps + 1) if known_drift is None else [known_drift]
        if line := _coarse_line(these, those, size, bins, np.array(drifts)):
            drift = min(2 * size / spans[0], 2 * MOST_DRIFT)
            if lock := refine(these, those, line, within=3 * size, drift=drift, width=width):
                return lock
        size /= 2
    return None


def refine(
    these: Times, those: Times, line: Line, *, within: float, drift: float, width: float
) -> Lock | None:
    """The lock that lies `within` so much of a line, and differs from it by `drift` at most."""
    rows, residuals = differences(line.forward(these), those, within)
    peak = find_peak(these[rows], residuals.astype(np.float64), within=within, drift=drift, width=width)
    return Lock(peak.applied(line), peak) if peak and peak.evidence > _LEAST_EVIDENCE else None


def _coarse_line(these: Times, those: Times, size: float, bins: int, drifts: np.ndarray) -> Line | None:
    def spectrum(elapsed: np.ndarray) -> np.ndarray:
        counts = np.bincount((elapsed / size).astype(np.intp), minlength=bins).astype(np.float32)
        return np.fft.rfft(counts[:bins], norm="ortho")

    theirs, elapsed = spectrum(those - those[0]), (these - these[0]).astype(np.float64)
    # The stretches' edges, and rates that change slowly, would otherwise tower over the peak.
    theirs[: bins // 64] = 0
    best, drift, heights = -math.inf, 0.0, np.zeros(0)
    for tried in drifts.tolist():
        correlation = np.fft.irfft(theirs * spectrum(elapsed * (1 + tried)).conj(), bins)
        # A peak may lie across two bins.
        correlation += np.roll(correlation, -1)
        if correlation.max() > best:
            best, drift, heights = float(correlation.max()), tried, correlation
    # The noise is greatest where the stretches overlap most. The median is not moved by a comb of peaks.
    noise = 1.48 * float(np.median(np.abs(heights.reshape(16, -1)[:, :: max(bins >> 14, 1)]), axis=1).max())
    if not best > _PEAK_DEVIATIONS * noise > 0:
        return None
    top = int(heights.argmax())
    heights[np.arange(top - 4, top + 5) % bins] = 0
    if heights.max() > max(best / 2, _PEAK_DEVIATIONS * noise):
        raise Ambiguous
    lag = top + 0.5 - bins * (top * size > those[-1] - those[0] + size)
    line = Line(int(these[0]), int(those[0] - these[0]) + round(lag * size), drift)
    return line.moved(int(these[these.size // 2]))
