"""Records that contradict the source claimed for them, by the counts that submission and sifting give.

The `check_` functions refuse records that cannot be run at all. The others yield doubts.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import INTENSITY
from qrecon_common.security.bounds.bound import Counts
from qrecon_common.security.bounds.statistics import DEVIATIONS, TAILS, correlation
from qrecon_common.security.doubts import Doubt
from qrecon_common.security.source import RANDOM_DOUBLE_CLICKS, SIFTED_BEFOREHAND, Source
from qrecon_common.sifting.planes import count
from qrecon_common.sifting.rounds import Rounds, by_setting
from qrecon_common.v1 import peer_pb2 as wire

#: Rounds by basis, intensity level and bit.
Tally = NDArray[np.int64]
#: Fair bits are all alike in so many rounds with a chance of 2^-40.
_ALL_ALIKE = 41
#: Probabilities are often given to two or three digits.
_ROUNDING = 0.005
#: Choices that must be independent are not, above this correlation. Several photons on unequal detectors
#: tie a detection to both bases, but by less.
_DEPENDENT = 0.05
#: Where so many double clicks are expected, none comes with a chance of 1.4e-11.
_MISSING_DOUBLE_CLICKS = 25
#: With so many rows for each of Bob's detections, Alice's records are of the pulses that she sent.
_ROWS_PER_DETECTION = 10


def check_tally(source: Source, tally: Tally, *, sender: bool) -> None:
    """Refuse records that lack a basis, a state or an intensity. A `sender` prepared the states."""
    for basis, role in ((source.key_basis, "key"), (1 - source.key_basis, "test")):
        zeros, ones = tally[basis].sum(axis=0)
        if not zeros + ones:
            raise InputError(
                f"basis {basis}, the {role} basis, is missing from the records; the bound needs both bases"
            )
        if (sender or not source.prepared) and not (zeros and ones) and zeros + ones >= _ALL_ALIKE:
            raise InputError(
                f"the {role} basis has one state only, but the bound needs all four states; three-state "
                "BB84 needs another proof, whose bound --min-entropy takes with a sifted key"
            )
    if not sender:
        return
    for level, rounds in enumerate(tally.sum(axis=(0, 2))):
        if level >= source.levels and rounds:
            raise InputError(
                f"the records use intensity level {level}, counting from 0, but the source has "
                f"{source.levels} {'intensities' if source.levels > 1 else 'intensity'}"
            )
        if level < source.levels and not rounds:
            raise InputError(
                f"the records never use the source's intensity {source.intensities[level]:g}; "
                "check their intensity column and source.toml. If it is so faint that Bob detected none, "
                "give Alice's undetected rounds too, or use a longer block"
            )


def check_no_decoys(source: Source, codes: Bytes) -> None:
    """For a side that only detects. Its intensities are not used, but they give away a pulsed laser."""
    if source.levels == 1 and (codes & 3 * INTENSITY).any():
        raise InputError(
            f"the records hold several intensities, which a {source.protocol} source does not have; "
            'laser pulses with decoy states need protocol = "decoy-bb84"'
        )


def paired_rounds(source: Source, rounds: Rounds) -> Iterator[Doubt]:
    """What the announced bases and intensities show, of the rounds that both sides hold."""
    held, sifted = (_by_setting(mask, rounds) for mask in (rounds.held, rounds.sifted))
    same, different = sifted.sum(axis=1), (held - sifted).sum(axis=1)
    if abs(correlation([[same[0], different[0]], [different[1], same[1]]])) > _DEPENDENT:
        if different.any():
            yield Doubt(
                f"Bob's bases depend on Alice's: they agree in {same.sum() / held.sum():.0%} of the rounds, "
                "which independent choices would not give. Each side needs its own true random source, and "
                "the records must keep the rounds in which the bases differ",
                wire.FAULT_BASES,
            )
        else:
            yield Doubt(
                "the two sides' bases agree in every round: either one file was given for both sides, or "
                "Bob's bases copy Alice's. Give each side's own records, with independent bases. If you "
                "have removed the rounds in which the bases differ",
                wire.FAULT_BASES,
                SIFTED_BEFOREHAND,
            )
    if abs(correlation([[each[0], each[1:].sum()] for each in held])) > _DEPENDENT:
        yield Doubt(
            "Alice's intensities depend on her bases, but the bound needs the same probabilities in both. "
            "Choose them independently",
            wire.FAULT_INTENSITIES,
        )
    if source.levels == 3:
        yield from _decoy_yields(source, held.sum(axis=0).tolist())


def _by_setting(mask: Bytes, rounds: Rounds) -> Tally:
    return np.reshape([count(plane) for plane in by_setting(mask, *rounds.settings).values()], (2, -1))


def announced_errors(source: Source, counts: Counts, by_level: Sequence[tuple[int, int]]) -> Iterator[Doubt]:
    """What the published bits show. `by_level` holds the errors and the bits at each intensity."""
    if SIFTED_BEFOREHAND in source.assume and not any(errors for errors, _ in by_level):
        yield Doubt(
            "the two sides agree in every basis and in every published bit, so one file seems to have been "
            "given for both. Give each side's own records",
            wire.FAULT_BASES,
        )
    if source.levels == 2:
        detections = [sum(level) for level in zip(counts.key, counts.test, counts.sample, strict=True)]
        yield from _decoy_yields(source, detections, by_level[1])


def _decoy_yields(
    source: Source, detections: Sequence[int], weak_errors: tuple[int, int] = (0, 0)
) -> Iterator[Doubt]:
    """Whether the second intensity is detected more often than any loss and any dark counts allow.

    A transmittance t detects a pulse of mean m with the chance Q(m) = 1 - (1 - Y) exp(-t m), where Y is that
    of a dark count. Q bends most at t = 1, which limits Q(m2) given Q(m1) and Q(m3). With one decoy, m3 is
    0, and Y is bounded by `weak_errors`: the errors and the announced bits at the second intensity.
    """
    strong, weak, faint = (*source.intensities, 0.0)[:3]
    total, chances = sum(detections), source.probabilities
    if not total:
        return

    def most(level: int) -> float:
        return float(TAILS.mean_above(detections[level], total)) / chances[level]

    if source.levels == 3:
        background = most(2)
    else:
        errors, bits = weak_errors
        # Half of the dark counts are errors, or a quarter in the rounds that also have a photon.
        background = most(1) * TAILS.mean_above(errors, bits) / max(bits, 1) * 4 / (1 + math.exp(-weak))
        background = background if bits else math.inf
    bend = math.expm1(faint - weak) / math.expm1(faint - strong)
    allowed = (bend * most(0) + (1 - bend) * background) * (1 + 2 * _ROUNDING)
    if TAILS.mean_below(detections[1], total) / chances[1] > allowed:
        yield Doubt(
            f"the pulses of intensity {weak:g} are detected more often than any lossy channel allows, so the "
            "source's probabilities or intensities are not those that were sent, or the records' levels are "
            f"in another order. Correct source.toml. They make up {detections[1] / total:.1%} of the "
            f"detections, and could make up {allowed * chances[1] / total:.1%} at most",
            wire.FAULT_INTENSITIES,
        )


def pulses_sent(
    source: Source, rows: Sequence[int], detected: Sequence[int], detections: int
) -> Iterator[Doubt]:
    """If Alice's records hold every pulse, whether their intensities have the stated probabilities.

    `rows` counts her records by level, and `detected` some of those that Bob detected. Her records are of
    pulses, not of detections, if the weaker intensity is far commoner among them than among the detected.
    """
    total = sum(rows)
    if source.levels == 1 or total <= detections:
        return
    halfway = (1 + source.intensities[1] / source.intensities[0]) / 2
    both = detected[0] + detected[1]
    weak = TAILS.mean_above(detected[1], both) if both else 0
    thinned = weak * rows[0] < halfway * rows[1] * (both - weak) and total > 1.1 * detections
    if not thinned and total < _ROWS_PER_DETECTION * detections:
        return
    for intensity, claimed, sent in zip(source.intensities, source.probabilities, rows, strict=False):
        if abs(sent / total - claimed) > _ROUNDING * claimed + DEVIATIONS * math.sqrt(claimed / total):
            yield Doubt(
                f"{sent / total:.2%} of Alice's pulses have the intensity {intensity:g}, but the source "
                f"gives it a probability of {claimed:.2%}. Correct the probabilities in source.toml",
                wire.FAULT_INTENSITIES,
            )
            return


def missing_double_clicks(source: Source, name: str, rounds: Rounds, gain: float) -> Iterator[Doubt]:
    """For a side that marks its clicks and shows no double one. It detected a share `gain` of the rounds.

    Where the bases differ, photons divide evenly between two detectors. Poissonian light then makes a quarter
    of `gain` of the detections double clicks, and so do dark counts. Single photons need make none.
    """
    expected = count(rounds.held & ~rounds.sifted) * gain / 4 * (1 - source.detector_mismatch**2)
    if source.protocol != "bb84" and expected >= _MISSING_DOUBLE_CLICKS:
        yield Doubt(
            f"{name}'s records mark the clicks and show no double one, where about {expected:,.0f} are due. "
            "Dropping them hides an eavesdropper who resends bright light, so keep them, marked as double. "
            "If your own software already gave each a random bit",
            wire.FAULT_DOUBLE_CLICKS,
            RANDOM_DOUBLE_CLICKS,
        )
