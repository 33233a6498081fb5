"""Decoding one frame from Alice's replies, under a rate-adaptive set. This runs on worker threads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qrecon_bob.qber.forecast import Forecast
from qrecon_bob.schemes.outcomes import GiveUp, Round
from qrecon_bob.schemes.rate_adaptive.decoder import RateAdaptiveDecoder
from qrecon_bob.schemes.rate_adaptive.profiles import PROFILES
from qrecon_common.engine.warming import warm_codes


class Increment(NamedTuple):
    """The parities of one reply: the set's next rows, or else its next repair matrix."""

    parities: bytes
    repair: bool


def decode_round(decoder: RateAdaptiveDecoder, increments: Sequence[Increment]) -> Round:
    """Give the decoder these parities, and let it run until it solves the frame, gives up or needs more."""
    before = decoder.iterations
    for parities, repair in increments:
        words = np.frombuffer(parities, "<u4").astype(np.uint32)
        (decoder.graph.add_repair if repair else decoder.graph.add_rows)(words)
    outcome = decoder.advance()
    rates = decoder.rates() if isinstance(outcome, GiveUp) else None
    iterations = decoder.iterations - before
    return Round(outcome=outcome, estimate=decoder.estimate, iterations=iterations, rates=rates)


def warm_decoder() -> None:
    """Compile the kernels, or load them from the cache, by decoding a blank frame."""
    matrices, frame = warm_codes()
    forecast = Forecast(qber=0.01, variance=0.0)
    decoder = RateAdaptiveDecoder(
        matrices, frame, profile=PROFILES["fast"], forecast=forecast, threshold=0.5, most_rows=16
    )
    decode_round(decoder, [Increment(bytes(4 * 16), repair=False)])
