"""What every security model has. The defaults suit a link on which Alice prepares and Bob measures."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import Field, dataclass, fields
from decimal import ROUND_HALF_EVEN, Context, localcontext
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.errors import InputError
from qrecon_common.security.bounds.counts import Clicks, Counts, Estimate, Pairing
from qrecon_common.security.bounds.statistics import correlation
from qrecon_common.security.bounds.tails import DECIMALS, FLOATS, Arithmetic, Number, Tails
from qrecon_common.security.doubts import Doubt
from qrecon_common.security.settings import choose, convert
from qrecon_common.v1 import peer_pb2 as wire

RANDOM_DOUBLE_CLICKS, SIFTED_BEFOREHAND = "random-double-clicks", "sifted-beforehand"
NO_DETECTOR_MEMORY = "no-detector-memory"
#: The feature of the peer protocol that brings passive receivers, and the bounds of bounds/receivers.py.
RECEIVERS = "receivers"
_DECIMAL_CONTEXT = Context(
    prec=38, rounding=ROUND_HALF_EVEN, Emin=-999_999, Emax=999_999, clamp=0, flags=[], traps=[]
)
#: No detector_mismatch leaves a key if two outcomes differ by this share of their sum.
_DEAD_DETECTOR = 0.9
#: Neighbouring settings are taken to follow a schedule above this correlation. Drift stays far below it.
_SCHEDULED = 0.1


class Shortfall(NamedTuple):
    """Why a block left no secret key."""

    #: The report's `limited_by`, such as "errors" or "block size".
    cause: str
    text: str
    #: The sifted detections that would give a key, or None if no length is known to do.
    detections_needed: int | None = None


@dataclass(frozen=True, kw_only=True)
class Model:
    """Its fields are the settings of source.toml, which docs/sources.md explains. A model may add more."""

    #: The settings by which a source.toml picks this model. They include `protocol`.
    CHOSEN_BY: ClassVar[Mapping[str, str]]
    #: The feature of the peer protocol that both nodes need for this model. A new model names a new one.
    FEATURE: ClassVar[str] = "records"
    #: What `assume` may name, and what each name takes on trust.
    ASSUMPTIONS: ClassVar[Mapping[str, str]] = {
        RANDOM_DOUBLE_CLICKS: "every double click was kept, and given a random bit",
        SIFTED_BEFOREHAND: "the bases were independent, and were compared over an authenticated channel only "
        "after Bob had named his detections",
        NO_DETECTOR_MEMORY: "the bound treats the detectors as having no dead time and no afterpulses. It "
        "does not hold against an eavesdropper who sends extra light to use them. Such an attack can reveal "
        "the whole key without causing errors",
    }
    #: The assumption under which a key may have uneven bits. Empty where no cause of that is innocent.
    UNEVEN_BITS: ClassVar[str] = ""
    #: Whether Alice prepares her states, as against measuring half of a pair.
    prepared: ClassVar[bool] = True
    #: Whether a beam splitter chooses the basis. Sifting then announces the clicks in both bases.
    passive: ClassVar[bool] = False

    protocol: str = ""
    detector_mismatch: float = cast(float, None)
    key_basis: int = 0
    dark_count_probability: float | None = None
    epsilon: float = 1e-10
    pulses: int | None = None
    inequalities: str = "tight"
    detectors_swapped: bool = False
    assume: tuple[str, ...] = ()
    simulated: bool = False
    receiver: str = "active"
    hold_off_rounds: int | None = None

    # The settings

    def __post_init__(self) -> None:
        if self.detector_mismatch is None:
            raise InputError(
                "detector_mismatch is missing, and no default is safe: state how far a detector's efficiency "
                "may lie from the nominal one, such as 0.01 for 1%, or 0 to claim equal detectors"
            )
        for each in self.settings():
            object.__setattr__(self, each.name, convert(each.name, getattr(self, each.name), each.type))
        self.check_settings()

    def check_settings(self) -> None:
        """Raise InputError for a value out of range. Each field already has its declared type."""
        mismatch, dark = self.detector_mismatch, self.dark_count_probability
        choose("inequalities", self.inequalities, ("tight", "published"))
        for name in self.assume:
            if name not in self.ASSUMPTIONS:
                listed = " or ".join(f'"{each}"' for each in self.ASSUMPTIONS)
                raise InputError(f"{name!r:.60} cannot be assumed under {self.title()}; use {listed}")
        if self.key_basis not in (0, 1):
            raise InputError(f"key_basis must be 0 or 1, not {self.key_basis}")
        if not 0 < self.epsilon < 1:
            raise InputError(f"epsilon must lie between 0 and 1, such as 1e-10, not {self.epsilon}")
        if self.pulses is not None and not 1 <= self.pulses < 2**63:
            raise InputError(f"pulses must be from 1 to below 2^63, not {self.pulses}")
        if self.hold_off_rounds is not None and not 1 <= self.hold_off_rounds < 2**53:
            raise InputError(
                "hold_off_rounds is the number of rounds, 1 or more, for which a click switches all "
                "detectors "
                f"off, not {self.hold_off_rounds}; leave it out if the hardware has no such hold-off"
            )
        if not 0 <= mismatch < 1:
            raise InputError(
                f"detector_mismatch must be a fraction from 0 to below 1, such as 0.01 for 1%, not {mismatch}"
            )
        if dark is not None and not 0 <= dark < 0.5:
            raise InputError(
                "dark_count_probability is a probability per detector and pulse, from 0 to below 0.5, "
                f"such as 6e-7, not {dark}; divide a rate in hertz by the pulse rate"
            )

    @classmethod
    def settings(cls) -> list[Field[Any]]:
        return [each for each in fields(cls) if not each.name.startswith("_")]

    def altered(self, **changes: Any) -> Self:
        """A copy that is not checked, such as one with ideal devices, for advice."""
        other = copy(self)
        vars(other).update(changes)
        return other

    def agreed(self, features: Collection[str]) -> Self:
        """The model as it applies to a block for which the two nodes share these features."""
        return self

    @classmethod
    def title(cls) -> str:
        """How a message names this model."""
        return " with ".join(f'{name} = "{value}"' for name, value in cls.CHOSEN_BY.items())

    @property
    def levels(self) -> int:
        """How many intensities Alice sends."""
        return 1

    def sends(self, role: str) -> bool:
        """Whether this party chooses its bits and sends them. Otherwise it detects."""
        return role == "alice" and self.prepared

    # The bound

    @property
    def own_proof(self) -> bool:
        """Whether the bound rests on this project's own argument, and not on a published one."""
        return True

    def sample_size(self, key_basis_detections: int) -> int:
        """How many of the key basis's bits the bound needs published, besides the whole test basis."""
        return 0

    def single_photons(self, counts: Counts, tails: Tails) -> tuple[Number, Number, Number]:
        """Lower bounds on the single-photon detections in the key basis and in the test basis, and an upper
        bound on the single-photon errors in the test basis.

        This is the part of the bound that depends on the light source. By default every detection counts.
        """
        number = tails.maths.number
        return number(sum(counts.key)), number(sum(counts.test)), number(sum(counts.test_errors))

    def source_shares(self) -> dict[str, int]:
        """For the published proof: the shares of epsilon that `single_photons` spends, by the report's
        names."""
        return {}

    def bound(self, counts: Counts, maths: Arithmetic) -> Estimate:
        """The min-entropy of Alice's key bits, smoothed by epsilon / 4. Use no arithmetic but `maths`."""
        raise NotImplementedError

    def estimate(self, counts: Counts) -> Estimate:
        """The bound that sizes a key. It is computed in decimals, so that every platform agrees."""
        with localcontext(_DECIMAL_CONTEXT):
            return self.bound(counts, DECIMALS)

    def forecast(self, counts: Counts) -> Estimate:
        """The bound in floats, for planning: faster, and the counts may be means. Never size a key by it."""
        return self.bound(counts, FLOATS)

    # Checks of the records. Those that hold under every model are in security/screening.

    @property
    def counts_pulses(self) -> bool:
        """Whether the bound depends on `pulses`, which must then be stated."""
        return False

    def check_span(self, rounds: int) -> None:
        """Raise InputError if one side's records cannot span so many rounds."""
        if self.counts_pulses and rounds > (self.pulses or 0):
            raise InputError(
                f"the records span {rounds:,} rounds, but the source states only {self.pulses:,} pulses; "
                "pulses counts all that Alice sent for the block"
            )

    def check_levels(self, rounds_by_level: Sequence[int]) -> None:
        """Raise InputError if Alice's records cannot have these intensities."""
        for level, rounds in enumerate(rounds_by_level):
            if level >= self.levels and rounds:
                raise InputError(
                    f"the records use intensity level {level}, counting from 0, but the source has "
                    f"{self.levels} {'intensities' if self.levels > 1 else 'intensity'}"
                )

    def doubt_double_clicks(self, role: str, *, doubles: int, crosses: int, clicks: int) -> Iterable[Doubt]:
        """At submission, while the double clicks among a party's `clicks` still have their marks."""
        return ()

    def doubt_pulses(self, rows: Sequence[int], detected: Sequence[int], detections: int) -> Iterable[Doubt]:
        """From Alice's `rows` by level, the levels of the first that Bob `detected`, and his `detections`."""
        return ()

    def doubt_clicks(self, role: str, clicks: Clicks) -> Iterator[Doubt]:
        """From the own records of a party that detects."""
        if self.hold_off_rounds and clicks.closest <= self.hold_off_rounds:
            yield Doubt(
                f"{role.title()}'s records hold two clicks {clicks.closest:,} rounds apart, but "
                f"hold_off_rounds "
                f"says that a click switches all detectors off for {self.hold_off_rounds:,}. Give the "
                f"records "
                "an index that counts all rounds, and state the hardware's own hold-off. Dropping the close "
                "clicks in software does not make the key secret",
                wire.FAULT_HOLD_OFF,
            )

    def doubt_pairing(self, pairing: Pairing) -> Iterator[Doubt]:
        """From what sifting has announced, before any bit is published."""
        yield from ()

    def taken_on_trust(self, pairing: Pairing) -> list[str]:
        """The assumptions that a block's report lists."""
        return list(self.assume)

    def doubt_counts(self, counts: Counts) -> Iterable[Doubt]:
        """From the sifted counts and the published errors."""
        return ()

    @property
    def outcome_unevenness(self) -> float:
        """By what share of their sum unequal detectors can make a receiver's two outcomes differ."""
        return self.detector_mismatch

    def doubt_outcomes(self, seen: str, unevenness: float) -> Doubt:
        """A receiver's two outcomes differ by the share `unevenness` of their sum, as `seen` says in
        words."""
        if unevenness > _DEAD_DETECTOR:
            return Doubt(f"one of Bob's detectors is dead: {seen}. Repair it")
        return Doubt(
            f"the detectors are uneven: {seen}. Balance them, or state their measured mismatch; "
            f"these records need {math.ceil(100 * unevenness) / 100:g} or more. A short loop in Alice's "
            "pattern generator looks the same, so rule that out first"
        )

    def dark_excess(self, rounds: int) -> float:
        """The dark counts by which one detector may outnumber its partner, beyond the mismatch."""
        return 0.0

    @property
    def key_bias(self) -> float:
        """How far unequal detectors can move the share of ones in the key from a half."""
        return self.detector_mismatch / 2

    def follows_schedule(self, neighbours: NDArray[np.int64], *, sender: bool) -> bool:
        """From 2 x 2 tables of one setting by that of the row before, on the last two axes of `neighbours`.

        Its first axis is for all rows, then for rows of consecutive rounds. Its second is for rows with equal
        bits, then with different ones. Under loss, most of a receiver's clicks in consecutive rounds are
        afterpulses. One comes from the same detector as the click before it, so only different bits count.
        """
        return max(map(correlation, neighbours.sum(axis=1) if sender else neighbours[:, 1])) > _SCHEDULED

    def double_clicks_due(self, unsifted: int, gain: float) -> float:
        """How many a receiver must expect at least, if it detected the share `gain` of all rounds.

        In the `unsifted` detections the bases differ, so photons divide evenly between two detectors.
        Poissonian light then makes a share gain / 4 of them double clicks, and so do dark counts.
        """
        return unsifted * gain / 4 * (1 - self.detector_mismatch**2)

    # Advice, for the report. security/shortfall.py asks for it.

    def without_imperfections(self, counts: Counts) -> dict[str, tuple[Self, Counts]]:
        """For each imperfection that the bound charges for, the settings and the counts without it."""
        if not self.detector_mismatch:
            return {}
        return {"detector mismatch": (self.altered(detector_mismatch=0.0), counts)}

    def contradiction(self, counts: Counts) -> Shortfall | None:
        """Counts that the settings rule out, and for which the bound is therefore 0."""
        return None

    def lengthened(self, factor: float) -> Self:
        """The settings for a block that is so many times as long."""
        return self.altered(pulses=math.ceil(self.pulses * factor)) if self.pulses else self

    @property
    def rarest_share(self) -> float:
        """The share of a lossy link's detections that falls in the smallest count that the bound rests on."""
        return 1.0

    def lost_photons(
        self, long_counts: Counts, some_length_would: Callable[[Self], bool]
    ) -> Shortfall | None:
        """Whether multi-photon pulses take the key of a block of any length, such as that of `long_counts`.

        `some_length_would` tells whether a long enough block would give a key under other settings.
        """
        return None
