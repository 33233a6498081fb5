"""BBM92 with a passive receiver on each side, whose detectors may be unequal.

A key round is *good* if one photon reached each splitter and no detector had a dark count. The other rounds
are given to Eve. The two receivers act as one filter, whose efficiency ratio is the product of theirs.
docs/receivers.md gives the argument, which is this project's own.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, Self

from qrecon_common.base.errors import InputError
from qrecon_common.security.bounds import receivers
from qrecon_common.security.bounds.counts import Counts, Estimate, Pairing
from qrecon_common.security.bounds.statistics import TAILS
from qrecon_common.security.bounds.tails import Arithmetic
from qrecon_common.security.doubts import Doubt
from qrecon_common.security.models.entangled import BIASED_SOURCE, EntangledPairs
from qrecon_common.security.models.passive_receiver import CROSS_CLICKS_KEPT, PassiveReceiver, check_share
from qrecon_common.v1 import peer_pb2 as wire

#: Records in which more than this share of one side's clicks have a partner are taken for coincidences alone.
#: Even the best laboratory sources herald less.
_MOST_HERALDED = 0.9


@dataclass(frozen=True, kw_only=True)
class PassivePairs(PassiveReceiver, EntangledPairs):
    CHOSEN_BY: ClassVar = {"protocol": "bbm92", "receiver": "passive"}
    ASSUMPTIONS: ClassVar = {**EntangledPairs.ASSUMPTIONS, **PassiveReceiver.ASSUMPTIONS}
    FEW_CROSS_CLICKS = CROSS_CLICKS_KEPT

    #: Both of these have Alice's value, then Bob's.
    splitter: tuple[float, ...] = ()
    singles: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.splitter, Real):
            object.__setattr__(self, "splitter", (self.splitter, self.splitter))
        super().__post_init__()

    def check_settings(self) -> None:
        meaning = "the share of the light that goes to the key basis, at Alice and at Bob, such as [0.5, 0.5]"
        if len(self.splitter) not in (0, 2):
            raise InputError(f"splitter is {meaning}, and not {len(self.splitter)} numbers")
        for share in self.splitter or (None,):
            check_share("splitter", share, meaning)
        if self.singles and (len(self.singles) != 2 or min(self.singles) < 1):
            raise InputError(
                "singles is the most clicks that Alice and that Bob have in one block, with or without a "
                "partner, "
                f"such as [5e7, 4e6], not {list(self.singles)}"
            )
        super().check_settings()

    def splitter_of(self, role: str) -> float:
        return self.splitter[role == "bob"]

    # The bound

    def bound(self, counts: Counts, maths: Arithmetic) -> Estimate:
        number, (tails, dependent) = maths.number, receivers.tails_for(self.epsilon, maths)
        singles = good, _, errors = self.single_photons(counts, tails)
        rho, key_over_test = self.efficiency_ratio(maths), number(1)
        sides = self.splitter, (counts.alice_cross, counts.cross), counts.key_arm, self.singles or (0, 0)
        for share, crosses, recorded, stated in zip(*sides, strict=True):
            splitter, clicks = number(share), max(number(recorded), number(stated))
            # Each of this side's key-arm clicks may meet a dark count in one of the other's two key
            # detectors.
            good -= dependent.count_above(2 * number(self.dark_count_probability) * clicks)
            good -= receivers.several_photons(dependent, rho, splitter, number(sum(crosses)))
            key_over_test *= splitter / (1 - splitter)
        rate = receivers.phase_error(dependent, rho**2, key_over_test, rounds=good, sampled=0, errors=errors)
        return Estimate.of(maths, singles, good, rate, receivers.epsilons_for(self.epsilon))

    # Checks of the records

    def doubt_pairing(self, pairing: Pairing) -> Iterator[Doubt]:
        sides = ("Alice", "Bob"), pairing.key_arm, pairing.paired_key_arm, self.singles or (0, 0)
        for name, recorded, paired, stated in zip(*sides, strict=True):
            if stated and stated <= max(recorded - 1, paired):
                yield Doubt(
                    f"singles allows {name} {stated:,.0f} clicks, but the records hold {recorded:,} in "
                    f"the key basis "
                    "alone. It counts all of a side's clicks in one block, with or without a partner",
                    wire.FAULT_SINGLES,
                )
            elif not stated and (
                paired == recorded or TAILS.mean_below(paired, recorded) > _MOST_HERALDED * recorded
            ):
                yield Doubt(
                    f"{name}'s records seem to hold coincidences alone: {paired:,} of {recorded:,} "
                    f"key-basis clicks "
                    "have a partner. The bound needs the others too, since each may meet a dark count. "
                    "Give all "
                    "clicks with their window's number as the index, or state the most that each side "
                    "has in a "
                    "block, as singles = [ALICE, BOB]",
                    wire.FAULT_SINGLES,
                )
        yield from super().doubt_pairing(pairing)

    @property
    def outcome_unevenness(self) -> float:
        """With `singles` the records may be coincidences, in which both sides' detectors can favour one
        bit."""
        mismatch = self.detector_mismatch
        return 2 * mismatch / (1 + mismatch**2) if self.singles else mismatch

    def doubt_outcomes(self, seen: str, unevenness: float) -> Doubt:
        if self.singles:
            # The mismatch whose outcome_unevenness this is.
            unevenness /= 1 + math.sqrt(1 - unevenness**2)
        return Doubt(
            f"the detectors are uneven, or the source is biased: {seen}. Balance the detectors, or state "
            f"their "
            f"measured mismatch; these records need {math.ceil(100 * unevenness) / 100:g} or more. If you "
            f"have "
            "measured them to be within the stated one",
            assumption=BIASED_SOURCE,
        )

    # Advice

    def lengthened(self, factor: float) -> Self:
        return self.altered(singles=tuple(each * factor for each in self.singles))
