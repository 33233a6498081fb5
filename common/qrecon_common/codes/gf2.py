"""Exact linear algebra over GF(2), on rows packed 64 columns to a word."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError
from qrecon_common.codes.sparse import SparseMatrix, checked_bits
from qrecon_common.jit import inline, kernel

Words = NDArray[np.uint64]

MAX_CELLS = 2**31
"""The largest rows x columns that is eliminated: 256 MiB when packed."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Solutions:
    """Every x with H x = z. Iterating yields all 2^`dimension` of them, one byte per bit."""

    dimension: int
    _reduced: Words = field(repr=False)
    _pivots: NDArray[np.int64] = field(repr=False)

    def __iter__(self) -> Iterator[Bytes]:
        columns = self._pivots.size + self.dimension
        free = np.setdiff1d(np.arange(columns), self._pivots)
        bits = np.zeros(columns, dtype=np.uint8)
        bits[self._pivots] = _column(self._reduced, columns)
        yield bits.copy()
        # In Gray-code order each solution differs from the last in one free bit.
        for step in range(1, 2**self.dimension):
            column = int(free[(step & -step).bit_length() - 1])
            bits[column] ^= 1
            bits[self._pivots] ^= _column(self._reduced, column)
            yield bits.copy()


def rank(matrix: SparseMatrix) -> int:
    return pivots(matrix).size


def pivots(matrix: SparseMatrix) -> NDArray[np.int64]:
    """The columns, in rising order, that are independent of all columns to their left."""
    return np.sort(_eliminate(_packed(matrix), matrix.columns, False)[0])


def solve(matrix: SparseMatrix, syndrome: ArrayLike) -> Solutions:
    """All the keys that have this syndrome."""
    target = checked_bits(syndrome, matrix.rows, "the syndrome")
    words = _packed(matrix)
    word, bit = divmod(matrix.columns, 64)
    words[:, word] |= target.astype(np.uint64) << np.uint64(bit)
    found, count = _eliminate(words, matrix.columns, True)
    if words[count:, word].any():
        raise InputError("no key has this syndrome: it contradicts itself on rows that depend on each other")
    return Solutions(dimension=matrix.columns - count, _reduced=words[:count], _pivots=found)


def _packed(matrix: SparseMatrix) -> Words:
    """Column c is bit c % 64 of word c // 64. There is room for one more column."""
    if matrix.rows * matrix.columns > MAX_CELLS:
        raise InputError(
            f"a {matrix.rows:,} x {matrix.columns:,} matrix is too large for exact elimination, which "
            f"stops at {MAX_CELLS:,} cells; its row count is an upper bound on its rank"
        )
    words = np.zeros((matrix.rows, matrix.columns // 64 + 1), dtype=np.uint64)
    masks = np.uint64(1) << (matrix.indices % 64).astype(np.uint64)
    np.bitwise_or.at(words, (matrix.entry_rows(), matrix.indices // 64), masks)
    return words


def _column(words: Words, column: int) -> Bytes:
    return ((words[:, column // 64] >> np.uint64(column % 64)) & np.uint64(1)).astype(np.uint8)


def _eliminate(words: Words, columns: int, reduce_above: bool) -> tuple[NDArray[np.int64], int]:
    """Bring `words` to echelon form in place; return each leading row's pivot column, and their count."""
    found = np.empty(min(words.shape[0], columns), dtype=np.int64)
    count = _four_russians(words, columns, reduce_above, found, np.zeros((256, words.shape[1]), np.uint64))
    return found[:count], count


@inline
def _add(target: Words, source: Words) -> None:
    for word in range(target.size):
        target[word] ^= source[word]


@kernel
def _four_russians(
    words: Words, columns: int, reduce_above: bool, found: NDArray[np.int64], sums: Words
) -> int:
    """Eliminate eight columns at a time: tabulate all sums of their pivot rows, then add one to each row."""
    rows, count = words.shape[0], 0
    for left in range(0, columns, 8):
        word, shift, first = left // 64, np.uint64(left % 64), count
        strip = (1 << min(8, columns - left)) - 1
        mask = 0
        for row in range(first, rows):
            # sums[bits] is the sum of pivot rows that shows exactly `bits` on the pivot columns so far.
            bits = np.int64(words[row, word] >> shift) & strip
            rest = bits ^ (np.int64(sums[bits & mask, word] >> shift) & strip)
            if rest == 0:
                continue
            _add(words[row, word:], sums[bits & mask, word:])
            for other in range(word, words.shape[1]):
                words[row, other], words[count, other] = words[count, other], words[row, other]
            offset = 0
            while not rest >> offset & 1:
                offset += 1
            for known in range(256):
                if known & mask == known:
                    if np.int64(sums[known, word] >> shift) >> offset & 1:
                        _add(sums[known, word:], words[count, word:])
                    for other in range(word, words.shape[1]):
                        sums[known | 1 << offset, other] = sums[known, other] ^ words[count, other]
            mask |= 1 << offset
            found[count] = left + offset
            count += 1
            if mask == strip:
                break
        for row in range(0 if reduce_above else first, rows if mask else 0):
            bits = np.int64(words[row, word] >> shift) & mask
            if first <= row < count:
                for other in range(word, words.shape[1]):
                    words[row, other] = sums[1 << (found[row] - left), other]
            elif bits:
                _add(words[row, word:], sums[bits, word:])
    return count
