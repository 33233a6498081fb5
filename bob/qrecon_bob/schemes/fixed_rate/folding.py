"""Folding a quasi-cyclic matrix to an eighth of its size, so that one frame fills all the lanes.

Cut each block of Z rows or columns into eight runs, and lay the runs side by side as lanes. With Z = 16,
rows 0, 2, ..., 14 make one vector and rows 1, 3, ..., 15 another. A circulant joins a vector of rows to one
vector of columns, rotated by some lanes.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.codes.sparse import Indices, SparseMatrix
from qrecon_common.jit.floats import LANES


@dataclass(frozen=True, eq=False, kw_only=True)
class Folding:
    matrix: SparseMatrix
    #: The rotation of each of its ones.
    turns: Bytes
    lifting_size: int

    def to_lanes(self, bits: Bytes | NDArray[np.bool_]) -> Bytes:
        """From a byte for each row or column to a byte for each vector."""
        runs = bits.reshape(-1, LANES, self.lifting_size // LANES)
        return np.packbits(runs, axis=1, bitorder="little").ravel()

    def from_lanes(self, lanes: Bytes) -> Bytes:
        runs = lanes.reshape(-1, 1, self.lifting_size // LANES)
        return np.unpackbits(runs, axis=1, bitorder="little").ravel()


def fold(matrix: SparseMatrix, period: int) -> Folding | None:
    """None unless the matrix is made of shifted identities, whose size is a multiple of 8 in `period`."""
    common = math.gcd(matrix.rows, matrix.ones, period)
    sizes = (size for size in range(common - common % LANES, 0, -LANES) if common % size == 0)
    return next(filter(None, (_fold_by(matrix, size) for size in sizes)), None)


def _fold_by(matrix: SparseMatrix, size: int) -> Folding | None:
    run = size // LANES
    degrees = np.diff(matrix.starts).reshape(-1, LANES, run)
    if (degrees != degrees[:, :1]).any():
        return None

    def columns_of(lane: int) -> Indices:
        chosen = np.zeros(degrees.shape, np.bool_)
        chosen[:, lane] = True
        return matrix.indices[np.repeat(chosen.ravel(), degrees.ravel())]

    blocks, places = np.divmod(columns_of(0), size)
    for lane in range(1, LANES):
        if not np.array_equal(columns_of(lane), blocks * size + (places + lane * run) % size):
            return None
    row_degrees = degrees[:, 0].ravel()
    rows = np.repeat(np.arange(row_degrees.size), row_degrees)
    if ((np.diff(rows) == 0) & (np.diff(blocks) == 0)).any():
        return None
    folded = SparseMatrix(
        columns=matrix.columns // LANES,
        starts=np.concatenate(([0], np.cumsum(row_degrees))),
        indices=blocks * run + places % run,
    )
    return Folding(matrix=folded, turns=(places // run).astype(np.uint8), lifting_size=size)
