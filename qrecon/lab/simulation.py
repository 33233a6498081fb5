"""Simulated keys, and single frames decoded without a protocol around them."""

import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qrecon_common.base.bits import Key, byte_length
from qrecon_common.base.errors import InputError

_BLOCK_BITS = 1 << 22


def simulate_keys(bits: int, qber: float, seed: int | None = None) -> tuple[Key, Key]:
    """A random key, and a copy in which each bit is flipped with probability `qber`. Not for secrets."""
    if not 0 <= qber <= 0.5:
        raise InputError(f"the error rate is a fraction from 0 to 0.5, such as 0.02 for 2%, not {qber}")
    generator = np.random.default_rng(seed)
    alice = generator.integers(0, 256, byte_length(bits), dtype=np.uint8)
    alice[-1] &= (0xFF00 >> (bits % 8 or 8)) & 0xFF
    bob = alice.copy()
    for start in range(0, bits, _BLOCK_BITS):
        errors = np.packbits(generator.random(min(_BLOCK_BITS, bits - start), dtype=np.float32) < qber)
        bob[start // 8 : start // 8 + errors.size] ^= errors
    return Key(packed=alice, length=bits), Key(packed=bob, length=bits)


@dataclass(frozen=True, kw_only=True)
class FrameRun:
    success: bool
    #: Syndrome bits disclosed.
    rows: int
    iterations: int
    #: Syndrome increments that Alice sent.
    rounds: int
    #: Processor time that Bob spent.
    seconds: float


def rate_adaptive_frame(
    alice_bits: ArrayLike | Key,
    bob_bits: ArrayLike | Key,
    qber: float,
    max_rows: int,
    profile: str = "efficient",
) -> FrameRun:
    """Decode one frame as the services do, expecting `qber` and disclosing at most `max_rows` bits."""
    from qrecon_bob.qber.forecast import Forecast
    from qrecon_bob.schemes.outcomes import NeedRows, Solved
    from qrecon_bob.schemes.rate_adaptive.decoder import RateAdaptiveDecoder
    from qrecon_bob.schemes.rate_adaptive.profiles import PROFILES, plan_opening
    from qrecon_common.codes.interleave import frame_words
    from qrecon_common.codes.rate_adaptive import rate_adaptive_set
    from qrecon_common.codes.shape import LIFTING_SIZE

    alice, bob = (bits if isinstance(bits, Key) else Key.from_bits(bits) for bits in (alice_bits, bob_bits))
    forecast, most_rows = Forecast(qber=qber, variance=0.0), max_rows // LIFTING_SIZE
    opening = plan_opening(PROFILES[profile], alice.length, forecast, most_rows)
    if opening is None:
        raise InputError(f"{max_rows} syndrome bits are too few for a frame of {alice.length} bits")
    matrices = rate_adaptive_set(opening.shape)
    syndrome = matrices.syndrome(frame_words(alice, opening.shape.columns), 0, most_rows)
    began = time.thread_time()
    decoder = RateAdaptiveDecoder(
        matrices, bob, profile=PROFILES[profile], forecast=forecast, threshold=0.5, most_rows=most_rows
    )
    rows, rounds = opening.rows, 0
    while True:
        decoder.graph.add_rows(syndrome[decoder.graph.rows : rows])
        outcome, rounds = decoder.advance(), rounds + 1
        if not isinstance(outcome, NeedRows):
            break
        rows = outcome.rows
    return FrameRun(
        success=isinstance(outcome, Solved) and outcome.frame == alice,
        rows=rows * LIFTING_SIZE,
        iterations=decoder.iterations,
        rounds=rounds,
        seconds=time.thread_time() - began,
    )
