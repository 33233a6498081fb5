"""Following a clock from segment to segment. A segment's line is fixed before its own tags are looked at.

A Kalman filter holds the offset and the drift, and how uncertain they are. The drift is taken to wander at
random, by an amount that the filter learns. While no peak is seen, as in a fade, the uncertainty grows and
the search widens with it, so the peak is found again when the light returns.
"""

import math

import numpy as np

from qrecon_common.base.tags import SECOND, Times
from qrecon_common.pairing.clocks import Floats
from qrecon_common.pairing.lock import Lock
from qrecon_common.pairing.peaks import find_peak

#: The drift's random walk over a second: the least, the first guess, and the most. Crystals without an oven
#: wander by 1e-9 to 1e-7.
_LEAST_WANDER, _FIRST_WANDER, _MOST_WANDER = 2e-9, 2e-8, 1e-6
#: The search reaches so many standard deviations of the prediction, but no further than this in picoseconds.
_DEVIATIONS, _MOST_REACH = 6, 20_000_000
#: Segments whose points show no peak are joined with the next, up to so many.
_JOINED_SEGMENTS = 16
#: Minus the logarithm of the chance with which noise may pass for a peak in one search.
_CONFIDENCE = 8


class Tracker:
    def __init__(self, lock: Lock, most_reach: float = _MOST_REACH) -> None:
        peak = lock.peak
        self.line, self.width, self._most_reach = lock.line, peak.width, min(most_reach, _MOST_REACH)
        # Twice the fit's own errors, which leave out the background.
        variance = 4 * peak.width**2 / peak.points
        self._covariance = np.diag([variance, variance / max(peak.spread, 1) ** 2])
        self._wander = _FIRST_WANDER
        self._pending: list[tuple[Times, Floats, float]] = []

    def uncertainty(self, time: int) -> float:
        """The standard deviation of the line's offset at that time."""
        return math.sqrt(self._predicted(time)[0, 0])

    def reach(self, time: int) -> float:
        """How far from the line a tag may lie until that time, and still be wanted."""
        return min(12 * self.width + _DEVIATIONS * self.uncertainty(time), self._most_reach)

    def learn(self, times: Times, residuals: Floats, within: float) -> bool:
        """Take a segment's points, which are all those `within` so much of the line. Says if it saw the
        peak."""
        self._pending = [*self._pending[1 - _JOINED_SEGMENTS :], (times, residuals, within)]
        for joined in self._pending[-1:], self._pending:
            if self._measure(joined):
                self._pending = []
                return True
            if len(self._pending) == 1:
                break
        return False

    def _measure(self, segments: list[tuple[Times, Floats, float]]) -> bool:
        within = min(each[2] for each in segments)
        times, residuals = (np.concatenate([each[part] for each in segments]) for part in (0, 1))
        times, residuals = times[near := np.abs(residuals) < within], residuals[near]
        if times.size < 4:
            return False
        span, before = float(np.ptp(times)), self._predicted(int(times.mean()))
        # The drift is searched only if its uncertainty could smear the peak.
        drift = (
            _DEVIATIONS * math.sqrt(before[1, 1]) if math.sqrt(before[1, 1]) * span > 2 * self.width else 0.0
        )
        peak = find_peak(times, residuals, within=within, drift=drift, width=self.width)
        places = (1 + within / self.width) * (1 + drift * span / self.width)
        if peak is None or peak.evidence < _CONFIDENCE + math.log(places):
            return False
        covariance, variance = self._predicted(peak.at), 2 * peak.width**2 / peak.points
        surprise = peak.offset**2 / (covariance[0, 0] + variance)
        self._wander = min(max(self._wander * (2 if surprise > 9 else 0.97), _LEAST_WANDER), _MOST_WANDER)
        covariance = self._predicted(peak.at)
        seen, noise = np.array([peak.offset, peak.drift]), [variance, variance / max(peak.spread, 1) ** 2]
        correction = np.zeros(2)
        # The offset is measured each time, and the drift where it was searched.
        for part in range(1 + bool(drift)):
            gain = covariance[part] / (covariance[part, part] + noise[part])
            correction += gain * (seen[part] - correction[part])
            covariance = covariance - np.outer(gain, covariance[part])
        self.line, self._covariance = self.line.moved(peak.at, *correction.tolist()), covariance
        return True

    def _predicted(self, time: int) -> Floats:
        """The covariance of the offset and the drift at that time."""
        elapsed = float(time - self.line.at)
        carried, passed = np.array([[1, elapsed], [0, 1]]), abs(elapsed)
        walk = np.array([[passed**3 / 3, passed * elapsed / 2], [passed * elapsed / 2, passed]])
        return np.asarray(carried @ self._covariance @ carried.T + walk * self._wander**2 / SECOND)
