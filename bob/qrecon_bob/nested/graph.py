"""One frame's checks in split form, and the decoder's memory for them."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrecon_bob.nested import kernel
from qrecon_common.codes.nested import CACHED_SETS, NestedSet, Words, nested_set
from qrecon_common.codes.placement import Indices
from qrecon_common.codes.shape import LANES, Shape

_ALIGNMENT = 64


def _aligned_zeros(size: int, dtype: type[np.generic]) -> NDArray[Any]:
    spare = np.zeros(size + _ALIGNMENT, dtype)
    start = -spare.ctypes.data % _ALIGNMENT // spare.itemsize
    return spare[start : start + size]


@lru_cache(maxsize=CACHED_SETS)
def _steps(shape: Shape, edge_count: int) -> tuple[Words, Words]:
    return kernel.plan_steps(nested_set(shape).edges[:edge_count], shape.columns)


def _prior(error_rate: float) -> int:
    return max(round(kernel.STEPS_PER_NAT * math.log((1 - error_rate) / error_rate)), 1)


class Graph:
    """The rows that Alice has disclosed, as disjoint runs of edges with the parity of the errors on each."""

    def __init__(self, matrices: NestedSet, words: Words) -> None:
        self.matrices = matrices
        self.words = words
        self.rows = 0
        self.repairs = 0
        self.bounds: Indices = np.zeros(1, np.int64)
        self.targets: Words = np.zeros(0, np.uint32)
        self.errors: Words = np.zeros(words.size, np.uint32)
        # The parity of the errors on all edges before each bound. A run's target is the difference of two.
        self._before: Words = np.zeros(1, np.uint32)
        self._memory: tuple[Any, ...] | None = None

    def add_rows(self, syndrome: Words) -> None:
        """Take Alice's parities for the next rows. Messages carry over, as no edge moves."""
        matrices, first, end = self.matrices, self.rows, self.rows + syndrome.size
        differences = syndrome ^ matrices.syndrome(self.words, first, end)
        base = max(matrices.shape.base_rows - first, 0)
        self._append(matrices.ends[first : first + base], differences[:base])
        self.bounds, self._before = kernel.split_runs(
            self.bounds,
            self._before,
            matrices.starts[first + base : end],
            matrices.ends[first + base : end],
            differences[base:],
        )
        self.targets = self._before[1:] ^ self._before[:-1]
        self.rows = end

    def add_repair(self, syndrome: Words) -> None:
        """Take Alice's parities for the next repair matrix, and forget the beliefs that led astray."""
        first = self.repairs * syndrome.size + 1
        differences = syndrome ^ self.matrices.repair_syndrome(self.words, self.repairs)
        self._append(self.matrices.repair_bounds[first : first + syndrome.size], differences)
        self.targets = self._before[1:] ^ self._before[:-1]
        self.repairs += 1
        self._memory = None

    def _append(self, ends: Indices, differences: Words) -> None:
        self.bounds = np.concatenate([self.bounds, ends])
        self._before = np.concatenate(
            [self._before, self._before[-1] ^ np.bitwise_xor.accumulate(differences)]
        )

    def histogram(self) -> tuple[Indices, Indices, Indices]:
        """Check degrees, how many checks have each, and how many of those disagree."""
        degrees = np.diff(self.bounds)
        runs = np.bincount(degrees)
        disagreeing = np.bincount(degrees, weights=np.bitwise_count(self.targets)).astype(np.int64)
        present = np.flatnonzero(runs)
        return present, runs[present] * LANES, disagreeing[present]

    @property
    def started(self) -> bool:
        return self._memory is not None

    def start(self, error_rates: tuple[float, float], known: Words) -> None:
        """Begin from the priors: the error rates where Bob holds 0 and 1, and the padding positions."""
        edge_count = int(self.bounds[-1])
        posteriors = _aligned_zeros((self.words.size + 2) * LANES, np.int16)
        _, resting = _steps(self.matrices.shape, edge_count)
        kernel.set_priors(
            posteriors, resting, self.words, known, (_prior(error_rates[0]), _prior(error_rates[1]))
        )
        messages = _aligned_zeros(edge_count * LANES, np.int8)
        inputs = _aligned_zeros(int(np.diff(self.bounds).max()) * LANES, np.int16)
        self._memory = posteriors, messages, inputs, self.errors

    def iterate(self, *, most_sweeps: int, patience: int, gain: float) -> tuple[bool, int, int]:
        """Go on decoding: (solved, sweeps, unsatisfied checks). The hard decisions are in `errors`."""
        steps, resting = _steps(self.matrices.shape, int(self.bounds[-1]))
        graph = self.matrices.edges, steps, resting, self.bounds, self.targets
        return kernel.iterate(graph, self._memory, most_sweeps, patience, gain)
