"""What an attempt to decode a frame comes to."""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from qrecon_bob.qber.forecast import Tally
from qrecon_common.base.bits import Key
from qrecon_common.v1 import peer_pb2 as wire

#: The confidence (four standard deviations) with which an estimate must pass the threshold to end a frame.
THRESHOLD_CONFIDENCE = 0.99994


@dataclass(frozen=True, kw_only=True)
class NeedRows:
    #: How many rows Bob wants to hold in all.
    rows: int
    #: Set when the syndromes show a rate well above the forecast: a value that it very likely exceeds.
    qber_at_least: float | None = None


@dataclass(frozen=True, kw_only=True)
class Solved:
    """A candidate for Alice's frame that satisfies every check. It is not verified yet."""

    frame: Key
    tally: Tally


class GiveUp(Enum):
    THRESHOLD = wire.DISCARD_THRESHOLD
    BUDGET = wire.DISCARD_BUDGET
    UNDECODED = wire.DISCARD_UNDECODED


Outcome = NeedRows | Solved | GiveUp


def judge(original: Key, candidate: Key, threshold: float) -> Solved | GiveUp:
    """Count what a candidate corrects, and refuse it if that is past the threshold by more than chance."""
    flipped = original.packed ^ candidate.packed
    ones, errors, on_ones = (
        int(np.bitwise_count(bits).sum()) for bits in (original.packed, flipped, flipped & original.packed)
    )
    chance = min(4 * math.sqrt(threshold * (1 - threshold) / original.length), 0.02)
    if errors > (threshold + chance) * original.length:
        return GiveUp.THRESHOLD
    tally = Tally(bits=(original.length - ones, ones), errors=(errors - on_ones, on_ones))
    return Solved(frame=candidate, tally=tally)
