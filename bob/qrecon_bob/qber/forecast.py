"""What earlier frames say about the next one."""

import math
from dataclasses import dataclass

from qrecon_common.base.entropy import binary_entropy

#: Assumed of a link that nothing is known about. Starting low is cheap; starting high is not.
BLIND_QBER = 0.01
LEAST_QBER = 0.0002
#: How far the link is taken to wander between one frame and the next, as a share of its error rate.
_DRIFT = 0.004
#: Standard deviations at which a frame counts as a change of the link and not as noise.
JUMP_DEVIATIONS = 3.5


@dataclass(frozen=True, kw_only=True)
class Tally:
    """Bits and corrected errors of decoded frames, where Bob held 0 and where he held 1."""

    bits: tuple[int, int] = (0, 0)
    errors: tuple[int, int] = (0, 0)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            bits=(self.bits[0] + other.bits[0], self.bits[1] + other.bits[1]),
            errors=(self.errors[0] + other.errors[0], self.errors[1] + other.errors[1]),
        )


@dataclass(frozen=True, kw_only=True)
class Forecast:
    qber: float
    #: The variance of `qber` as an estimate of the link's rate.
    variance: float
    #: The share of Bob's bits that are 1, and the share of the errors that fall on them.
    ones: float = 0.5
    errors_on_ones: float = 0.5
    #: For each group of intensities: its share of the bits, and its error rate over the whole's.
    groups: tuple[tuple[float, float], ...] = ((1.0, 1.0),)

    def rates(self, qber: float) -> tuple[float, float]:
        """The error rates where Bob holds 0 and 1, when the overall rate is `qber`."""
        shares = (1 - self.errors_on_ones) / (1 - self.ones), self.errors_on_ones / self.ones
        on_zeros, on_ones = (min(max(qber * share, LEAST_QBER / 2), 0.45) for share in shares)
        return on_zeros, on_ones

    def entropy(self, qber: float) -> float:
        """Bob's uncertainty about each of Alice's bits."""
        return sum(
            share * weight * binary_entropy(rate)
            for share, factor in self.groups
            for weight, rate in zip((1 - self.ones, self.ones), self.rates(qber * factor), strict=True)
        )

    def frame_variance(self, bits: int) -> float:
        """The variance of `qber` as an estimate of one frame's own rate."""
        return self.variance + self.qber * (1 - self.qber) / bits


class Tracker:
    """Follows the error rate through one key: a scalar Kalman filter that restarts at a jump."""

    def __init__(self, qber: float | None, *, spread: float = 0.03) -> None:
        """`qber` is a first guess, good to the share `spread` of itself."""
        self.informed = qber is not None
        self._qber = max(BLIND_QBER if qber is None else qber, LEAST_QBER)
        self._variance = (self._qber * spread) ** 2 if self.informed else 1.0
        self._tally = Tally()
        #: The number of the frame from which the present rate holds.
        self.restarted_at = 0
        self.has_jumped = False

    def forecast(self) -> Forecast:
        bits, errors = self._tally.bits, self._tally.errors
        if min(bits) > 0 and sum(errors) > 0:
            ones, errors_on_ones = bits[1] / sum(bits), (errors[1] + 0.5) / (sum(errors) + 1)
            if (errors_on_ones - ones) ** 2 > 9 * ones * (1 - ones) / sum(errors):
                return Forecast(
                    qber=self._qber, variance=self._variance, ones=ones, errors_on_ones=errors_on_ones
                )
        return Forecast(qber=self._qber, variance=self._variance)

    def observe(self, frame: int, tally: Tally) -> None:
        """Learn from a decoded frame. Frames finish out of order; one from before a jump is old news."""
        self._tally += tally
        self.informed = True
        if frame < self.restarted_at:
            return
        bits = sum(tally.bits)
        rate = max(sum(tally.errors) / bits, LEAST_QBER)
        noise = max(rate, self._qber) / bits
        variance = self._variance + (_DRIFT * self._qber) ** 2
        innovation = abs(rate - self._qber) / math.sqrt(variance + noise)
        if innovation > JUMP_DEVIATIONS or variance >= 1.0:
            self.has_jumped |= variance < 1.0 and not 0.7 < rate / self._qber < 1.4
            self.restart(frame, rate, math.sqrt(rate / bits))
            return
        if innovation > 2:
            variance += (rate - self._qber) ** 2 / 2
        weight = variance / (variance + noise)
        self._qber += weight * (rate - self._qber)
        self._variance = variance * (1 - weight)

    def observe_at_least(self, frame: int, qber: float) -> None:
        """Learn early, from a frame's syndromes, that the rate has jumped to `qber` or more."""
        if frame >= self.restarted_at and qber > self._qber:
            self.has_jumped |= self._tally != Tally() and qber > 1.4 * self._qber
            self.restart(frame, qber, 0.1 * qber)

    def restart(self, frame: int, qber: float, deviation: float) -> None:
        self._qber, self._variance, self.restarted_at = qber, deviation**2, frame
