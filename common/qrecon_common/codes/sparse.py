"""A binary matrix held as the positions of its ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qrecon_common.base.bits import Bytes, Key
from qrecon_common.base.errors import InputError
from qrecon_common.jit import kernel

Indices = NDArray[np.int32]

_MAX_INDEX = 2**31 - 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SparseMatrix:
    """Compressed sparse rows: row j has ones at `indices[starts[j]:starts[j + 1]]`, in rising order.

    The arrays are checked, copied and made read-only, so kernels may index with them unchecked.
    """

    columns: int
    starts: Indices
    indices: Indices

    def __post_init__(self) -> None:
        starts, indices = _integers(self.starts), _integers(self.indices)
        _check_shape(starts.size - 1, self.columns)
        if starts[0] != 0 or starts[-1] != indices.size or (np.diff(starts) < 0).any():
            raise InputError("a matrix's row starts must rise from 0 to its number of ones")
        _check_range(indices, self.columns, "column")
        disorder = np.zeros(indices.size + 1, np.bool_)
        disorder[1:-1] = indices[1:] <= indices[:-1]
        disorder[starts] = False
        if disorder.any():
            row, column = np.searchsorted(starts, at := disorder.argmax()) - 1, indices[at]
            raise InputError(f"row {row} of the matrix lists column {column} twice or out of order")
        object.__setattr__(self, "columns", int(self.columns))
        for name, array in (("starts", starts.astype(np.int32)), ("indices", indices.astype(np.int32))):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @classmethod
    def from_entries(cls, rows: ArrayLike, columns: ArrayLike, *, shape: tuple[int, int]) -> "SparseMatrix":
        """The matrix with a one at each (rows[i], columns[i]), given in any order."""
        down, across = _integers(rows), _integers(columns)
        _check_shape(*shape)
        if down.size != across.size:
            raise InputError(f"there are {down.size} row indices for {across.size} column indices")
        _check_range(down, shape[0], "row")
        _check_range(across, shape[1], "column")
        starts = np.concatenate(([0], np.cumsum(np.bincount(down, minlength=shape[0]))))
        return cls(columns=shape[1], starts=starts, indices=np.sort(down * shape[1] + across) % shape[1])

    @classmethod
    def from_dense(cls, matrix: ArrayLike) -> "SparseMatrix":
        """From a two-dimensional array of zeros and ones."""
        try:
            array = np.asarray(matrix)
        except ValueError:
            raise InputError("the rows of a matrix must all have the same length") from None
        if array.ndim != 2 or array.dtype.kind not in "biuf":
            raise InputError(
                "a matrix must be a two-dimensional array of zeros and ones, "
                f"not {array.dtype.name} of shape {array.shape}"
            )
        rows, columns = np.nonzero(array)
        _check_ones(array[rows, columns], rows, columns)
        return cls.from_entries(rows, columns, shape=(array.shape[0], array.shape[1]))

    @classmethod
    def from_scipy(cls, matrix: Any) -> "SparseMatrix":
        """From any SciPy sparse matrix or array of zeros and ones."""
        if matrix.ndim != 2:
            raise InputError(f"a matrix must have two dimensions, not {matrix.ndim}")
        entries = matrix.tocoo(copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        _check_ones(entries.data, entries.row, entries.col)
        return cls.from_entries(entries.row, entries.col, shape=entries.shape)

    @property
    def rows(self) -> int:
        return self.starts.size - 1

    @property
    def ones(self) -> int:
        return self.indices.size

    def row_degrees(self) -> NDArray[np.int64]:
        return np.diff(self.starts).astype(np.int64)

    def column_degrees(self) -> NDArray[np.int64]:
        return np.bincount(self.indices, minlength=self.columns)

    def entry_rows(self) -> NDArray[np.int64]:
        """The row of each one, to go with `indices`."""
        return np.repeat(np.arange(self.rows), self.row_degrees())

    def transposed(self) -> "SparseMatrix":
        return SparseMatrix.from_entries(self.indices, self.entry_rows(), shape=(self.columns, self.rows))

    def to_dense(self) -> Bytes:
        dense = np.zeros((self.rows, self.columns), dtype=np.uint8)
        dense[self.entry_rows(), self.indices] = 1
        return dense

    def to_scipy(self) -> Any:
        """A `scipy.sparse.csr_matrix` of uint8 that shares no memory with this matrix."""
        from scipy.sparse import csr_matrix

        data = np.ones(self.ones, dtype=np.uint8)
        return csr_matrix((data, self.indices, self.starts), shape=(self.rows, self.columns), copy=True)

    def syndrome(self, bits: ArrayLike) -> Bytes:
        """H x over GF(2). Both x and the result have one byte per bit."""
        return self.lane_syndromes(checked_bits(bits, self.columns, "the key"))

    def lane_syndromes(self, lanes: Bytes) -> Bytes:
        """H x for eight keys at once: bit k of each byte belongs to key k."""
        if lanes.shape != (self.columns,):
            raise InputError(f"the keys have {lanes.size} bits where {self.columns} are needed")
        syndrome = np.empty(self.rows, dtype=np.uint8)
        _multiply(self.starts, self.indices, lanes, syndrome)
        return syndrome

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, SparseMatrix)
            and self.columns == other.columns
            and np.array_equal(self.starts, other.starts)
            and np.array_equal(self.indices, other.indices)
        )

    def __hash__(self) -> int:
        return hash((self.columns, self.rows, self.ones, self.indices[:64].tobytes()))

    def __repr__(self) -> str:
        return f"<{self.rows} x {self.columns} binary matrix with {self.ones} ones>"


def shared_columns(matrices: Sequence[SparseMatrix]) -> int:
    """The column count of matrices that act on one key."""
    widths = [matrix.columns for matrix in matrices]
    if not widths:
        raise InputError("at least one matrix is needed")
    if len(set(widths)) > 1:
        raise InputError(f"matrices that act on one key need equal column counts, but these have {widths}")
    return widths[0]


def stack(matrices: Sequence[SparseMatrix]) -> SparseMatrix:
    """[H_1; ...; H_u]."""
    columns = shared_columns(matrices)
    if len(matrices) == 1:
        return matrices[0]
    starts = np.cumsum(np.concatenate([[0], *(matrix.row_degrees() for matrix in matrices)]))
    return SparseMatrix(
        columns=columns, starts=starts, indices=np.concatenate([matrix.indices for matrix in matrices])
    )


def checked_bits(bits: ArrayLike, length: int, name: str) -> Bytes:
    """A fresh array of one byte per bit, or an error about `name` if these are not `length` bits."""
    try:
        key = Key.from_bits(bits)
    except InputError as error:
        raise InputError(f"{name} is not a bit string: {error}") from None
    if key.length != length:
        raise InputError(f"{name} has {key.length} bits where {length} are needed")
    return key.to_bits()


def _integers(values: ArrayLike) -> NDArray[np.int64]:
    array = np.asarray(values)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError("a matrix's indices must be a one-dimensional array of integers")
    return array.astype(np.int64)


def _check_shape(rows: int, columns: int) -> None:
    if not (1 <= rows <= _MAX_INDEX and 1 <= columns <= _MAX_INDEX):
        raise InputError(f"a matrix needs from 1 to 2^31 - 1 rows and columns, not {rows} x {columns}")


def _check_range(indices: NDArray[np.int64], bound: int, axis: str) -> None:
    if (outside := (indices < 0) | (indices >= bound)).any():
        raise InputError(f"{axis} index {indices[outside.argmax()]} is outside the range 0 to {bound - 1}")


def _check_ones(values: NDArray[Any], rows: NDArray[np.integer], columns: NDArray[np.integer]) -> None:
    if (wrong := values != 1).any():
        first = wrong.argmax()
        raise InputError(
            f"a binary matrix holds only zeros and ones, but row {rows[first]}, column {columns[first]} "
            f"holds {values[first]}; reduce it modulo 2 if that is what you mean"
        )


@kernel
def _multiply(starts: Indices, indices: Indices, bits: Bytes, syndrome: Bytes) -> None:
    for row in range(syndrome.size):
        parity = 0
        for column in indices[starts[row] : starts[row + 1]]:
            parity ^= bits[np.uint32(column)]
        syndrome[row] = parity
