"""The paper's scheme: all syndromes at once, one estimate from all, and one decision from all.

Frames are decoded several at a time. This runs on worker threads.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrecon_bob.qber.estimation import INVERSION_DEVIATIONS, Estimate, estimate_qber, inverted
from qrecon_bob.qber.forecast import LEAST_QBER
from qrecon_bob.schemes.fixed_rate.decoder import Schedule
from qrecon_bob.schemes.fixed_rate.estimators import estimate_from_syndromes
from qrecon_bob.schemes.fixed_rate.graph import graph_of
from qrecon_bob.schemes.fixed_rate.vector_decoder import decoder_for
from qrecon_bob.schemes.outcomes import THRESHOLD_CONFIDENCE, GiveUp, Outcome, Round, judge
from qrecon_common.base.bits import Bytes, Key
from qrecon_common.codes import interleave
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.frame_lanes import FRAMES, lane_of, syndrome_lanes, to_lanes


class Received(NamedTuple):
    """Bob's bits of a frame, and Alice's syndromes of hers."""

    bits: Key
    syndromes: bytes


class _Checks(NamedTuple):
    """A set's checks on a frame of some length, grouped by how many of its bits they hold."""

    padding: Bytes
    degrees: NDArray[np.int64]
    counts: NDArray[np.int64]
    #: The checks in order of degree, and where each degree starts among them.
    order: NDArray[np.int64]
    starts: NDArray[np.int64]


class _Examined(NamedTuple):
    """A frame before it is decoded. Its strings have a byte for each check."""

    bits: Key
    alices: Bytes
    mismatch: Bytes
    estimate: float


def decode_frames(
    matrices: ExplicitSet, frames: Sequence[Received], schedule: Schedule, threshold: float
) -> list[Round]:
    """No frame's result depends on the others."""
    examined = [
        each
        for first in range(0, len(frames), FRAMES)
        for each in _examine(matrices, frames[first : first + FRAMES])
    ]
    # Frames that are decoded together take as long as the slowest, so those with like error rates go
    # together.
    order = sorted(range(len(frames)), key=lambda at: examined[at].estimate)
    step, rounds = decoder_for(matrices).frames_at_once, dict[int, Round]()
    for first in range(0, len(order), step):
        together = order[first : first + step]
        found = _decode_together(matrices, [examined[at] for at in together], schedule, threshold)
        rounds.update(zip(together, found, strict=True))
    return [rounds[at] for at in range(len(frames))]


def _examine(matrices: ExplicitSet, frames: Sequence[Received]) -> Iterator[_Examined]:
    bobs = syndrome_lanes(matrices, [each.bits for each in frames])
    for lane, (bits, syndromes) in enumerate(frames):
        alices = np.unpackbits(np.frombuffer(syndromes, np.uint8), count=matrices.rows, bitorder="little")
        mismatch = alices ^ bobs >> np.uint8(lane) & np.uint8(1)
        yield _Examined(bits, alices, mismatch, _estimate(_checks_on(matrices, bits.length), mismatch))


def _decode_together(
    matrices: ExplicitSet, frames: Sequence[_Examined], schedule: Schedule, threshold: float
) -> list[Round]:
    size = matrices.columns
    refused = [
        each.estimate > threshold and _sure_estimate(matrices, each.bits, each.alices).low > threshold
        for each in frames
    ]
    mismatch = to_lanes([each.mismatch for each in frames])
    # Clear the lanes of the frames that are past the threshold, so that they take no iteration.
    mismatch &= np.uint8(sum(1 << lane for lane, past in enumerate(refused) if not past))
    qbers = [max(min(max(each.estimate, LEAST_QBER), threshold, 0.45), 1e-9) for each in frames]
    padding = to_lanes([_checks_on(matrices, each.bits.length).padding for each in frames])
    found = decoder_for(matrices).decode(mismatch, padding, qbers, schedule)
    errors = np.pad(found.lanes, (0, -size % 32))
    rounds = []
    for lane, (bits, alices, _, estimate) in enumerate(frames):
        outcome: Outcome = GiveUp.THRESHOLD if refused[lane] else GiveUp.UNDECODED
        if found.converged[lane] and not refused[lane]:
            corrected = interleave.corrected(bits, lane_of(errors, lane).view("<u4"), size)
            outcome = judge(bits, corrected, threshold)
        result = Round(outcome=outcome, estimate=estimate, iterations=found.iterations[lane])
        if isinstance(outcome, GiveUp):
            sure = _explain_loss(matrices, bits, alices)
            result = replace(result, estimate=sure.qber, rates=(sure.low, sure.high))
        rounds.append(result)
    return rounds


@lru_cache(maxsize=8)
def _checks_on(matrices: ExplicitSet, frame_bits: int) -> _Checks:
    stacked = graph_of(matrices.matrices, False).checks
    padding = interleave.padding(frame_bits, matrices.columns)
    held = np.zeros(stacked.ones + 1, np.int32)
    np.cumsum(~padding[stacked.indices], out=held[1:])
    row_degrees = np.diff(held[stacked.starts])
    order = np.argsort(row_degrees, kind="stable")
    degrees, starts, counts = np.unique(row_degrees[order], return_index=True, return_counts=True)
    return _Checks(padding.view(np.uint8), degrees, counts, order, starts)


def _estimate(checks: _Checks, mismatch: Bytes) -> float:
    """The rate that `estimate_from_syndromes` gives, without the cost of its interval."""
    mismatches = np.add.reduceat(mismatch.take(checks.order), checks.starts, dtype=np.int64)
    return estimate_qber(checks.degrees, checks.counts, mismatches).qber


def _sure_estimate(matrices: ExplicitSet, frame: Key, syndromes: Bytes) -> Estimate:
    """The frame's error rate, with its range at four standard deviations."""
    return estimate_from_syndromes(
        matrices.matrices,
        matrices.split(syndromes),
        interleave.frame_bits(frame, matrices.columns),
        confidence=THRESHOLD_CONFIDENCE,
        known=interleave.padding(frame.length, matrices.columns),
    )


def _explain_loss(matrices: ExplicitSet, frame: Key, syndromes: Bytes) -> Estimate:
    """The error rate of a frame that is given up, which may be because it is inverted."""
    inverse = Key.from_bits(1 - frame.to_bits())
    lanes = to_lanes([syndromes, syndromes]) ^ syndrome_lanes(matrices, [frame, inverse])
    failed, inverse_failed = (lanes >> np.uint8(lane) & np.uint8(1) for lane in (0, 1))
    # Inverting flips only the checks of odd degree. At a rate up to a half, at most half of those fail.
    excess, odd = int(failed.sum()) - int(inverse_failed.sum()), np.count_nonzero(failed != inverse_failed)
    if excess > INVERSION_DEVIATIONS * math.sqrt(odd):
        return inverted(_sure_estimate(matrices, inverse, syndromes))
    return _sure_estimate(matrices, frame, syndromes)
