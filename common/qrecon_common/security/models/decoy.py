"""BB84 with weak laser pulses, and one or two decoy intensities that bound how many were single photons."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest
from typing import ClassVar, Self

from qrecon_common.base.errors import InputError
from qrecon_common.security.bounds.counts import Counts, Estimate, Pairing
from qrecon_common.security.bounds.decoy import Decoys
from qrecon_common.security.bounds.decoy_range import RangedDecoys
from qrecon_common.security.bounds.statistics import DEVIATIONS, TAILS
from qrecon_common.security.bounds.tails import Number, Tails
from qrecon_common.security.doubts import Doubt
from qrecon_common.security.models.active_receiver import ActiveReceiver
from qrecon_common.security.models.base import Model, Shortfall
from qrecon_common.v1 import peer_pb2 as wire

_MAX_INTENSITY = 10  # photons a pulse; one pulse in 2,000 then holds a single photon
#: Probabilities are often given to two or three digits, such as thirds as 0.333.
_ROUNDING = 0.005
_MAX_SAMPLE = 2**18
#: With so many rows for each of Bob's detections, Alice's records are of the pulses that she sent.
_ROWS_PER_DETECTION = 10
#: Photon splitting is named as a cause below this part of the single-photon share that loss alone leaves.
_COLLAPSE = 0.5


@dataclass(frozen=True, kw_only=True)
class DecoyPulses(Model):
    """The light source's part, for any receiver."""

    intensities: tuple[float, ...] = ()
    probabilities: tuple[float, ...] = ()
    intensity_tolerance: float = 0.0

    def check_settings(self) -> None:
        super().check_settings()
        means, shares = list(self.intensities), list(self.probabilities)
        if len(means) not in (2, 3):
            raise InputError(
                f'"decoy-bb84" needs two or three intensities, such as [0.5, 0.2, 0.0002], not {len(means)}'
            )
        if not all(0 <= mean <= _MAX_INTENSITY for mean in means):
            raise InputError(f"intensities are mean photon numbers from 0 to {_MAX_INTENSITY}, not {means}")
        if any(stronger <= weaker for stronger, weaker in pairwise(means)):
            raise InputError(f"intensities must differ and run from the strongest down, not {means}")
        if means[1] == 0:
            raise InputError("the weaker of two intensities must be above 0: vacuum bounds no single photons")
        if len(means) == 3 and means[0] <= means[1] + means[2]:
            raise InputError(
                f"the first of the intensities must exceed the sum of the other two, not {means}"
            )
        if len(shares) != len(means):
            raise InputError(
                f"probabilities must say how often each of the {len(means)} intensities is sent, "
                f"but has {len(shares)} entries"
            )
        if not all(0 < share < 1 for share in shares) or abs(math.fsum(shares) - 1) > _ROUNDING:
            raise InputError(f"probabilities must each be above 0 and add up to 1, not {shares}")
        if self.intensity_tolerance:
            self._check_tolerance(self.intensity_tolerance)

    def _check_tolerance(self, tolerance: float) -> None:
        if not 0 < tolerance < 1:
            raise InputError(
                f"intensity_tolerance is a fraction below 1, such as 0.03 for 3%, not {tolerance}"
            )
        if self.inequalities != "tight":
            raise InputError("no published bound covers an intensity_tolerance; leave out inequalities")
        if self.intensities[0] * (1 + tolerance) > 1:
            raise InputError(
                "with an intensity_tolerance, the strongest intensity must stay at 1 photon or below, and it "
                f"may reach {self.intensities[0] * (1 + tolerance):.3g}"
            )
        for stronger, weaker in pairwise(self.intensities):
            if stronger * (1 - tolerance) <= weaker * (1 + tolerance):
                raise InputError(
                    f"within an intensity_tolerance of {tolerance:g}, the intensities {stronger:g} and "
                    f"{weaker:g} could be equal; set them further apart"
                )

    @property
    def levels(self) -> int:
        return len(self.intensities)

    # The bound

    def sample_size(self, key_basis_detections: int) -> int:
        """One decoy bounds the key basis's empty pulses by its errors, which a sample must show.

        A sample of k among n costs k / n of the key, and its margin about 9 / sqrt(k) at 1% errors and the
        usual intensities. The sum is least near k = 3 n^(2/3).
        """
        if self.levels != 2:
            return 0
        detections = int(key_basis_detections)
        best = bisect_right(range(_MAX_SAMPLE + 1), 27 * detections**2, key=lambda size: size**3) - 1
        return min(best, detections // 8)

    def source_shares(self) -> dict[str, int]:
        """The proof allows 18 one-sided tails, each at half a share."""
        return {"decoy": 9}

    def single_photons(self, counts: Counts, tails: Tails) -> tuple[Number, Number, Number]:
        maths = tails.maths
        if not self.own_proof:
            tails = replace(tails, exponent=tails.exponent + maths.ln(maths.number(2)))
        key, test, errors = (
            [*map(maths.number, each)] for each in (counts.key, counts.test, counts.test_errors)
        )
        decoys = (
            self.ranged_decoys(tails)
            if self.own_proof
            else Decoys(self.intensities, self.probabilities, tails)
        )
        return (
            decoys.single_photons(key, self._key_errors(counts, tails)),
            decoys.single_photons(test, errors),
            decoys.single_photon_part(errors),
        )

    def ranged_decoys(self, tails: Tails) -> RangedDecoys:
        return RangedDecoys(self.intensities, self.probabilities, self.intensity_tolerance, tails)

    def _key_errors(self, counts: Counts, tails: Tails) -> list[Number]:
        """Upper bounds on the key's errors at each intensity, from the sample. Without one, all its bits."""
        nothing = (0,) * self.levels
        columns = counts.key, counts.sample or nothing, counts.sample_errors or nothing
        return [
            kept * min(tails.unseen_rate_above(wrong, seen, kept), 1) if kept and seen else kept
            for kept, seen, wrong in zip(*(map(tails.maths.number, each) for each in columns), strict=True)
        ]

    def estimate(self, counts: Counts) -> Estimate:
        found = super().estimate(counts)
        return replace(found, min_entropy_bits=0) if _exceeds_detections(found, counts) else found

    # Checks of the records

    def check_levels(self, rounds_by_level: Sequence[int]) -> None:
        super().check_levels(rounds_by_level)
        for intensity, rounds in zip(self.intensities, rounds_by_level, strict=False):
            if not rounds:
                raise InputError(
                    f"the records never use the source's intensity {intensity:g}; "
                    "check their intensity column and source.toml. If it is so faint that Bob detected none, "
                    "give Alice's undetected rounds too, or use a longer block"
                )

    def doubt_pulses(self, rows: Sequence[int], detected: Sequence[int], detections: int) -> Iterator[Doubt]:
        """If Alice's records hold every pulse, whether their intensities have the stated probabilities.

        `rows` counts her records by level, and `detected` some of those that Bob detected. Her records are of
        pulses, not of detections, if the weaker intensity is far commoner among them than among the detected.
        """
        total = sum(rows)
        if total <= detections:
            return
        halfway = (1 + self.intensities[1] / self.intensities[0]) / 2
        both = detected[0] + detected[1]
        weak = TAILS.mean_above(detected[1], both) if both else 0
        thinned = weak * rows[0] < halfway * rows[1] * (both - weak) and total > 1.1 * detections
        if not thinned and total < _ROWS_PER_DETECTION * detections:
            return
        for intensity, claimed, sent in zip(self.intensities, self.probabilities, rows, strict=False):
            if abs(sent / total - claimed) > _ROUNDING * claimed + DEVIATIONS * math.sqrt(claimed / total):
                yield Doubt(
                    f"{sent / total:.2%} of Alice's pulses have the intensity {intensity:g}, but the source "
                    f"gives it a probability of {claimed:.2%}. Correct the probabilities in source.toml",
                    wire.FAULT_INTENSITIES,
                )
                return

    def doubt_pairing(self, pairing: Pairing) -> Iterator[Doubt]:
        yield from super().doubt_pairing(pairing)
        if self.levels == 3:
            yield from self._doubt_yields([sum(level) for level in zip(*pairing.paired, strict=True)])

    def doubt_counts(self, counts: Counts) -> Iterator[Doubt]:
        if self.levels == 2:
            detections = [
                *map(sum, zip_longest(counts.key, counts.test, counts.sample, counts.cross, fillvalue=0))
            ]
            yield from self._doubt_yields(detections, counts.published[1])

    def _doubt_yields(
        self, detections: Sequence[int], weak_errors: tuple[int, int] = (0, 0)
    ) -> Iterator[Doubt]:
        """Whether the second intensity is detected more often than any loss and any dark counts allow.

        A transmittance t detects a pulse of mean m with the chance Q(m) = 1 - (1 - Y) exp(-t m), where Y is
        that of a dark count. Q bends most at t = 1, which limits Q(m2) given Q(m1) and Q(m3). With one decoy,
        m3 is 0, and Y is bounded by `weak_errors`: the errors and the announced bits at the second intensity.
        """
        strong, weak, faint = (*self.intensities, 0.0)[:3]
        total, chances = sum(detections), self.probabilities
        if not total:
            return

        def most(level: int) -> float:
            return float(TAILS.mean_above(detections[level], total)) / chances[level]

        if self.levels == 3:
            background = most(2)
        else:
            errors, bits = weak_errors
            # Half of the dark counts are errors, or a quarter in the rounds that also have a photon.
            background = most(1) * TAILS.mean_above(errors, bits) / max(bits, 1) * 4 / (1 + math.exp(-weak))
            background = background if bits else math.inf
        more, less = 1 + self.intensity_tolerance, 1 - self.intensity_tolerance
        bend = math.expm1(faint * less - weak * more) / math.expm1((faint - strong) * less)
        allowed = (bend * most(0) + (1 - bend) * background) * (1 + 2 * _ROUNDING)
        if TAILS.mean_below(detections[1], total) / chances[1] > allowed:
            yield Doubt(
                f"the pulses of intensity {weak:g} are detected more often than any lossy channel allows, "
                f"so the "
                "source's probabilities or intensities are not those that were sent, or the records' "
                "levels are "
                f"in another order. Correct source.toml. They make up {detections[1] / total:.1%} of the "
                f"detections, and could make up {allowed * chances[1] / total:.1%} at most",
                wire.FAULT_INTENSITIES,
            )

    # Advice

    def without_imperfections(self, counts: Counts) -> dict[str, tuple[Self, Counts]]:
        others = super().without_imperfections(counts)
        if self.intensity_tolerance:
            others["intensity tolerance"] = self.altered(intensity_tolerance=0.0), counts
        return others

    def contradiction(self, counts: Counts) -> Shortfall | None:
        if not _exceeds_detections(self.forecast(counts), counts):
            return None
        return Shortfall(
            "intensities",
            "the detections by intensity contradict the source: they imply more single photons than there "
            "are detections. Check the order of the records' intensity levels, and the source's intensities "
            "and probabilities",
        )

    @property
    def _photons(self) -> list[float]:
        """Each intensity's share of the photons sent, and so of the detections on a lossy link."""
        sent = [share * mean for share, mean in zip(self.probabilities, self.intensities, strict=True)]
        return [each / sum(sent) for each in sent]

    @property
    def rarest_share(self) -> float:
        return self._photons[1]

    def lost_photons(
        self, long_counts: Counts, some_length_would: Callable[[Self], bool]
    ) -> Shortfall | None:
        expected = sum(
            each * math.exp(-mean) for each, mean in zip(self._photons, self.intensities, strict=True)
        )
        share = self.forecast(long_counts).single_photon_key / sum(long_counts.key)
        if share >= _COLLAPSE * expected:
            return None
        return Shortfall(
            "single photons",
            f"the decoy counts prove only {share:.0%} of the detections to be single photons, where loss "
            f"alone would leave about {expected:.0%}. Photon-number splitting has this effect, and so do "
            "intensities or probabilities unlike the source's; a longer block would not help",
        )


@dataclass(frozen=True, kw_only=True)
class Decoy(DecoyPulses, ActiveReceiver):
    CHOSEN_BY: ClassVar = {"protocol": "decoy-bb84"}

    @property
    def own_proof(self) -> bool:
        return self.intensity_tolerance > 0 or super().own_proof


def _exceeds_detections(found: Estimate, counts: Counts) -> bool:
    """Whether a basis's lower bound on single photons reached all of its detections.

    The stated source all but never gives such counts, on any channel, so its bound says nothing of them.
    """
    bases = (counts.key, found.single_photon_key), (counts.test, found.single_photon_test)
    return any(0 < sum(detections) <= single for detections, single in bases)
