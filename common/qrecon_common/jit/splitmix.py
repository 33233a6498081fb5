"""The generator behind every public random choice: SplitMix64, the same on every machine and version.

Never use it for a secret. Its state is an array of one uint64, so that kernels can advance it.
"""

import numpy as np
from numpy.typing import NDArray

from qrecon_common.jit import inline

State = NDArray[np.uint64]


def seeded(seed: int) -> State:
    return np.array([seed % 2**64], dtype=np.uint64)


@inline
def next_word(state: State) -> np.uint64:
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    word = state[0]
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def below(state: State, bound: int) -> np.int64:
    """A number in [0, bound), for a bound under 2^32: the word's top half times the bound, over 2^32."""
    return np.int64(((next_word(state) >> np.uint64(32)) * np.uint64(bound)) >> np.uint64(32))


@inline
def shuffle(state: State, items: NDArray[np.integer]) -> None:
    """Fisher-Yates, from the last item down."""
    for last in range(items.size - 1, 0, -1):
        other = below(state, last + 1)
        items[last], items[other] = items[other], items[last]
