"""Fitting a line to the points that form a narrow peak, among many that are spread evenly.

A point has a time and a residual: how far a tag lies from where the present clock expects it. If that clock
is a little wrong, the true pairs lie along a sloping line, and the accidental ones everywhere.
"""

import math
from typing import NamedTuple

import numpy as np

from qrecon_common.base.tags import Times
from qrecon_common.pairing.clocks import Floats, Line

#: Each step of the search makes its bins this many times finer.
_ZOOM = 8
#: The most steps of least squares. Each can widen the peak by about a half.
_FITS = 12


class Peak(NamedTuple):
    """The correction to the clock is `offset` at the time `at`, and `drift`."""

    at: int
    offset: float
    drift: float
    #: The peak's rms width, the points in it beyond the background, and the rms spread of their times.
    width: float
    points: float
    spread: float
    #: Minus the logarithm of the chance that the background puts so many points into one such place.
    evidence: float

    def applied(self, line: Line) -> Line:
        return line.moved(self.at, self.offset, self.drift)


def find_peak(times: Times, residuals: Floats, *, within: float, drift: float, width: float) -> Peak | None:
    """The residuals are all those `within` so much of 0, and the line's slope is at most `drift` either way.

    `width` is a first guess. If `drift` is 0, the slope stays 0 and the width stays as guessed.
    """
    if times.size < 3:
        return None
    at = (int(times.min()) + int(times.max())) // 2
    elapsed = (times - at).astype(np.float64)
    offset, slope = _search(elapsed, residuals, within, drift, width)
    for _ in range(_FITS if drift else 2):
        left = residuals - offset - slope * elapsed
        reach, distance = min(3 * width, within), np.abs(left)
        if (inside := distance < reach).sum() < 3:
            return None
        # The background is judged beside the peak, where there is room for that.
        outer = min(4 * reach, within)
        beside = int(((distance >= reach) & (distance < outer)).sum())
        background = (beside + 1) * reach / (outer - reach) if outer > 1.25 * reach else 1.0
        near, when, total = left[inside], elapsed[inside], int(inside.sum())
        if (count := total - background) <= 0:
            return None
        spread, shift = float(when.std()), float(near.sum()) / max(count, total / 2)
        if drift and spread:
            turn = float(((when - when.mean()) * near).mean()) / spread**2
            slope, shift = slope + turn, shift - turn * float(when.mean())
            variance = (float((near**2).sum()) - background * reach**2 / 3) / count
            width = max(math.sqrt(max(variance, 0)), width / 2, 1.0)
        offset += shift
    middle = float(when.mean())
    evidence = total * math.log(total / background) - count
    return Peak(at + round(middle), offset + slope * middle, slope, width, count, spread, evidence)


def _search(
    elapsed: Floats, residuals: Floats, within: float, drift: float, width: float
) -> tuple[float, float]:
    """The offset and the slope with the most points in two neighbouring bins, as the bins get ever finer."""
    span, offset, slope = max(2 * float(np.abs(elapsed).max()), 1.0), 0.0, 0.0
    size = max(2 * width, drift * span / (4 * _ZOOM))
    while True:
        best, edge = (-1, 0.0, 0.0), within + drift * span / 2 + size
        for turn in (
            np.linspace(-drift, drift, 2 * math.floor(drift * span / size) + 1)
            if drift * span >= size
            else (0.0,)
        ):
            counts = np.bincount(((residuals - turn * elapsed + edge) / size).astype(np.intp), minlength=2)
            top = int((pairs := counts[1:] + counts[:-1]).argmax())
            best = max(best, (int(pairs[top]), (top + 1) * size - edge, float(turn)))
        offset, slope = offset + best[1], slope + best[2]
        if size <= 2 * width:
            return offset, slope
        residuals = residuals - best[1] - best[2] * elapsed
        within, drift, size = 3 * size, 3 * size / span, max(size / _ZOOM, 2 * width)
        elapsed, residuals = elapsed[near := np.abs(residuals) < within], residuals[near]
