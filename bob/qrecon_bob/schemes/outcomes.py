"""The results of a round of decoding, which a scheme hands to the reconcile stage."""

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
    """The decoder cannot go on without more of Alice's parities."""

    #: How many rows of parity checks Bob wants to hold in all.
    rows: int
    #: Set when the syndromes show a rate well above the forecast: a value that it very likely exceeds.
    qber_at_least: float | None = None


@dataclass(frozen=True, kw_only=True)
class Solved:
    """A candidate for Alice's frame that satisfies every check. It is not verified yet."""

    frame: Key
    tally: Tally


class GiveUp(Enum):
    """Why a frame is to be abandoned."""

    THRESHOLD = wire.DISCARD_THRESHOLD
    BUDGET = wire.DISCARD_BUDGET
    UNDECODED = wire.DISCARD_UNDECODED
    UNVERIFIED = wire.DISCARD_UNVERIFIED


Outcome = NeedRows | Solved | GiveUp


@dataclass(frozen=True, kw_only=True)
class Round:
    """One run of a decoder on a frame, with what the report says of it."""

    outcome: Outcome
    #: The frame's error rate, as its syndromes show it.
    estimate: float
    #: The decoder's iterations in this round alone.
    iterations: int
    #: When the decoder gives up: the lowest and the highest error rate that the syndromes allow.
    rates: tuple[float, float] | None = None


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
