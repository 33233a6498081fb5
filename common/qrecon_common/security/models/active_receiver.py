"""The bound for a receiver that chooses its basis actively, in every round.

H = s (1 - h(phi)), where at least s key bits came from single photons and phi bounds their phase error. The
light source's part of a model gives s, and the single photons and errors of the test basis. Two proofs lead
from those to phi, and the settings alone choose between them, since taking the better result would add up
their probabilities of failure:

- the published one (Tupkary, Nahar, Sinha and Lütkenhaus, arXiv:2408.17349), which docs/sources.md describes;
- this project's own, in bounds/receivers.py, which charges far less for unequal detectors.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

from qrecon_common.base.errors import InputError
from qrecon_common.security.bounds import receivers
from qrecon_common.security.bounds.counts import Counts, Estimate
from qrecon_common.security.bounds.tails import Arithmetic, Number, Tails
from qrecon_common.security.models.base import RECEIVERS, Model

#: Where the detectors are swapped at random, the published proof charges less up to about this mismatch,
#: at an error rate of 1%.
_SWAPPED_MISMATCH = 0.03


@dataclass(frozen=True, kw_only=True)
class ActiveReceiver(Model):
    #: The peer lacks the feature RECEIVERS, and so knows only the published proof.
    _older_peer: bool = False

    def check_settings(self) -> None:
        super().check_settings()
        if self.detector_mismatch and not self.dark_count_probability:
            raise InputError(
                "a detector_mismatch above 0 needs a dark_count_probability above 0, such as 6e-7"
            )

    def agreed(self, features: Collection[str]) -> Self:
        return self if RECEIVERS in features else self.altered(_older_peer=True)

    @property
    def own_proof(self) -> bool:
        free = _SWAPPED_MISMATCH if self.detectors_swapped else 0
        return self.inequalities == "tight" and self.detector_mismatch > free and not self._older_peer

    def bound(self, counts: Counts, maths: Arithmetic) -> Estimate:
        return self._own_bound(counts, maths) if self.own_proof else self._published_bound(counts, maths)

    def _own_bound(self, counts: Counts, maths: Arithmetic) -> Estimate:
        tails, dependent = receivers.tails_for(self.epsilon, maths)
        singles = key, test, errors = self.single_photons(counts, tails)
        rho, sampled = (
            receivers.efficiency_ratio(self.detector_mismatch, maths),
            maths.number(sum(counts.sample)),
        )
        rate = receivers.active_phase_error(
            dependent, rho, rounds=key, sampled=sampled, test=test, errors=errors
        )
        return Estimate.of(maths, singles, key, rate, receivers.epsilons_for(self.epsilon))

    def _published_bound(self, counts: Counts, maths: Arithmetic) -> Estimate:
        """The smoothing, epsilon / 4, is the root of the probability that any statistical bound fails.

        So its square is divided into equal shares, and each kind of bound takes as many as `shares` says.
        """
        shares = {"sampling": 1, **self.source_shares()}
        if self._charges_mismatch:
            shares |= {"mismatch_errors": 1, "mismatch_losses": 1}
        # With N shares, one is (epsilon / 4)^2 / N = (epsilon / parts)^2. Tails takes it as exp(-exponent).
        epsilon, parts = maths.number(self.epsilon), maths.sqrt(maths.number(16 * sum(shares.values())))
        tails = Tails(maths, 2 * (maths.ln(parts) - maths.ln(epsilon)), self.inequalities == "tight")
        singles = self.single_photons(counts, tails)
        epsilons = {"smoothing": self.epsilon / 4} | dict.fromkeys(shares, float(epsilon / parts))
        return Estimate.of(maths, singles, singles[0], self._phase_error(tails, *singles), epsilons)

    @property
    def _charges_mismatch(self) -> bool:
        """The published formula pays the statistical margin of its mismatch term even for equal detectors."""
        return self.detector_mismatch > 0 or self.inequalities == "published"

    def _phase_error(self, tails: Tails, key: Number, test: Number, errors: Number) -> Number:
        """An upper bound on the key's phase error rate, from the three results of `single_photons`.

        It is the test basis's error rate plus a sampling margin, raised for unequal detectors, and 1/2 at
        most.
        """
        maths = tails.maths
        half = maths.number(0.5)
        if key < 1 or test < 1:
            return half
        rate = tails.unseen_rate_above(errors, test, key)
        if self._charges_mismatch:
            added, lost = self._mismatch_deltas(maths)
            margin = maths.sqrt(tails.exponent / (2 * math.floor(key)))
            kept = 1 - lost - margin
            if kept <= 0:
                return half
            rate = (rate + added + margin) / kept
        return min(rate, half)

    def _mismatch_deltas(self, maths: Arithmetic) -> tuple[Number, Number]:
        """The paper's delta 1 and delta 2: how far unequal detectors can add phase errors and remove
        rounds."""
        mismatch = maths.number(self.detector_mismatch)
        if not mismatch:
            return mismatch, mismatch
        dark = maths.number(self.dark_count_probability)
        least, most = dark * (1 - mismatch), dark * (1 + mismatch)
        ratio = (1 - mismatch) / (1 + mismatch)
        if self.detectors_swapped:
            lost = (1 - least) ** 2 * (1 - ratio) ** 2 / 2
            return 4 * (1 - maths.sqrt(1 - lost)), lost
        lost = (1 - least) ** 2 * (1 - ratio)
        dark_lost = 1 - ratio * (2 - least) / (2 - most)
        return max(dark_lost / ratio, 4 * (1 - maths.sqrt(1 - lost))), max(dark_lost, lost)
