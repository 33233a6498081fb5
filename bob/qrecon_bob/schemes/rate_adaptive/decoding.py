"""Decoding one frame from Alice's replies, under a rate-adaptive set. This runs on worker threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from qrecon_bob.qber.forecast import Forecast
from qrecon_bob.schemes.outcomes import GiveUp, Outcome, Solved
from qrecon_bob.schemes.rate_adaptive.decoder import RateAdaptiveDecoder
from qrecon_bob.schemes.rate_adaptive.profiles import PROFILES
from qrecon_common.crypto import polyhash
from qrecon_common.engine.warming import warm_codes
from qrecon_common.v1.peer_pb2 import Verify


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
    #: When the decoder gives up: the lowest and the highest error rate that the syndromes allow.
    rates: tuple[float, float] | None = None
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
        rates = decoder.rates() if isinstance(outcome, GiveUp) else None
        iterations = decoder.iterations - before
        return Round(outcome=outcome, estimate=decoder.estimate, iterations=iterations, rates=rates)


def decode(
    make: Callable[[], FrameDecoder], increments: list[Increment], seed: int
) -> tuple[FrameDecoder, Round]:
    """One round, and the hash of the frame if that solves it."""
    decoder = make()
    return decoder, with_hash(decoder.take(increments), seed)


def with_hash(found: Round, seed: int) -> Round:
    if isinstance(found.outcome, Solved):
        return replace(found, verify=Verify(seed=seed, tag=polyhash.tag(found.outcome.frame, seed)))
    return found


def warm_decoder() -> None:
    """Compile the kernels, or load them from the cache, by decoding a blank frame."""
    matrices, frame = warm_codes()
    forecast = Forecast(qber=0.01, variance=0.0)
    decoder = RateAdaptiveDecoder(
        matrices, frame, profile=PROFILES["fast"], forecast=forecast, threshold=0.5, most_rows=16
    )
    RateAdaptiveFrame(decoder).take([Increment(bytes(4 * 16), False)])
