"""One frame's checks in split form, and the decoder's memory for them."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from qrecon_bob.qber.estimation import INVERSION_DEVIATIONS
from qrecon_bob.schemes.rate_adaptive import kernel, runs
from qrecon_common.codes.placement import Indices
from qrecon_common.codes.rate_adaptive import CACHED_SETS, RateAdaptiveSet, Words, run_parities
from qrecon_common.codes.shape import LIFTING_SIZE

_TRAPPING_SET_ITERATIONS = 20


def _aligned_zeros(*vectors: int) -> list[kernel.Values]:
    """Arrays of so many vectors each, none of which crosses a cache line."""
    spare = np.zeros((sum(vectors) + 1) * LIFTING_SIZE, np.int8)
    start, arrays = -spare.ctypes.data % LIFTING_SIZE, []
    for count in vectors:
        arrays.append(spare[start : start + count * LIFTING_SIZE])
        start += count * LIFTING_SIZE
    return arrays


@lru_cache(maxsize=CACHED_SETS)
def _steps(matrices: RateAdaptiveSet, edge_count: int) -> tuple[Words, Words]:
    return kernel.plan_steps(matrices.edges[:edge_count], matrices.shape.columns)


def _prior(error_rate: float) -> int:
    return max(round(kernel.STEPS_PER_NAT * math.log((1 - error_rate) / error_rate)), 1)


class Graph:
    """The rows that Alice has disclosed, as disjoint runs of edges with the parity of the errors on each."""

    def __init__(
        self, matrices: RateAdaptiveSet, words: Words, *, exact: bool = False, coarse: bool = False
    ) -> None:
        self.matrices, self._exact, self._coarse = matrices, exact, coarse
        self.words = words
        self.rows = 0
        self.repairs = 0
        self.bounds: Indices = np.zeros(1, np.int64)
        self.targets: Words = np.zeros(0, np.uint32)
        self.errors: Words = np.zeros(words.size, np.uint32)
        self._memory: tuple[Any, ...] = ()
        #: The terms of the priors: each applies to the bits outside its mask, by Bob's value.
        self._priors: list[tuple[Words, int, int]] = []

    def add_rows(self, syndrome: Words) -> None:
        """Take Alice's parities for the next rows. Messages carry over, as no edge moves."""
        matrices, first, end = self.matrices, self.rows, self.rows + syndrome.size
        if end > matrices.starts.size:
            raise ValueError(f"the set has {matrices.starts.size} rows, not {end}")
        differences = syndrome ^ matrices.syndrome(self.words, first, end)
        self._add(matrices.starts[first:end], matrices.ends[first:end], differences)
        self.rows = end

    def add_repair(self, syndrome: Words) -> None:
        """Take Alice's parities for the next repair matrix, and forget the beliefs that led astray."""
        differences = syndrome ^ self.matrices.repair_syndrome(self.words, self.repairs)
        first = self.repairs * differences.size
        bounds = self.matrices.repair_bounds[first : first + differences.size + 1]
        self._add(bounds[:-1], bounds[1:], differences)
        self.repairs += 1

    def _add(self, starts: Indices, ends: Indices, differences: Words) -> None:
        edge_count = self.bounds[-1]
        self.bounds, self.targets = runs.add_runs(self.bounds, self.targets, starts, ends, differences)
        if self.bounds[-1] > edge_count:
            self._memory = ()

    def histogram(self) -> Indices:
        """Check degrees, how many checks have each, and how many of those disagree."""
        return runs.histogram(self.bounds, self.targets)

    def inverted_histogram(self, padding: Words) -> Indices | None:
        """The histogram that Bob's inverse would have, if far more checks would then agree.

        Inverting flips only the checks on an odd number of key bits. At any error rate up to a half, no more
        than half of those disagree.
        """
        odd = run_parities(self.matrices.edges, self.bounds[:-1], self.bounds[1:], ~padding)
        checks, disagreeing = (int(np.bitwise_count(each).sum()) for each in (odd, odd & self.targets))
        if 2 * disagreeing - checks <= INVERSION_DEVIATIONS * math.sqrt(checks):
            return None
        return runs.histogram(self.bounds, self.targets ^ odd)

    @property
    def started(self) -> bool:
        return bool(self._memory)

    def start(
        self,
        error_rates: tuple[float, float],
        known: Words,
        groups: Sequence[tuple[Words, tuple[float, float]]] = (),
    ) -> None:
        """Begin from the priors: the error rates where Bob holds 0 and 1, and the padding positions.

        `groups` are bits that have other rates.
        """
        edge_count = int(self.bounds[-1])
        posteriors, messages, rotated = _aligned_zeros(
            self.words.size + 2, edge_count, runs.longest_run(self.bounds)
        )
        self._memory = posteriors, messages, rotated, self.errors
        on_zeros, on_ones = map(_prior, error_rates)
        self._priors = [(known, on_zeros, on_ones)]
        self._priors += [
            (~bits, _prior(zero) - on_zeros, _prior(one) - on_ones) for bits, (zero, one) in groups
        ]
        for at, term in enumerate(self._priors):
            self._add_priors(*term, 0 if at else kernel.CERTAIN)

    def iterate(self, *, most_iterations: int, patience: int, gain: float) -> tuple[bool, int, int]:
        """Go on decoding: (solved, iterations, unsatisfied checks). The hard decisions are in `errors`."""
        steps, resting = _steps(self.matrices, int(self.bounds[-1]))
        graph = self.matrices.edges, steps, resting, self.bounds, self.targets
        return kernel.iterate(graph, self._memory, most_iterations, patience, gain, self._exact, self._coarse)

    def leave_trapping_set(self) -> tuple[bool, int, int]:
        """Iterate a few times with the priors a quarter weaker, and then forget the beliefs.

        Messages are bounded, so a chain of weak columns that are mostly in error can hold out against the
        checks at its ends, when all else is decoded. More rows would seldom touch it.
        """
        for mask, on_zeros, on_ones in self._priors:
            self._add_priors(mask, -((on_zeros + 2) // 4), -((on_ones + 2) // 4), 0)
        result = self.iterate(
            most_iterations=_TRAPPING_SET_ITERATIONS, patience=_TRAPPING_SET_ITERATIONS, gain=0.0
        )
        self._memory = ()
        return result

    def _add_priors(self, mask: Words, *priors: int) -> None:
        _, resting = _steps(self.matrices, int(self.bounds[-1]))
        kernel.add_priors(self._memory[0], resting, self.words, mask, priors)
