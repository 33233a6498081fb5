"""Decoding one frame from Alice's replies, under either kind of matrix set. This runs on worker threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, cast

import numpy as np

from qrecon_bob import sparse
from qrecon_bob.forecast import LEAST_QBER, Forecast
from qrecon_bob.outcomes import THRESHOLD_CONFIDENCE, GiveUp, Outcome, Solved, judge
from qrecon_bob.rate_adaptive.decoder import RateAdaptiveDecoder
from qrecon_bob.rate_adaptive.profiles import PROFILES
from qrecon_bob.sparse.decoder import Schedule
from qrecon_common.bits import Key
from qrecon_common.codes import interleave
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.crypto import polyhash
from qrecon_common.v1.peer_pb2 import Verify
from qrecon_common.warming import warm_common


class Increment(NamedTuple):
    """The syndromes of one reply."""

    parities: bytes
    repair: bool


@dataclass(frozen=True, kw_only=True)
class Round:
    outcome: Outcome
    estimate: float
    #: Those of this round alone.
    iterations: int
    verify: Verify | None = None


class FrameDecoder(Protocol):
    def take(self, increments: Sequence[Increment]) -> Round: ...


class RateAdaptiveFrame:
    def __init__(self, decoder: RateAdaptiveDecoder) -> None:
        self._decoder = decoder

    def take(self, increments: Sequence[Increment]) -> Round:
        decoder, before = self._decoder, self._decoder.iterations
        for parities, repair in increments:
            words = np.frombuffer(parities, "<u4").astype(np.uint32)
            (decoder.graph.add_repair if repair else decoder.graph.add_rows)(words)
        outcome = decoder.advance()
        return Round(outcome=outcome, estimate=decoder.estimate, iterations=decoder.iterations - before)


class FixedRateFrame:
    """The paper's scheme: all syndromes at once, one estimate from all, and one decision from all."""

    def __init__(self, matrices: ExplicitSet, frame: Key, *, schedule: str, threshold: float) -> None:
        self._set, self._frame = matrices, frame
        self._schedule, self._threshold = cast(Schedule, schedule), threshold

    def take(self, increments: Sequence[Increment]) -> Round:
        size, matrices = self._set.columns, self._set.matrices
        packed = np.frombuffer(increments[0].parities, np.uint8)
        syndromes = self._set.split(np.unpackbits(packed, count=self._set.rows, bitorder="little"))
        bits, known = interleave.frame_bits(self._frame, size), interleave.padding(self._frame.length, size)
        estimate = sparse.estimate_from_syndromes(
            matrices, syndromes, bits, threshold=self._threshold, confidence=THRESHOLD_CONFIDENCE, known=known
        )
        if estimate.low > self._threshold:
            return Round(outcome=GiveUp.THRESHOLD, estimate=estimate.qber, iterations=0)
        qber = min(max(estimate.qber, LEAST_QBER), self._threshold, 0.45)
        found = sparse.decode(matrices, syndromes, bits, qber, schedule=self._schedule, known=known)
        outcome: Outcome = GiveUp.UNDECODED
        if found.converged:
            errors = interleave.pack_words(np.pad(found.bits ^ bits, (0, -size % 32)))
            outcome = judge(self._frame, interleave.corrected(self._frame, errors, size), self._threshold)
        return Round(outcome=outcome, estimate=estimate.qber, iterations=found.iterations)


def decode(
    make: Callable[[], FrameDecoder], increments: list[Increment], seed: int
) -> tuple[FrameDecoder, Round]:
    """One round, and the hash of the frame if that solves it."""
    decoder = make()
    found = decoder.take(increments)
    if isinstance(found.outcome, Solved):
        found = replace(found, verify=Verify(seed=seed, tag=polyhash.tag(found.outcome.frame, seed)))
    return decoder, found


def warm_decoder() -> None:
    """Compile the kernels, or load them from the cache, by decoding a blank frame."""
    matrices, frame = warm_common()
    forecast = Forecast(qber=0.01, variance=0.0)
    decoder = RateAdaptiveDecoder(
        matrices, frame, profile=PROFILES["fast"], forecast=forecast, threshold=0.5, most_rows=16
    )
    RateAdaptiveFrame(decoder).take([Increment(bytes(4 * 16), False)])
