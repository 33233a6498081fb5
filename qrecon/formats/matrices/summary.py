"""What `qrecon matrices inspect` says about matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.errors import InputError
from qrecon_common.codes import gf2
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.sparse import SparseMatrix, stack

_MAX_PAIRS = 2**31
_PAIRS_AT_ONCE = 2**22


def summarise(matrices: Sequence[SparseMatrix]) -> dict[str, Any]:
    """The stack's figures and each matrix's. One that is too costly to find is None, and `notes` says why."""
    stacked = stack(matrices)
    notes: list[str] = []
    set_id = rank = None
    try:
        set_id = ExplicitSet(matrices=tuple(matrices)).id
    except InputError as error:
        notes.append(f"This cannot be imported: {error}.")
    try:
        rank = gf2.rank(stacked)
    except InputError as error:
        notes.append(f"No rank: {error}, and is what each frame is charged.")
    if rank == stacked.columns:
        notes.append("The rank equals the column count, so the syndromes disclose the whole key.")
    if any(matrix.rows > matrix.columns for matrix in matrices):
        notes.append("A matrix has more rows than columns. If its file has them swapped, use --transpose.")
    if unchecked := np.count_nonzero(stacked.column_degrees() == 0):
        notes.append(f"Columns in no check, whose errors cannot be corrected: {unchecked:,}.")
    parts = [_figures(matrix) for matrix in matrices]
    whole = parts[0] if len(parts) == 1 else _figures(stacked)
    if whole["four_cycles"] is None:
        notes.append("The stack is too dense for its 4-cycles to be counted.")
    return {"id": set_id, "rank": rank, **whole, "matrices": parts, "notes": notes}


def four_cycles(matrix: SparseMatrix) -> int | None:
    """The number of 2 x 2 blocks of ones. Two rows that share k columns make k(k - 1)/2 of them."""
    side = min(matrix, matrix.transposed(), key=lambda side: np.sum(side.column_degrees() ** 2))
    pairs = int(np.sum(side.column_degrees() ** 2))
    if pairs > _MAX_PAIRS:
        return None
    rows = side.to_scipy().astype(np.int64)
    columns = rows.T.tocsr()
    step = max(1, side.rows * _PAIRS_AT_ONCE // max(pairs, 1))
    overlaps = ((rows[top : top + step] @ columns).data for top in range(0, side.rows, step))
    # The products count each pair of rows twice, and each row with itself.
    degrees = side.row_degrees()
    return (
        int(sum(np.sum(shared * (shared - 1)) for shared in overlaps) - np.sum(degrees * (degrees - 1))) // 4
    )


def _figures(matrix: SparseMatrix) -> dict[str, Any]:
    return {
        "rows": matrix.rows,
        "columns": matrix.columns,
        "ones": matrix.ones,
        "four_cycles": four_cycles(matrix),
        "column_degrees": _histogram(matrix.column_degrees()),
        "row_degrees": _histogram(matrix.row_degrees()),
    }


def _histogram(degrees: NDArray[np.int64]) -> dict[int, int]:
    values, counts = np.unique(degrees, return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))
