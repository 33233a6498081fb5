"""Bounds on one basis's single-photon detections and errors, from its counts by intensity.

Given the photon numbers, the intensities are independent draws. So the count at intensity k has the mean
sum_j s_j p_k exp(-mu_k) mu_k^j / (j! tau_j), where s_j detections came from pulses of j photons and tau_j is
the share of such pulses. Two decoys follow Lim et al. (2014), and one decoy Wiesemann et al. (2024).
"""

from collections.abc import Sequence

from qrecon_common.security.bounds.tails import Number, Tails


class Decoys:
    def __init__(self, intensities: Sequence[float], probabilities: Sequence[float], tails: Tails) -> None:
        maths = tails.maths
        self._tails = tails
        self._zero = maths.number(0)
        self._means = [maths.number(mean) for mean in intensities]
        #: p_k exp(-mu_k): the chance that a pulse has intensity k and holds no photon.
        self._empty = [
            maths.number(share) * maths.exp(-mean)
            for share, mean in zip(probabilities, self._means, strict=True)
        ]
        self._tau0 = sum(self._empty)
        self._tau1 = sum(empty * mean for empty, mean in zip(self._empty, self._means, strict=True))
        self._one_decoy = len(intensities) == 2

    def single_photons(self, detections: Sequence[Number], errors: Sequence[Number]) -> Number:
        """A lower bound. Only one decoy uses `errors`, which may be upper bounds."""
        if self._one_decoy:
            strong, weak = self._means
            ratio = (weak / strong) ** 2
            vacuum = self.vacuum_above(detections, errors) / self._tau0
            excess = self._below(detections, 1) - ratio * self._above(detections, 0) - (1 - ratio) * vacuum
            bound = self._tau1 * strong * excess / (weak * (strong - weak))
        else:
            strong, weak, faint = self._means
            several = self._above(detections, 0) - self.vacuum_below(detections) / self._tau0
            excess = self._below(detections, 1) - self._above(detections, 2)
            excess -= (weak**2 - faint**2) / strong**2 * several
            bound = self._tau1 * strong * excess / ((weak - faint) * (strong - (weak + faint)))
        return min(max(bound, self._zero), sum(detections))

    def single_photon_part(self, errors: Sequence[Number]) -> Number:
        """An upper bound on how many of these errors came from single photons, from the two weakest
        levels."""
        last = len(errors) - 1
        gap = self._means[last - 1] - self._means[last]
        bound = max(
            self._tau1 * (self._above(errors, last - 1) - self._below(errors, last)) / gap, self._zero
        )
        return min(bound, sum(errors)) if self._tails.tight else bound

    def vacuum_below(self, detections: Sequence[Number]) -> Number:
        """A lower bound on the detections of empty pulses, for two decoys."""
        _, weak, faint = self._means
        excess = weak * self._below(detections, 2) - faint * self._above(detections, 1)
        return max(self._tau0 * excess / (weak - faint), self._zero)

    def vacuum_above(self, detections: Sequence[Number], errors: Sequence[Number]) -> Number:
        """An upper bound on the detections of empty pulses, each of which is an error half of the time."""
        tails = self._tails
        wrong = self._tau0 * min(self._above(errors, level) for level in range(len(errors)))
        bound = 2 * (wrong + tails.hoeffding(sum(detections)))
        if not tails.tight:
            return bound
        # The same inequality, s / 2 - sqrt(s L / 2) <= wrong, solved for s with no larger count in its place.
        half = tails.exponent / 2
        return min(bound, (tails.maths.sqrt(half) + tails.maths.sqrt(half + 2 * wrong)) ** 2)

    def _above(self, counts: Sequence[Number], level: int) -> Number:
        """An upper bound on the mean count at one intensity, over p_k exp(-mu_k): Lim et al.'s n_k^+."""
        mean = self._tails.mean_above(counts[level], sum(counts))
        return (min(mean, sum(counts)) if self._one_decoy else mean) / self._empty[level]

    def _below(self, counts: Sequence[Number], level: int) -> Number:
        """The lower bound that matches `_above`: Lim et al.'s n_k^-."""
        mean = self._tails.mean_below(counts[level], sum(counts))
        return (max(mean, self._zero) if self._one_decoy else mean) / self._empty[level]
