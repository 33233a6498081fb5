"""The paper's matrix sets: column permutations of one irregular matrix (its Appendix B)."""

from functools import cache
from typing import Literal, get_args

import numpy as np

from qrecon_common.base.errors import InputError
from qrecon_common.codes import gf2, peg
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.sparse import SparseMatrix
from qrecon_common.jit import splitmix

Waves = Literal["separated", "compact"]

COLUMNS = 10_000
ROWS = 2_000
MAX_PAPER_MATRICES = 8

# Columns of each degree. Any change here changes every set's ID.
_DEGREES = {2: 1900, 3: 4900, 6: 1100, 8: 700, 12: 400, 24: 1000}


def paper_set(matrices: int, *, waves: Waves = "separated") -> ExplicitSet:
    """H_1 to H_u at n = 10,000 and rate 0.8. A smaller set is the start of every larger one."""
    if not 1 <= matrices <= MAX_PAPER_MATRICES:
        raise InputError(f"the paper's scheme takes from 1 to {MAX_PAPER_MATRICES} matrices, not {matrices}")
    return _paper_set(matrices, waves)


def permuted_set(
    first: SparseMatrix, matrices: int, *, waves: Waves = "separated", seed: int = 0
) -> tuple[SparseMatrix, ...]:
    """Appendix B on any H_1: each further matrix rearranges its pivot columns, and apart from them the rest.

    A wave of corrections starts at the columns of high degree. `compact` keeps every bit's degree, so all
    waves start from the same bits. `separated` gives the highest degrees to the bits with fewest edges yet.
    """
    if waves not in get_args(Waves):
        raise InputError(f"waves must be 'separated' or 'compact', not {waves!r}")
    if matrices < 1:
        raise InputError(f"a set needs at least one matrix, not {matrices}")
    pivots = gf2.pivots(first)
    groups = (pivots, np.setdiff1d(np.arange(first.columns), pivots))
    degrees = first.column_degrees()
    edges = degrees.copy()
    state = splitmix.seeded(seed)
    result = [first]
    for _ in range(matrices - 1):
        places = np.empty(first.columns, dtype=np.int64)
        claim = -edges if waves == "separated" else degrees
        for group in groups:
            sources = group[np.argsort(degrees[group], kind="stable")]
            targets = group[peg.permutation(state, group.size)]
            places[sources] = targets[np.argsort(claim[targets], kind="stable")]
        edges[places] += degrees
        shape = (first.rows, first.columns)
        result.append(SparseMatrix.from_entries(first.entry_rows(), places[first.indices], shape=shape))
    return tuple(result)


@cache
def _first_matrix() -> SparseMatrix:
    return peg.grow(ROWS, _DEGREES, seed=1)


@cache
def _paper_set(matrices: int, waves: Waves) -> ExplicitSet:
    return ExplicitSet(matrices=permuted_set(_first_matrix(), matrices, waves=waves))
