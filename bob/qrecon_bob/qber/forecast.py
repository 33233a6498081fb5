"""Forecasting a frame's error rate from the frames that were decoded before it."""

import math
from dataclasses import dataclass

from qrecon_common.base.entropy import binary_entropy

#: The rate assumed of an unknown link. It is low, since too low a guess costs a round trip, and too high
#: a one costs key.
BLIND_QBER = 0.01
#: No frame is planned or decoded for a lower rate.
LEAST_QBER = 0.0002
#: How far the link is taken to wander between one frame and the next, as a share of its error rate.
_DRIFT = 0.004
#: Standard deviations at which a frame counts as a change of the link and not as noise.
JUMP_DEVIATIONS = 3.5
#: Two error rates count as the same within this share. A forecast that is off by it costs about 0.01 in f.
SAME_RATE_SHARE = 0.1
#: From this error rate up, a sudden fall wastes much of what the frames in flight have disclosed. Watching
#: for one with a probe then costs under 0.05% of what a span discloses.
COSTLY_FALL_QBER = 0.04
#: Without a steady past, the rate must hold still for this many frames before it counts as stable. The
#: `drift` benchmark's rate moves by a third in as many.
_STABLE_FRAMES = 8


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

    def __init__(self, qber: float | None, *, spread: float = 0.03, stable: bool = False) -> None:
        """`qber` is a first guess, if any, and `spread` its relative standard deviation. For `stable`, see
        `assume_stable`."""
        #: There was a first guess, or a frame has been decoded.
        self.informed = qber is not None
        self._qber = max(BLIND_QBER if qber is None else qber, LEAST_QBER)
        # A variance of 1 stands for no knowledge: the first decoded frame then replaces the guess.
        self._variance = (self._qber * spread) ** 2 if self.informed else 1.0
        self._tally = Tally()
        #: The number of the frame from which the present rate holds.
        self.restarted_at = 0
        #: The rate has changed abruptly, by a factor of about 1.4 or more, at some point in this key.
        self.has_jumped = False
        #: The forecast after the first decoded frame, against which drift is measured. 0 until then.
        self._first_qber = 0.0
        self.assume_stable(stable)

    def assume_stable(self, stable: bool) -> None:
        """Say whether the rate is known to hold still. If not, some frames must show it afresh."""
        self._frames_until_stable = 0 if stable else _STABLE_FRAMES

    @property
    def stable(self) -> bool:
        """The rate holds still, and a fall would cost little, so many frames may be in flight."""
        return self.calm and self._frames_until_stable <= 0

    @property
    def calm(self) -> bool:
        """As `stable`, but perhaps on too few frames to be sure."""
        drift = abs(self._qber - (self._first_qber or self._qber))
        return not self.has_jumped and self._qber < COSTLY_FALL_QBER and drift < SAME_RATE_SHARE * self._qber

    def forecast(self) -> Forecast:
        """The next frame's rate. Bob's 0s and 1s get separate rates only once their errors differ by three
        standard deviations."""
        bits, errors = self._tally.bits, self._tally.errors
        if min(bits) > 0 and sum(errors) > 0:
            ones, errors_on_ones = bits[1] / sum(bits), (errors[1] + 0.5) / (sum(errors) + 1)
            if (errors_on_ones - ones) ** 2 > 9 * ones * (1 - ones) / sum(errors):
                return Forecast(
                    qber=self._qber, variance=self._variance, ones=ones, errors_on_ones=errors_on_ones
                )
        return Forecast(qber=self._qber, variance=self._variance)

    def observe(self, frame: int, tally: Tally) -> None:
        """Learn from a decoded frame. Frames finish out of order; one from before a jump moves no
        forecast."""
        self._tally += tally
        self.informed = True
        if frame >= self.restarted_at:
            self._update(frame, tally)
        self._frames_until_stable -= 1
        self._first_qber = self._first_qber or self._qber

    def _update(self, frame: int, tally: Tally) -> None:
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
            # Too small for a jump but large for noise: trust the forecast less, to follow a drift sooner.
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
        """Forget the rate so far, and expect `qber` from the frame with this number on."""
        self._qber, self._variance, self.restarted_at = qber, deviation**2, frame
