"""The profile "auto": spend spare time on secrecy.

It takes the leanest profile that would clear the queue at most a few seconds later than `balanced`. When keys
come faster than that profile can follow, the queue grows until a faster one is chosen, and no further. The
choice rests on the queue's length, the link's delay and a fixed test of this machine, and on no key's bits.
"""

import time
from functools import cache

import numpy as np

from qrecon_bob.schemes.rate_adaptive.graph import Graph
from qrecon_bob.schemes.rate_adaptive.profiles import PROFILES
from qrecon_bob.stages.window import MOST_BITS_AHEAD
from qrecon_common.codes.rate_adaptive import rate_adaptive_set
from qrecon_common.codes.shape import LIFTING_SIZE, Shape

_SPARE_SECONDS = 3.0
#: Messages updated for each key bit, and exchanges for each frame: rounded up from runs at 1% to 5% errors.
_COSTS = {"lean": (2800, 11), "efficient": (300, 4), "balanced": (130, 3), "fast": (70, 3)}
#: What an exchange costs the two engines, and how many keys share a wait for the link.
_EXCHANGE_SECONDS, _KEYS_AT_ONCE = 0.0005, 32


@cache
def messages_per_second() -> float:
    """One core's decoding speed, on a fixed frame that has no solution."""
    shape = Shape(family=1, columns=1024, base_rows=160)
    graph = Graph(rate_adaptive_set(shape), np.zeros(shape.columns, np.uint32))
    graph.add_rows(np.arange(shape.base_rows, dtype=np.uint32) * np.uint32(0x9E3779B1))
    graph.start((0.1, 0.1), np.zeros_like(graph.words))
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        _, iterations, _ = graph.iterate(most_iterations=8, patience=8, gain=0.0)
        seconds.append((time.perf_counter() - began) / iterations)
    return LIFTING_SIZE * int(graph.bounds[-1]) / min(seconds)


def choose(keys: int, bits: int, *, delay: float, workers: int, speed: float) -> str:
    """For a queue of `keys` with `bits` in all, the next one included. `speed` is in messages a second."""

    def seconds(name: str) -> float:
        (messages, exchanges), frames = _COSTS[name], max(bits / PROFILES[name].frame_bits, keys)
        # A key's first frame runs alone.
        decoding = messages * bits / speed * (1 / frames + (1 - 1 / frames) / workers)
        waits = max(keys / _KEYS_AT_ONCE, 1) + (frames > keys) + bits / MOST_BITS_AHEAD
        return decoding + exchanges * (frames * _EXCHANGE_SECONDS + waits * delay)

    usual = seconds("balanced")
    if keys > 2 and seconds("fast") + _SPARE_SECONDS < usual:
        return "fast"
    return next(name for name in _COSTS if seconds(name) <= usual + _SPARE_SECONDS)
