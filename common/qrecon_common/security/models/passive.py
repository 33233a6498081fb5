"""BB84 into a passive receiver with unequal detectors, from laser pulses with decoys or from single photons.

A key round is *good* if Alice sent one photon, one reached the splitter, and no detector had a dark count.
The other rounds are given to Eve. docs/receivers.md gives the argument, which is this project's own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self, cast

from qrecon_common.base.errors import InputError
from qrecon_common.security.bounds import receivers
from qrecon_common.security.bounds.counts import Clicks, Counts, Estimate, Pairing
from qrecon_common.security.bounds.statistics import TAILS
from qrecon_common.security.bounds.tails import Arithmetic, Number, Tails
from qrecon_common.security.doubts import Doubt
from qrecon_common.security.models.base import Shortfall
from qrecon_common.security.models.decoy import DecoyPulses
from qrecon_common.security.models.passive_receiver import ROUNDING, PassiveReceiver, check_share
from qrecon_common.security.models.single_photon import SinglePhotonPulses
from qrecon_common.v1 import peer_pb2 as wire


@dataclass(frozen=True, kw_only=True)
class PassiveBB84(PassiveReceiver):
    splitter: float | None = None
    key_basis_probability: float | None = None

    def check_settings(self) -> None:
        check_share(
            "splitter", self.splitter, "the share of the light that goes to the key basis, such as 0.5"
        )
        check_share(
            "key_basis_probability", self.key_basis_probability, "how often Alice chooses the key basis"
        )
        if self.pulses is None:
            raise InputError(
                "a passive receiver needs pulses: the most that Alice sends for one block, detected or not"
            )
        super().check_settings()

    def splitter_of(self, role: str) -> float:
        return cast(float, self.splitter)

    @property
    def counts_pulses(self) -> bool:
        """Each pulse may meet a dark count."""
        return True

    # The bound

    def single_photon_pulses(self, crosses: Sequence[Number], tails: Tails) -> tuple[Number, Number]:
        """Upper bounds on the share of the pulses that hold one photon, and on the cross clicks from
        those."""
        return tails.maths.number(1), sum(crosses)

    def bound(self, counts: Counts, maths: Arithmetic) -> Estimate:
        number, (tails, dependent) = maths.number, receivers.tails_for(self.epsilon, maths)
        rho, splitter, chosen = (
            self.efficiency_ratio(maths),
            number(self.splitter),
            number(self.key_basis_probability),
        )
        singles = key, _, errors = self.single_photons(counts, tails)
        single_share, crosses = self.single_photon_pulses([*map(number, counts.cross)], tails)
        dark = 2 * number(self.dark_count_probability) * chosen * single_share * number(self.pulses)
        good = (
            key - dependent.count_above(dark) - receivers.several_photons(dependent, rho, splitter, crosses)
        )
        key_over_test = chosen * splitter / ((1 - chosen) * (1 - splitter))
        rate = receivers.phase_error(
            dependent, rho, key_over_test, rounds=good, sampled=number(sum(counts.sample)), errors=errors
        )
        return Estimate.of(maths, singles, good, rate, receivers.epsilons_for(self.epsilon))

    # Checks of the records

    def doubt_pairing(self, pairing: Pairing) -> Iterator[Doubt]:
        """Both bases are the same mixture of states, so whether Bob detects a pulse says nothing of its
        basis."""
        stated, paired = cast(float, self.key_basis_probability), sum(map(sum, pairing.paired))
        chosen = sum(pairing.paired[self.key_basis])
        for count, share in (chosen, stated), (paired - chosen, 1 - stated):
            if paired and TAILS.mean_below(count, paired) / paired > _scale_odds(share, ROUNDING):
                yield Doubt(
                    f"Alice's bases contradict key_basis_probability: she chose the key basis in "
                    f"{chosen / paired:.1%} of the detected rounds, and the source states {stated:.1%}. "
                    f"Check "
                    "key_basis, and state the probability that her generator is set to",
                    wire.FAULT_BASIS_PROBABILITY,
                )
        yield from super().doubt_pairing(pairing)

    # Advice

    def lost_photons(
        self, long_counts: Counts, some_length_would: Callable[[Self], bool]
    ) -> Shortfall | None:
        found = self.forecast(long_counts)
        uncrossed = self.forecast(replace(long_counts, cross=(0,) * self.levels))
        if found.good_rounds >= uncrossed.good_rounds / 2:
            return super().lost_photons(long_counts, some_length_would)
        return Shortfall(
            "cross clicks",
            "Bob had so many clicks in both bases that most of the key's rounds may have held several "
            "photons, "
            "with which an eavesdropper can steer his basis. Resent bright light, stray light or a very "
            "uneven "
            "splitter has this effect; a longer block would not help",
        )


@dataclass(frozen=True, kw_only=True)
class PassiveDecoy(PassiveBB84, DecoyPulses):
    CHOSEN_BY: ClassVar = {"protocol": "decoy-bb84", "receiver": "passive"}

    def single_photon_pulses(self, crosses: Sequence[Number], tails: Tails) -> tuple[Number, Number]:
        decoys = self.ranged_decoys(tails)
        return decoys.single_share, decoys.single_photon_part(crosses)


@dataclass(frozen=True, kw_only=True)
class PassiveSinglePhoton(PassiveBB84, SinglePhotonPulses):
    """An empty pulse counts as a single photon that Eve kept."""

    CHOSEN_BY: ClassVar = {"protocol": "bb84", "receiver": "passive"}

    def cross_clicks_due(self, clicks: Clicks, rounds: float) -> float:
        """One photon takes one arm, and the dark counts may be far below their stated limit."""
        return 0.0


def _scale_odds(share: float, factor: float) -> float:
    return factor * share / (factor * share + 1 - share)
