"""BB84 with a source of single photons, which may emit several with a stated probability."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

from qrecon_common.base.errors import InputError
from qrecon_common.security.bounds.counts import Counts
from qrecon_common.security.bounds.tails import Number, Tails
from qrecon_common.security.models.active_receiver import ActiveReceiver
from qrecon_common.security.models.base import Model, Shortfall


@dataclass(frozen=True, kw_only=True)
class SinglePhotonPulses(Model):
    """The light source's part, for any receiver."""

    multi_photon_probability: float | None = None

    def check_settings(self) -> None:
        super().check_settings()
        if (chance := self.multi_photon_probability) is None:
            raise InputError(
                '"bb84" needs multi_photon_probability: the chance that a pulse holds two photons or more, '
                'which may be 0. For laser pulses with decoy states use protocol = "decoy-bb84"'
            )
        if not 0 <= chance < 1:
            raise InputError(f"multi_photon_probability must be from 0 to below 1, not {chance}")
        if chance and self.pulses is None:
            raise InputError(
                "a multi_photon_probability above 0 needs pulses: how many Alice sent for one block, "
                "detected or not"
            )

    # The bound

    def source_shares(self) -> dict[str, int]:
        return {"multi_photon": 1} if self.multi_photon_probability else {}

    def single_photons(self, counts: Counts, tails: Tails) -> tuple[Number, Number, Number]:
        """Every multi-photon pulse sent is taken from both bases, since how Alice chose hers is not known."""
        number, (key, test, errors) = tails.maths.number, super().single_photons(counts, tails)
        if not self.multi_photon_probability:
            return key, test, errors
        pulses, zero = number(self.pulses), number(0)
        if key + test > pulses:
            return zero, zero, errors
        several = tails.count_above(pulses * number(self.multi_photon_probability), pulses)
        return max(key - several, zero), max(test - several, zero), errors

    # Checks of the records

    @property
    def counts_pulses(self) -> bool:
        """Too few pulses would hide the multi-photon ones."""
        return bool(self.multi_photon_probability) or super().counts_pulses

    def double_clicks_due(self, unsifted: int, gain: float) -> float:
        """A single photon makes none."""
        return 0.0

    # Advice

    def without_imperfections(self, counts: Counts) -> dict[str, tuple[Self, Counts]]:
        others = super().without_imperfections(counts)
        if self.multi_photon_probability:
            others["multi-photon pulses"] = self.altered(multi_photon_probability=0.0), counts
        return others

    def contradiction(self, counts: Counts) -> Shortfall | None:
        if not self.multi_photon_probability or counts.detections <= (self.pulses or 0):
            return None
        return Shortfall(
            "pulses",
            f"the block has {counts.detections:,} sifted detections, but the source states only "
            f"{self.pulses:,} pulses; pulses counts all that Alice sent for the block",
        )

    def lost_photons(
        self, long_counts: Counts, some_length_would: Callable[[Self], bool]
    ) -> Shortfall | None:
        chance = self.multi_photon_probability
        if not chance or not some_length_would(self.altered(multi_photon_probability=0.0)):
            return None
        return Shortfall(
            "single photons",
            f"about {chance * (self.pulses or 0):,.0f} of the pulses sent held several photons, and "
            "photon-number splitting could have delivered them all. Too few detections remain; a longer "
            "block "
            "would not help, but less loss or decoy states would",
        )


@dataclass(frozen=True, kw_only=True)
class SinglePhoton(SinglePhotonPulses, ActiveReceiver):
    CHOSEN_BY: ClassVar = {"protocol": "bb84"}
