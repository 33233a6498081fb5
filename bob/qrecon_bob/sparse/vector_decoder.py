"""The paper's `separate` decoders on vectors: eight frames of any set, or one of a large quasi-cyclic set.

decoder.py is the reference. This differs from it only by rounding, and by a lower cap on messages.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrecon_bob.sparse.decoder import Schedule
from qrecon_bob.sparse.folding import fold
from qrecon_bob.sparse.graph import Graph, graph_of
from qrecon_bob.sparse.vector_updates import find_errors
from qrecon_common.bits import Bytes
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.sparse import SparseMatrix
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
        if self._folding:
            graph = Graph(checks=self._folding.matrix, copies=graph.copies)
        starts, edges, checks = graph.by_variable
        turns = self._folding.turns if self._folding else None
        self._copies = graph.copies
        self._graph = (
            (graph.checks.starts, graph.checks.indices),
            turns,
            (starts, checks),
            None if turns is None else turns[edges],
            graph.copies,
            int(max(np.diff(starts).max(), np.diff(graph.checks.starts).max())),
        )

    @property
    def frames_at_once(self) -> int:
        return 1 if self._folding else LANES

    def decode(
        self, mismatch: Bytes, known: Bytes, qbers: list[float], schedule: Schedule, max_iterations: int = 100
    ) -> Errors:
        """Find the errors whose syndromes are `mismatch`, outside the `known` bits. Bit k is frame k's."""
        rates = np.resize(qbers, LANES)
        strengths = np.log2((1 - rates) / rates).astype(np.float32)
        if folding := self._folding:
            mismatch, known = folding.to_lanes(mismatch), folding.to_lanes(known)
        found: Bytes = np.zeros(known.size, np.uint8)
        iterations: NDArray[np.int64] = np.zeros(LANES, np.int64)
        unsolved = find_errors(
            *self._graph,
            schedule == "shuffled",
            schedule == "layered",
            mismatch,
            strengths,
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
