"""Records that contradict the source claimed for them."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qrecon_common.bits import Bytes
from qrecon_common.errors import InputError
from qrecon_common.finite_key.source import Source
from qrecon_common.records import INTENSITY

#: Rounds by basis, intensity level and bit.
Tally = NDArray[np.int64]
#: Fair bits are all alike in so many rounds with a chance of 2^-40.
_ALL_ALIKE = 41
#: Chance goes past so many standard deviations less than once in 10^11 blocks.
_DEVIATIONS = 7
#: Probabilities are often given to two or three digits.
_ROUNDING = 0.005


def check_tally(source: Source, tally: Tally, *, sender: bool) -> list[str]:
    """The warnings about one side's records, or InputError. A `sender` prepared the states."""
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
        return _uneven_outcomes(source, tally)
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
    return []


def check_no_decoys(source: Source, codes: Bytes) -> None:
    """For a side that only detects. Its intensities are not used, but they give away a pulsed laser."""
    if source.levels == 1 and (codes & 3 * INTENSITY).any():
        raise InputError(
            f"the records hold several intensities, which a {source.protocol} source does not have; "
            'laser pulses with decoy states need protocol = "decoy-bb84"'
        )


def _uneven_outcomes(source: Source, tally: Tally) -> list[str]:
    warnings = []
    for basis, (zeros, ones) in enumerate(tally.sum(axis=1).tolist()):
        share = max(zeros, ones) / (zeros + ones)
        if share > (1 + source.detector_mismatch + _DEVIATIONS / math.sqrt(zeros + ones)) / 2:
            warnings.append(
                f"the detectors are uneven: in basis {basis}, one outcome makes up about {share:.0%}, "
                f"far more than a detector_mismatch of {source.detector_mismatch:g} allows. If they "
                "differ in efficiency, the bound does not hold"
            )
    return warnings


def uneven_intensities(source: Source, pulses: Sequence[int]) -> str:
    """Why the pulses sent at each intensity cannot have the source's probabilities; empty if they can."""
    total = sum(pulses)
    for intensity, claimed, sent in zip(source.intensities, source.probabilities, pulses, strict=False):
        if abs(sent / total - claimed) > _ROUNDING * claimed + _DEVIATIONS * math.sqrt(claimed / total):
            return (
                f"{sent / total:.2%} of Alice's pulses have the intensity {intensity:g}, but the source "
                f"gives it a probability of {claimed:.2%}"
            )
    return ""
