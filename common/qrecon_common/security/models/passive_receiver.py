"""What the models share in which a beam splitter chooses the basis, and each arm has two detectors.

Several photons that reach such a receiver let Eve steer its choice. They also make it click in both arms at
times, and those *cross clicks* bound how many key rounds she could have steered. So everything here turns on
the cross clicks being recorded, and on the stated split being the true one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from qrecon_common.base.errors import InputError
from qrecon_common.security.bounds import receivers
from qrecon_common.security.bounds.counts import Clicks, Counts, Pairing
from qrecon_common.security.bounds.statistics import TAILS
from qrecon_common.security.bounds.tails import FLOATS, Arithmetic, Number
from qrecon_common.security.doubts import Doubt
from qrecon_common.security.models.base import NO_DETECTOR_MEMORY, RECEIVERS, Model
from qrecon_common.v1 import peer_pb2 as wire

CROSS_CLICKS_KEPT, EQUAL_TIMING = "cross-clicks-kept", "equal-timing"
#: Where so many cross clicks are expected, none comes with a chance of 1.4e-11.
_MISSING_CROSS_CLICKS = 25
#: A stated share is taken to be right if the odds that it gives are within this factor. That allows for
#: rounding to two or three digits.
ROUNDING = 1.02
#: Records with a click in more than this share of their rounds have no index that counts the silent ones.
_DENSE = 0.9


@dataclass(frozen=True, kw_only=True)
class PassiveReceiver(Model):
    FEATURE = RECEIVERS
    ASSUMPTIONS: ClassVar = {
        **Model.ASSUMPTIONS,
        CROSS_CLICKS_KEPT: "the records would have shown a click in both bases, had there been one",
        EQUAL_TIMING: (
            "after the stated delays, neither a tag's time nor its window tells which detector fired, "
            "beyond detector_mismatch. An eavesdropper who shifts light to a window's edge can exploit any "
            "difference that is left"
        ),
    }
    #: The assumption under which a receiver may show too few cross clicks. Empty where no cause is innocent.
    FEW_CROSS_CLICKS: ClassVar[str] = ""
    passive = True

    splitter_polarisation_ratio: float = 1.0

    def splitter_of(self, role: str) -> float:
        """The share of the light that goes to the key basis, at a party that detects."""
        raise NotImplementedError

    def check_settings(self) -> None:
        super().check_settings()
        if self.inequalities != "tight":
            raise InputError("no published bound covers a passive receiver; leave out inequalities")
        if not self.dark_count_probability:
            raise InputError(
                "a passive receiver needs a dark_count_probability above 0: the most that one detector "
                "has in "
                "one round's whole gate, such as 6e-7"
            )
        if not 0 < (ratio := self.splitter_polarisation_ratio) <= 1:
            raise InputError(
                "splitter_polarisation_ratio is the test arm's smaller transmission for the two key "
                "states over "
                f"its larger one, above 0 and up to 1, not {ratio}"
            )
        if self.hold_off_rounds is None and NO_DETECTOR_MEMORY not in self.assume:
            raise InputError(
                "a passive receiver needs a statement on detector memory. The bound treats your detectors as "
                "having no dead time and no afterpulses, and an eavesdropper who sends extra light to "
                "use them "
                "can learn the whole key without causing errors. If every click switches all four "
                "detectors off "
                "in hardware, state for how long with hold_off_rounds. Otherwise accept that risk with "
                f'assume = ["{NO_DETECTOR_MEMORY}"]'
            )

    def efficiency_ratio(self, maths: Arithmetic) -> Number:
        """rho for one receiver, in which a splitter that polarises counts like unequal detectors."""
        ratio = receivers.efficiency_ratio(self.detector_mismatch, maths)
        return ratio * maths.number(self.splitter_polarisation_ratio)

    # Checks of the records

    def doubt_double_clicks(self, role: str, *, doubles: int, crosses: int, clicks: int) -> Iterator[Doubt]:
        """Photons that fire both detectors of one arm fire both arms at other times, whatever the source and
        whatever Eve does. Unlike `cross_clicks_due`, this needs no count of the silent rounds."""
        rho, splitter = self.efficiency_ratio(FLOATS), self.splitter_of(role)
        each_cross = sum(receivers.one_arm_over_both(rho, share) for share in (splitter, 1 - splitter))
        dark = 2 * (self.dark_count_probability or 0) * clicks
        if TAILS.mean_below(doubles, clicks) - dark > each_cross * TAILS.mean_above(crosses, clicks):
            yield Doubt(
                f"cross clicks have been dropped, or marked as double: {role.title()}'s records show "
                f"{crosses:,} rounds with a click in both bases, too few for their {doubles:,} double clicks "
                f"at a splitter of {splitter:g}. Without them, an eavesdropper who resends bright light goes "
                "unseen. Mark a round as cross if both bases clicked, and as double only if one did"
            )

    def dark_excess(self, rounds: int) -> float:
        """The detectors' dark counts need not be equal: one may have the stated most, and the other none."""
        return (self.dark_count_probability or 0) * rounds

    def doubt_clicks(self, role: str, clicks: Clicks) -> Iterator[Doubt]:
        yield from super().doubt_clicks(role, clicks)
        rounds: float = clicks.span
        if clicks.key + clicks.test + clicks.cross > _DENSE * rounds:
            rounds = self.pulses or math.inf
        # Cross clicks that were given one basis also shift the bases, so that cause is named first.
        yield from self._doubt_crosses(role, clicks.cross, self.cross_clicks_due(clicks, rounds))
        yield from self._doubt_splitter(role, clicks, rounds if rounds < math.inf else clicks.span)

    def cross_clicks_due(self, clicks: Clicks, rounds: float) -> float:
        """How many an honest link gives at least.

        Poissonian light and dark counts make the two arms click independently. Intensities that vary, and
        rounds in which the receiver is off, only make them click together more often.
        """
        return clicks.key * clicks.test / rounds

    def _doubt_crosses(self, role: str, seen: int, due: float) -> Iterator[Doubt]:
        if not (
            TAILS.mean_above(seen, math.ceil(due) + seen) < due / 2 if seen else due >= _MISSING_CROSS_CLICKS
        ):
            return
        remedy = "Record every detector that fires in a round, and mark those rounds as cross"
        if self.FEW_CROSS_CLICKS:
            remedy += ". If you do, and your source emits one pair at a time"
        yield Doubt(
            f"cross clicks have been dropped: {role.title()}'s records show {seen:,} rounds with a click "
            f"in both "
            f"bases, where about {due:,.0f} or more are due. Without them, an eavesdropper who resends "
            f"bright "
            f"light goes unseen. {remedy}",
            wire.FAULT_CROSS_CLICKS,
            self.FEW_CROSS_CLICKS,
        )

    def _doubt_splitter(self, role: str, clicks: Clicks, rounds: float) -> Iterator[Doubt]:
        """An arm's photons lie between its own clicks less the dark counts, and those with the cross
        clicks."""
        total, splitter = clicks.key + clicks.test + clicks.cross, self.splitter_of(role)
        dark = TAILS.count_above(2 * (self.dark_count_probability or 0) * rounds, 2 * rounds)
        allowed = ROUNDING / self.efficiency_ratio(FLOATS)
        arms = (clicks.key, splitter), (clicks.test, 1 - splitter)
        least = max((TAILS.mean_below(count, total) - dark) / share for count, share in arms)
        most = min(TAILS.mean_above(count + clicks.cross, total) / share for count, share in arms)
        if least > allowed * most:
            yield Doubt(
                f"{role.title()}'s bases contradict the splitter: "
                f"{clicks.key / (clicks.key + clicks.test):.1%} "
                f"of the clicks are in the key basis, which a splitter of {splitter:g} cannot give within a "
                f"detector_mismatch of {self.detector_mismatch:g}. Check key_basis, and measure the "
                f"splitter and "
                "the detectors with your own light; never fit them to a block, which an eavesdropper can "
                "shape",
                wire.FAULT_SPLITTER,
            )

    def doubt_pairing(self, pairing: Pairing) -> Iterator[Doubt]:
        """Cross clicks count only in the rounds that Alice has a record of."""
        yield from super().doubt_pairing(pairing)
        due = pairing.crosses * sum(map(sum, pairing.paired)) / pairing.detections
        paired = sum(map(sum, pairing.paired_crosses))
        if pairing.crosses and TAILS.mean_above(paired, pairing.crosses) < due / 2:
            remedy = "Keep those rounds in her records too"
            if self.FEW_CROSS_CLICKS:
                remedy += ". If you do, and they come from bursts of stray light at Bob"
            yield Doubt(
                f"cross clicks have been dropped: Alice has a record of only {paired:,} of the "
                f"{pairing.crosses:,} rounds in which Bob had a click in both bases. {remedy}",
                wire.FAULT_CROSS_CLICKS,
                self.FEW_CROSS_CLICKS,
            )

    def taken_on_trust(self, pairing: Pairing) -> list[str]:
        """The bound counts each receiver's cross clicks, but only in the other side's key rounds."""
        counted = sum(pairing.paired_crosses[self.key_basis]) and (self.prepared or pairing.alice_crosses)
        return [*super().taken_on_trust(pairing), *[CROSS_CLICKS_KEPT] * (not counted)]

    def double_clicks_due(self, unsifted: int, gain: float) -> float:
        """Only the light in one arm makes a double click."""
        weakest_arm = min(
            min(self.splitter_of(role), 1 - self.splitter_of(role)) for role in ("alice", "bob")
        )
        return super().double_clicks_due(unsifted, gain * weakest_arm)

    # Advice

    def without_imperfections(self, counts: Counts) -> dict[str, tuple[Self, Counts]]:
        others = super().without_imperfections(counts)
        if self.splitter_polarisation_ratio < 1:
            others["polarising splitter"] = self.altered(splitter_polarisation_ratio=1.0), counts
        no_crosses = replace(counts, cross=(0,) * self.levels, alice_cross=())
        return others | {
            "cross clicks": (self, no_crosses),
            "dark counts": (self.altered(dark_count_probability=0.0), counts),
        }


def check_share(name: str, value: float | None, meaning: str) -> None:
    if value is None:
        raise InputError(f"a passive receiver needs {name}: {meaning}")
    if not 0 < value < 1:
        raise InputError(f"{name} is {meaning}. It lies between 0 and 1, and is not {value:g}")
