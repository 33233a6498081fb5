"""The Tanner graph of several matrices, and one frame's inputs checked against it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError
from qrecon_common.codes.sparse import Indices, SparseMatrix, checked_bits, shared_columns, stack


@dataclass(frozen=True, eq=False, kw_only=True)
class Graph:
    """Checks joined to `copies` x n variable nodes. Edges are numbered check by check."""

    checks: SparseMatrix
    copies: int

    @cached_property
    def by_variable(self) -> tuple[Indices, Indices, Indices]:
        """Where each variable's edges start, and the number and the check of each, in that order."""
        edges = np.argsort(self.checks.indices, kind="stable").astype(np.int32)
        starts = np.concatenate(([0], np.cumsum(self.checks.column_degrees()))).astype(np.int32)
        return starts, edges, self.checks.entry_rows()[edges].astype(np.int32)


@lru_cache(maxsize=8)
def graph_of(matrices: tuple[SparseMatrix, ...], separate: bool) -> Graph:
    """The stack itself, or with `separate` a block diagonal in which each matrix has its own variables."""
    stacked = stack(matrices)
    if not separate:
        return Graph(checks=stacked, copies=1)
    count = len(matrices)
    offsets = np.repeat(np.arange(count) * stacked.columns, [matrix.ones for matrix in matrices])
    checks = SparseMatrix(
        columns=count * stacked.columns, starts=stacked.starts, indices=stacked.indices + offsets
    )
    return Graph(checks=checks, copies=count)


def checked_frame(
    matrices: Sequence[SparseMatrix], syndromes: Sequence[ArrayLike], bits: ArrayLike, known: ArrayLike | None
) -> tuple[Bytes, Bytes, NDArray[np.bool_]]:
    """Copies of Alice's syndromes (end to end), Bob's bits and the mask of those that are certain."""
    columns = shared_columns(matrices)
    if len(syndromes) != len(matrices):
        raise InputError(f"{len(matrices)} matrices need as many syndromes, not {len(syndromes)}")
    parts = [
        checked_bits(syndrome, matrix.rows, f"syndrome {number}")
        for number, (matrix, syndrome) in enumerate(zip(matrices, syndromes, strict=True), start=1)
    ]
    certain = np.zeros(columns, np.uint8) if known is None else checked_bits(known, columns, "the known mask")
    return np.concatenate(parts), checked_bits(bits, columns, "the key"), certain.astype(np.bool_)
