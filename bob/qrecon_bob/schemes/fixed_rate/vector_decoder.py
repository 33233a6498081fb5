"""The paper's `separate` decoders on vectors: eight frames of any set, or one of a large quasi-cyclic set.

decoder.py is the reference. This differs only by rounding, and by lower caps on messages and posteriors.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrecon_bob.schemes.fixed_rate.decoder import Schedule
from qrecon_bob.schemes.fixed_rate.folding import fold
from qrecon_bob.schemes.fixed_rate.graph import graph_of
from qrecon_bob.schemes.fixed_rate.vector_updates import Edges, find_errors
from qrecon_common.base.bits import Bytes
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.sparse import Indices, SparseMatrix
from qrecon_common.jit.floats import LANES

#: From this length a set is folded if it can be. A frame's work then dwarfs what handling it alone costs.
FOLDED_COLUMNS = 1 << 16


class Errors(NamedTuple):
    """Bit k of each byte of `lanes`, and item k of each list, belong to frame k."""

    lanes: Bytes
    converged: list[bool]
    iterations: list[int]


class VectorDecoder:
    """It holds only the graph, so threads may share it."""

    def __init__(self, matrices: tuple[SparseMatrix, ...], *, folded: bool) -> None:
        graph = graph_of(matrices, len(matrices) > 1)
        self._folding = fold(graph.checks, matrices[0].columns) if folded else None
        self._checks, self._copies = self._folding.matrix if self._folding else graph.checks, graph.copies
        self._turns = self._folding.turns if self._folding else None
        self._most_edges = int(max(self._checks.column_degrees().max(), self._checks.row_degrees().max()))
        self._by_variable = cache(self._arrange)

    def _arrange(self, by_degree: bool) -> tuple[Indices, Edges, Bytes | None]:
        """The variables in some order, with their edges and those edges' turns.

        Flooding may take any order, and runs of equal degree let the processor predict its loops.
        """
        checks, nodes = self._checks, np.arange(self._checks.columns, dtype=np.int32)
        degrees = checks.column_degrees()
        if by_degree:
            nodes = np.lexsort((degrees, nodes // (nodes.size // self._copies))).astype(np.int32)
        edges = np.argsort(np.argsort(nodes).astype(np.int32)[checks.indices], kind="stable")
        starts = np.concatenate(([0], np.cumsum(degrees[nodes]))).astype(np.int32)
        turns = None if self._turns is None else self._turns[edges]
        return nodes, (starts, checks.entry_rows().astype(np.int32)[edges]), turns

    @property
    def frames_at_once(self) -> int:
        return 1 if self._folding else LANES

    def decode(
        self, mismatch: Bytes, known: Bytes, qbers: list[float], schedule: Schedule, max_iterations: int = 100
    ) -> Errors:
        """Find the errors whose syndromes are `mismatch`, outside the `known` bits. Bit k is frame k's."""
        rates = np.resize(qbers, LANES)
        prior = ((1 - rates) / rates).astype(np.float32)
        if folding := self._folding:
            mismatch, known = folding.to_lanes(mismatch), folding.to_lanes(known)
        found: Bytes = np.zeros(known.size, np.uint8)
        iterations: NDArray[np.int64] = np.zeros(LANES, np.int64)
        unsolved = find_errors(
            (self._checks.starts, self._checks.indices),
            self._turns,
            *self._by_variable(schedule == "flooding"),
            self._copies,
            self._most_edges,
            schedule == "shuffled",
            schedule == "layered",
            mismatch,
            prior,
            np.tile(known, self._copies),
            max_iterations,
            found,
            iterations,
        )
        return Errors(
            lanes=folding.from_lanes(found) if folding else found,
            converged=[not unsolved >> lane & 1 for lane in range(len(qbers))],
            iterations=iterations[: len(qbers)].tolist(),
        )


@lru_cache(maxsize=8)
def decoder_for(matrices: ExplicitSet) -> VectorDecoder:
    return VectorDecoder(matrices.matrices, folded=matrices.columns >= FOLDED_COLUMNS)
