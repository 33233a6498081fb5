"""The maximum-likelihood error rate, from how many parity checks disagree.

A check on d bits disagrees with probability (1 - (1 - 2e)^d) / 2.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qrecon_common.base.errors import InputError
from qrecon_common.jit import kernel

Histogram = NDArray[np.float64]

#: A frame counts as inverted when, by this many standard deviations, over half of its odd checks disagree.
INVERSION_DEVIATIONS = 5
#: The points of the first scan of the likelihood, and the bisection steps that refine each end of the range.
_GRID = 32
_STEPS = 24


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """An error rate and its confidence interval. `high` is 0.5 when the checks say only "at least `low`"."""

    qber: float
    low: float
    high: float


def estimate_qber(
    degrees: ArrayLike,
    checks: ArrayLike,
    mismatches: ArrayLike,
    *,
    confidence: float = 0.95,
    dispersion: float = 1.0,
) -> Estimate:
    """The likeliest rate in [0, 0.5] when `mismatches[i]` of `checks[i]` checks of `degrees[i]` disagree.

    The interval holds the rates that a likelihood-ratio test accepts. It takes the checks as independent.
    Checks that share bits are not: give as `dispersion` the factor by which that raises the estimate's
    variance. Checks of degree 0 say nothing and are left out.
    """
    check_confidence(confidence)
    if not 0 < dispersion < math.inf:
        raise InputError(f"dispersion must be a positive number, not {dispersion}")
    try:
        histogram = np.array([degrees, checks, mismatches], dtype=np.float64)
    except (TypeError, ValueError):
        histogram = np.empty(0)
    if histogram.ndim != 2:
        raise InputError("degrees, checks and mismatches must be flat sequences of numbers, of equal length")
    drop = dispersion * NormalDist().inv_cdf((1 - confidence) / 2) ** 2 / 2
    qber, low, high = _maximise(histogram, drop, np.empty((2, _GRID + 1)))
    if math.isnan(qber):
        raise InputError("degrees and counts cannot be negative, nor mismatches more than checks")
    return Estimate(qber=qber, low=low, high=high)


def without_padding(found: Estimate, fill: float) -> Estimate:
    """The rate among a frame's key bits, which are the share `fill` of its bits. Padding never errs."""
    qber, low, high = (min(rate / fill, 0.5) for rate in (found.qber, found.low, found.high))
    return Estimate(qber=qber, low=low, high=high)


def inverted(inverse: Estimate) -> Estimate:
    """The rate of a frame, which is above a half, from that of the frame with every bit flipped."""
    return Estimate(qber=1 - inverse.qber, low=1 - inverse.high, high=1 - inverse.low)


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise InputError(f"confidence must be between 0 and 1, such as 0.95, not {confidence}")


@kernel
def _log_likelihood(histogram: Histogram, rate: float) -> float:
    """Relative to a rate of 0.5, so that it keeps its precision where the checks saturate."""
    total, log_bias = 0.0, np.log1p(-2.0 * rate)
    for index in range(histogram.shape[1]):
        degree, checks, mismatches = histogram[0, index], histogram[1, index], histogram[2, index]
        if degree > 0 and checks > 0:
            bias = np.exp(degree * log_bias)
            total += (checks - mismatches) * np.log1p(bias)
            if mismatches > 0:
                total += mismatches * np.log1p(-bias)
    return total


@kernel
def _crossing(histogram: Histogram, level: float, inside: float, outside: float) -> float:
    for _ in range(_STEPS):
        middle = (inside + outside) / 2
        if _log_likelihood(histogram, middle) >= level:
            inside = middle
        else:
            outside = middle
    return outside


@kernel
def _maximise(histogram: Histogram, drop: float, grid: Histogram) -> tuple[float, float, float]:
    """Scan a geometric grid, as mixed degrees can give several peaks; then refine the peak and the ends."""
    edges, disagreeing = 0.0, 0.0
    for index in range(histogram.shape[1]):
        degree, checks, mismatches = histogram[0, index], histogram[1, index], histogram[2, index]
        if not (0 <= degree < np.inf and 0 <= mismatches <= checks < np.inf):
            return np.nan, np.nan, np.nan
        edges += degree * checks
        disagreeing += mismatches if degree > 0 else 0.0
    if edges == 0:
        return 0.0, 0.0, 0.5

    rates, values = grid[0], grid[1]
    smallest = min(max(disagreeing, 1.0) / edges, 0.5) / 4
    peak = 0
    for point in range(_GRID + 1):
        rates[point] = 0.5 * (2 * smallest) ** ((_GRID - point) / (_GRID - 1)) if point else 0.0
        values[point] = _log_likelihood(histogram, rates[point])
        if values[point] >= values[peak]:
            peak = point

    left, right = rates[max(peak - 1, 0)], rates[min(peak + 1, _GRID)]
    qber, top = rates[peak], values[peak]
    for _ in range(_STEPS + 8):
        # Golden-section search: probe the wider side of the best rate so far.
        probe = qber + 0.381966 * (right - qber if right - qber > qber - left else left - qber)
        value = _log_likelihood(histogram, probe)
        if value > top:
            probe, qber, top = qber, probe, value
        if probe < qber:
            left = probe
        else:
            right = probe

    level = top - drop
    low = high = qber
    for point in range(_GRID + 1):
        if values[point] >= level:
            low, high = min(low, rates[point]), max(high, rates[point])
    below, above = 0.0, 0.5
    for rate in rates:
        below = max(below, rate) if rate < low else below
        above = min(above, rate) if rate > high else above
    return qber, _crossing(histogram, level, low, below), _crossing(histogram, level, high, above)
