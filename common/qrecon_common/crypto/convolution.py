"""Exact cyclic convolution of bit sequences, by a number-theoretic transform.

A sequence of length N is a polynomial modulo x^N - 1, with coefficients modulo PRIME. A residue modulo
x^2h - r^2 splits into residues modulo x^h - r and x^h + r. Splitting stops at `_LEAF` coefficients, where the
schoolbook product is faster than loops too short to vectorise. A true coefficient counts at most N ones and
N < PRIME, so its residue is the count itself: nothing is ever rounded.
"""

import numpy as np
from numba import uint32, uint64
from numpy.typing import NDArray

from qrecon_common.jit import inline, kernel

Residues = NDArray[np.uint32]

PRIME = 5 * 2**25 + 1
_GENERATOR = 3
_LEAF = 32  # _LEAF * PRIME^2 < 2^60, so a leaf sums its products without reducing them
MIN_LENGTH = _LEAF
MAX_LENGTH = 2**25


class Convolver:
    """Two buffers of `length` entries, a power of two from MIN_LENGTH to MAX_LENGTH, and their transform."""

    def __init__(self, length: int) -> None:
        self.left = np.zeros(length, np.uint32)
        self.right = np.zeros(length, np.uint32)
        leaves = length // _LEAF
        self._roots = _root_table(_GENERATOR, leaves)
        self._inverse_roots = _root_table(pow(_GENERATOR, -1, PRIME), leaves)
        self._scale = np.uint32(pow(leaves, -1, PRIME))

    def run(self) -> None:
        """With zeros and ones in both buffers, set left[i] to the sum over j of left[i - j] * right[j].

        Indices are cyclic. `right` is overwritten.
        """
        self.right *= self._scale  # each level of merging doubles the result
        _convolve(self.left, self.right, self._roots, self._inverse_roots)


def _root_table(generator: int, count: int) -> Residues:
    """Roots of unity in bit-reversed order: piece b of any level is a residue modulo x^size - table[b]^2."""
    table = np.ones(1, np.int64)
    while table.size < count:
        root = pow(generator, (PRIME - 1) // (4 * table.size), PRIME)
        table = np.concatenate([table, table * root % PRIME])
    return table.astype(np.uint32)


@inline
def _reduce(value: int) -> int:
    """From [0, 2 PRIME) to [0, PRIME): a subtraction that wraps round loses the comparison."""
    return min(uint32(value), uint32(uint32(value) - uint32(PRIME)))


@inline
def _quotient(root: int) -> int:
    return uint32((uint64(root) << uint64(32)) // uint64(PRIME))


@inline
def _times(value: int, root: int, quotient: int) -> int:
    """value * root modulo PRIME for any 32-bit value. The estimate is short by at most one (Shoup)."""
    estimate = (uint64(value) * uint64(quotient)) >> uint64(32)
    return _reduce(uint64(value) * uint64(root) - estimate * uint64(PRIME))


@kernel
def _split(data: Residues, start: int, half: int, root: int) -> None:
    quotient = _quotient(root)
    for index in range(uint64(start), uint64(start + half)):
        partner = index + uint64(half)
        low, high = data[index], _times(data[partner], root, quotient)
        data[index] = _reduce(low + high)
        data[partner] = _reduce(low + uint32(PRIME) - high)


@kernel
def _merge(data: Residues, start: int, half: int, inverse_root: int) -> None:
    quotient = _quotient(inverse_root)
    for index in range(uint64(start), uint64(start + half)):
        partner = index + uint64(half)
        low, high = data[index], data[partner]
        data[index] = _reduce(low + high)
        data[partner] = _times(uint32(low + uint32(PRIME) - high), inverse_root, quotient)


@kernel
def _convolve(left: Residues, right: Residues, roots: Residues, inverse_roots: Residues) -> None:
    """Walk the tree of splits depth first, so that all but its top levels stay in the cache."""
    unrolled = np.empty(2 * _LEAF, np.uint32)
    backwards = np.empty(_LEAF, np.uint32)
    for leaf in range(roots.size):
        start = leaf * _LEAF
        size = start & -start if start else left.size
        while size > _LEAF:
            _split(left, start, size // 2, roots[start // size])
            _split(right, start, size // 2, roots[start // size])
            size //= 2

        # Modulo x^_LEAF - wrap, a coefficient that leaves at the top returns multiplied by wrap.
        wrap = _times(roots[leaf], roots[leaf], _quotient(roots[leaf]))
        quotient = _quotient(wrap)
        for index in range(_LEAF):
            unrolled[index] = _times(left[uint64(start + index)], wrap, quotient)
            unrolled[_LEAF + index] = left[uint64(start + index)]
            backwards[index] = right[uint64(start + _LEAF - 1 - index)]
        for index in range(_LEAF):
            total = uint64(0)
            for term in range(_LEAF):
                total += uint64(unrolled[uint64(index + 1 + term)]) * uint64(backwards[term])
            left[uint64(start + index)] = total % uint64(PRIME)

        end = start + _LEAF
        size = 2 * _LEAF
        while end & (size - 1) == 0:
            _merge(left, end - size, size // 2, inverse_roots[end // size - 1])
            size *= 2
