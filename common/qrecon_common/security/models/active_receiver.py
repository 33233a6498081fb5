"""The bound for a receiver that chooses its basis actively, in every round.

H = s (1 - h(phi)), where at least s key bits came from single photons and phi bounds their phase error
(Tupkary, Nahar, Sinha and Lütkenhaus, arXiv:2408.17349). A model gives s, and the single photons and errors
of the test basis, from which phi follows here. docs/sources.md gives the argument.

The entropy's smoothing, epsilon / 4, is the root of the probability that any of the statistical bounds fails.
So (epsilon / 4)^2 is divided into equal shares, and each kind of bound takes as many as `shares` says.
"""

import math
from dataclasses import dataclass

from qrecon_common.security.bounds.counts import Counts, Estimate
from qrecon_common.security.bounds.tails import Arithmetic, Number, Tails
from qrecon_common.security.models.base import Model


@dataclass(frozen=True, kw_only=True)
class ActiveReceiver(Model):
    def single_photons(self, counts: Counts, tails: Tails) -> tuple[Number, Number, Number]:
        """Lower bounds on the single-photon detections in the key basis and in the test basis, and an
        upper bound on the single-photon errors in the test basis.

        By default every detection counts. Each use of `tails` fails with the probability of one share.
        """
        number = tails.maths.number
        return number(sum(counts.key)), number(sum(counts.test)), number(sum(counts.test_errors))

    def source_shares(self) -> dict[str, int]:
        """The shares of epsilon that `single_photons` spends, under the names that the report gives them."""
        return {}

    def bound(self, counts: Counts, maths: Arithmetic) -> Estimate:
        shares = {"sampling": 1, **self.source_shares()}
        if self._charges_mismatch:
            shares |= {"mismatch_errors": 1, "mismatch_losses": 1}
        # With N shares, one is (epsilon / 4)^2 / N = (epsilon / parts)^2. Tails takes it as exp(-exponent).
        epsilon, parts = maths.number(self.epsilon), maths.sqrt(maths.number(16 * sum(shares.values())))
        tails = Tails(maths, 2 * (maths.ln(parts) - maths.ln(epsilon)), self.inequalities == "tight")
        key, test, errors = self.single_photons(counts, tails)
        phase_error = self._phase_error(tails, key, test, errors)
        return Estimate(
            min_entropy_bits=maths.min_entropy_bits(key, phase_error),
            single_photon_key=float(key),
            single_photon_test=float(test),
            single_photon_errors=float(errors),
            phase_error=float(phase_error),
            epsilons={"smoothing": self.epsilon / 4} | dict.fromkeys(shares, float(epsilon / parts)),
        )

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
