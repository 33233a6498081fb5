"""Quasi-cyclic matrices: a block with shift s has its ones where row = (column - s) mod Z."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.errors import InputError
from qrecon_common.codes.sparse import SparseMatrix


@dataclass(frozen=True, eq=False, kw_only=True)
class Circulants:
    """A base matrix of `shape`, whose nonzero blocks are `size` wide and lie at (`rows`, `columns`)."""

    shape: tuple[int, int]
    size: int
    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    shifts: NDArray[np.int64]

    def expand(self) -> SparseMatrix:
        lanes = np.arange(self.size)
        rows = self.rows[:, None] * self.size + lanes
        columns = self.columns[:, None] * self.size + (lanes + self.shifts[:, None]) % self.size
        shape = (self.shape[0] * self.size, self.shape[1] * self.size)
        return SparseMatrix.from_entries(rows.ravel(), columns.ravel(), shape=shape)

    @classmethod
    def find(cls, matrix: SparseMatrix) -> "Circulants":
        """The largest blocks that describe the matrix, in column order."""
        common = math.gcd(matrix.rows, matrix.columns, matrix.ones)
        entry_rows = matrix.entry_rows()
        for size in (size for size in range(common, 1, -1) if common % size == 0):
            top = entry_rows % size == 0
            rows, (columns, shifts) = entry_rows[top] // size, np.divmod(matrix.indices[top], np.int64(size))
            _, order = np.unique(columns * matrix.rows + rows, return_index=True)
            shape = (matrix.rows // size, matrix.columns // size)
            found = cls(
                shape=shape, size=size, rows=rows[order], columns=columns[order], shifts=shifts[order]
            )
            if order.size * size == matrix.ones and found.expand() == matrix:
                return found
        raise InputError("the matrix is not quasi-cyclic; write it as .alist, .bincsc.json or .npz instead")
