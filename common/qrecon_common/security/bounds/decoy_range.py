"""Decoy bounds for intensities that are known only within a range, which may also have no width.

Given a round's photon number n, its intensity is k with the probability p_k P_k(n) / tau(n), where P_k is
Poisson's distribution and tau sums over k. So a weighted sum of the counts, each over its p_k, has a mean to
which the round adds sum_k weight_k P_k(n) / tau(n). The weights of the lower bound make that at most 1 for
n = 1 and at most 0 otherwise, and those of the upper bound at least 1 and at least 0. P_k(n) is monotone in
an intensity below 1, so the ends of the ranges are the worst cases.
"""

from collections.abc import Sequence

from qrecon_common.security.bounds.tails import Number, Tails


class RangedDecoys:
    """Lists run from the strongest intensity down."""

    def __init__(
        self, intensities: Sequence[float], probabilities: Sequence[float], tolerance: float, tails: Tails
    ) -> None:
        number, exp = tails.maths.number, tails.maths.exp
        self._tails, self._zero = tails, number(0)
        self._low = [number(mean) * (1 - number(tolerance)) for mean in intensities]
        self._high = [number(mean) * (1 + number(tolerance)) for mean in intensities]
        self._shares = [number(share) / sum(map(number, probabilities)) for share in probabilities]
        #: The least and the greatest chance of exactly one photon at each intensity.
        self._one_low = [mean * exp(-mean) for mean in self._low]
        self._one_high = [mean * exp(-mean) for mean in self._high]
        #: An upper bound on the share of pulses that hold one photon.
        self.single_share = sum(share * one for share, one in zip(self._shares, self._one_high, strict=True))

    def single_photons(self, detections: Sequence[Number], errors: Sequence[Number]) -> Number:
        """A lower bound. Only one decoy uses `errors`, which may be upper bounds."""
        exp, low, high, shares = self._tails.maths.exp, self._low, self._high, self._shares
        # The signal's weight cancels the decoy's pulses of two photons or more. `empty` is what then
        # remains of its empty pulses.
        weight = (high[1] / low[0]) ** 2 * exp(low[0] - high[1])
        empty = max(exp(-low[1]) - weight * exp(-high[0]), self._zero)
        excess = self._below(detections, 1) - weight * self._above(detections, 0)
        single = self._one_high[1] - weight * self._one_low[0]
        sent = shares[0] * self._one_low[0] + shares[1] * self._one_high[1]
        if len(shares) == 3:
            faint_weight = empty * exp(high[2])
            excess -= faint_weight * self._above(detections, 2)
            single -= faint_weight * self._one_low[2]
            sent += shares[2] * self._one_low[2]
        else:
            excess -= (
                empty * self._vacuum_above(errors) / (shares[0] * exp(-high[0]) + shares[1] * exp(-low[1]))
            )
        return min(max(sent / single * excess, self._zero), sum(detections)) if single > 0 else self._zero

    def single_photon_part(self, counts: Sequence[Number]) -> Number:
        """An upper bound on how many of these errors, or other events, came from single photons."""
        weak, weakest, shares = len(counts) - 2, len(counts) - 1, self._shares
        weight = self._tails.maths.exp(self._low[weakest] - self._high[weak])
        if (single := self._one_low[weak] - weight * self._one_high[weakest]) <= 0:
            return sum(counts)
        sent = self.single_share - shares[weak] * (self._one_high[weak] - self._one_low[weak])
        bound = sent / single * (self._above(counts, weak) - weight * self._below(counts, weakest))
        if len(counts) == 2:
            decoy_alone = shares[1] + shares[0] * self._one_high[0] / self._one_low[1]
            bound = min(bound, decoy_alone * self._above(counts, 1))
        return min(max(bound, self._zero), sum(counts))

    def _vacuum_above(self, errors: Sequence[Number]) -> Number:
        """An upper bound on the detections of empty pulses, each of which is an error half of the time."""
        maths, shares, half = self._tails.maths, self._shares, self._tails.exponent / 2
        wrong = min(
            self._above(errors, level)
            * (shares[level] + shares[other] * maths.exp(self._high[level] - self._low[other]))
            for level, other in ((0, 1), (1, 0))
        )
        return (maths.sqrt(half) + maths.sqrt(half + 2 * wrong)) ** 2

    def _above(self, counts: Sequence[Number], level: int) -> Number:
        return self._tails.mean_above(counts[level], sum(counts)) / self._shares[level]

    def _below(self, counts: Sequence[Number], level: int) -> Number:
        return self._tails.mean_below(counts[level], sum(counts)) / self._shares[level]
