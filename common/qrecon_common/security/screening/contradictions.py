"""Records that contradict the source claimed for them, by the counts that submission and sifting give.

The `check_` functions refuse records that cannot be run at all. The others yield doubts. These hold under
every security model, and each also asks the model for its own.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import INTENSITY
from qrecon_common.security.bounds.counts import Counts, Pairing
from qrecon_common.security.bounds.statistics import correlation
from qrecon_common.security.doubts import Doubt
from qrecon_common.security.models.base import RANDOM_DOUBLE_CLICKS, SIFTED_BEFOREHAND, Model
from qrecon_common.sifting.planes import count
from qrecon_common.sifting.rounds import Rounds
from qrecon_common.v1 import peer_pb2 as wire

#: Rounds by basis, intensity level and bit.
Tally = NDArray[np.int64]
#: Fair bits are all alike in so many rounds with a chance of 2^-40.
_ALL_ALIKE = 41
#: Choices that must be independent are not, above this correlation. Several photons on unequal detectors
#: tie a detection to both bases, but by less.
_DEPENDENT = 0.05
#: Where so many double clicks are expected, none comes with a chance of 1.4e-11.
_MISSING_DOUBLE_CLICKS = 25


def check_tally(model: Model, tally: Tally, *, sender: bool) -> None:
    """Refuse records that lack a basis, a state or an intensity. A `sender` prepared the states."""
    for basis, role in ((model.key_basis, "key"), (1 - model.key_basis, "test")):
        zeros, ones = tally[basis].sum(axis=0)
        if not zeros + ones:
            raise InputError(
                f"basis {basis}, the {role} basis, is missing from the records; the bound needs both bases"
            )
        if (sender or not model.prepared) and not (zeros and ones) and zeros + ones >= _ALL_ALIKE:
            raise InputError(
                f"the {role} basis has one state only, but the bound needs all four states; three-state "
                "BB84 needs another proof, whose bound --min-entropy takes with a sifted key"
            )
    if sender:
        model.check_levels(tally.sum(axis=(0, 2)).tolist())


def check_no_decoys(model: Model, codes: Bytes) -> None:
    """For a side that only detects. Its intensities are not used, but they give away a pulsed laser."""
    if model.levels == 1 and (codes & 3 * INTENSITY).any():
        raise InputError(
            f"the records hold several intensities, which a {model.protocol} source does not have; "
            'laser pulses with decoy states need protocol = "decoy-bb84"'
        )


def paired_rounds(model: Model, rounds: Rounds, pairing: Pairing) -> Iterator[Doubt]:
    """What the announced bases and intensities show, of the rounds that both sides hold."""
    held, sifted = (np.array(rounds.counts(mask)) for mask in (rounds.uncrossed, rounds.sifted))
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
    yield from model.doubt_pairing(pairing)


def announced_errors(model: Model, counts: Counts) -> Iterator[Doubt]:
    """What the published bits show."""
    if SIFTED_BEFOREHAND in model.assume and not any(errors for errors, _ in counts.published):
        yield Doubt(
            "the two sides agree in every basis and in every published bit, so one file seems to have been "
            "given for both. Give each side's own records",
            wire.FAULT_BASES,
        )
    yield from model.doubt_counts(counts)


def missing_double_clicks(model: Model, name: str, rounds: Rounds, gain: float) -> Iterator[Doubt]:
    """For a side that marks its clicks and shows no double one. It detected a share `gain` of the rounds."""
    expected = model.double_clicks_due(count(rounds.uncrossed & ~rounds.sifted), gain)
    if expected >= _MISSING_DOUBLE_CLICKS:
        yield Doubt(
            f"{name}'s records mark the clicks and show no double one, where about {expected:,.0f} are due. "
            "Dropping them hides an eavesdropper who resends bright light, so keep them, marked as double. "
            "If your own software already gave each a random bit",
            wire.FAULT_DOUBLE_CLICKS,
            RANDOM_DOUBLE_CLICKS,
        )
