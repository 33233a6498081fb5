"""A Toeplitz matrix of bits times a vector of bits, by an additive FFT over GF(2^64).

Bits are cut into words of 32. Two words multiply, without carries, to 63 bits, so the field holds any sum of
such products exactly. With the vector's words reversed, the job is to find y[i] = sum over j of a[j] s[i +
j]. That is the transpose of multiplying by the polynomial a(x), so it needs a transform only as long as s.

To multiply, take residues down a tree. Let z = x^8, so that a coefficient of z is one vector of eight
elements. Let q_0(z) = z and q_(k+1) = q_k^2 + q_k. Then q_k is the sum of z^(2^j) over those j whose bits are
all in k, and dividing by it takes only additions. A residue modulo q_(k+1) + w^2 + w is divided into low +
q_k high, and so splits into low + w high, modulo q_k + w, and that plus high, modulo q_k + w + 1. Leaf i is a
residue modulo x^8 + point(i), where the schoolbook product takes over.

Each step adds a multiple of one entry to another, and its transpose adds the same multiple the other way. So
a goes down the tree as described, s goes down with each step transposed, and y comes up by the same
transposed steps in reverse order.
"""

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.jit import inline, kernel
from qrecon_common.jit.carryless import MODULUS, WIDTH, add, add_products, load, multiply, reduced, store

Elements = NDArray[np.uint64]

WORD_BITS = 32
#: The longest transform, in words. Its two buffers take 128 MiB, which is one key of 2^30 bits.
MAX_LENGTH = 2**23
_TABLE_BITS = 10  # two tables of this many index bits cover MAX_LENGTH / WIDTH leaves
_TABLE_SIZE = 1 << _TABLE_BITS


def _cantor_basis() -> list[int]:
    """Elements with b[0] = 1 and b[i]^2 + b[i] = b[i - 1]. The last may be any of trace 1, as t^61 is."""
    basis = [1 << 61]
    for _ in range(63):
        square = int(f"{basis[-1]:b}", 4)
        while square >> 64:
            square ^= MODULUS << square.bit_length() - 65
        basis.append(square ^ basis[-1])
    return basis[::-1]


def _point_tables() -> Elements:
    basis, tables = _cantor_basis(), []
    for first in (0, _TABLE_BITS):
        sums = [0]
        for element in basis[first : first + _TABLE_BITS]:
            sums += [each ^ element for each in sums]
        tables += sums
    return np.array(tables, np.uint64)


_POINTS = _point_tables()


def transform_length(words: int) -> int:
    return max(WIDTH, 1 << (words - 1).bit_length())


def workspace(length: int) -> Elements:
    """Room for a transform of this many words: two buffers, a leaf and alignment."""
    return np.empty(2 * length + 3 * WIDTH, np.uint64)


@inline
def _point(index: int) -> int:
    """The sum of the basis elements that the index's bits select. q_k maps point(i) to point(i >> k)."""
    return _POINTS[uint64(index % _TABLE_SIZE)] ^ _POINTS[uint64(_TABLE_SIZE + (index >> _TABLE_BITS))]


@inline
def _divide(data: Elements, start: int, level: int, quarter: int, transposed: bool) -> None:
    """Long division by q_level, for the quotient's terms in one quarter of a residue: 3, and then 2."""
    half = WIDTH << level
    at, end = start + quarter * (half >> 1), start + (quarter + 1) * (half >> 1)
    while level and at < end:
        value, term = load(data, at), level
        while term:
            term = (term - 1) & level
            other = at - half + (WIDTH << term)
            if transposed:
                value = add(value, load(data, other))
            else:
                store(data, other, add(value, load(data, other)))
        if transposed:
            store(data, at, value)
        at += WIDTH


@inline
def _split(data: Elements, seed: int, key: int, level: int, point: int) -> None:
    """Split the residues that start at `seed` and at `key`, each of 2^(level + 1) vectors."""
    half = WIDTH << level
    for quarter in (3, 2):
        _divide(data, key, level, quarter, np.bool_(False))
        _divide(data, seed, level, quarter, np.bool_(True))
    for at in range(0, half, WIDTH):
        high = load(data, key + half + at)
        low = add(load(data, key + at), reduced(multiply(high, point)))
        store(data, key + at, low)
        store(data, key + half + at, add(high, low))

        low = load(data, seed + at)
        high = add(load(data, seed + half + at), reduced(multiply(low, point)))
        store(data, seed + half + at, high)
        store(data, seed + at, add(low, high))


@inline
def _merge(data: Elements, start: int, level: int, point: int) -> None:
    half = WIDTH << level
    for at in range(start, start + half, WIDTH):
        high = load(data, at + half)
        low = add(load(data, at), high)
        store(data, at, low)
        store(data, at + half, add(high, reduced(multiply(low, point))))
    for quarter in (2, 3):
        _divide(data, start, level, quarter, np.bool_(True))


@kernel
def _correlate(data: Elements, seed: int, length: int) -> None:
    """Turn s, which starts at `seed`, into y. After s come a and room for two vectors.

    The tree is walked depth first, so that all but its top levels stay in the cache.
    """
    key, unrolled, leaves, level = seed + length, seed + 2 * length, length // WIDTH, 0
    while 1 << level < leaves:
        level += 1
    for leaf in range(leaves):
        at = leaf * WIDTH
        while level:
            level -= 1
            _split(data, seed + at, key + at, level, _point(leaf >> level))

        # Modulo x^8 + point, the sequence s goes on as itself times the point.
        values = load(data, seed + at)
        store(data, unrolled, values)
        store(data, unrolled + WIDTH, reduced(multiply(values, _point(leaf))))
        total = multiply(values, data[uint64(key + at)])
        for term in range(1, WIDTH):
            total = add_products(total, multiply(load(data, unrolled + term), data[uint64(key + at + term)]))
        store(data, seed + at, reduced(total))

        while leaf >> level & 1:
            first = leaf + 1 - (2 << level)
            _merge(data, seed + first * WIDTH, level, _point(first >> level))
            level += 1


@inline
def _word(packed: Bytes, position: int) -> int:
    """The 32 bits from this position on, the first one highest. Bits outside the array are 0."""
    first, window = position >> 3, 0
    if 0 <= first <= packed.size - 5:
        for at in range(5):
            window = window << 8 | int64(packed[uint64(first + at)])
    else:
        for at in range(first, first + 5):
            window = window << 8 | (int64(packed[at]) if 0 <= at < packed.size else 0)
    return window >> (8 - (position & 7)) & 0xFFFFFFFF


@kernel
def add_tile(
    output: Bytes, key: Bytes, seed: Bytes, shape: tuple[int, int], tile: tuple[int, ...], data: Elements
) -> None:
    """Add one tile's share of the hash to `output`, which is a whole number of words long.

    `shape` is the Toeplitz matrix's rows and columns, in bits. `tile` is the first row, the height, the first
    column, the width and the transform's length, in words. Tiles in column 0 also add the identity's share.
    """
    (rows, columns), (top, height, first, width, length) = shape, tile
    start = -int64(data.ctypes.data) // 8 % WIDTH  # so that no vector straddles two cache lines
    for at in range(start, start + 2 * length):
        data[uint64(at)] = 0
    for at in range(height + width):
        diagonal = WORD_BITS * (top - first - width + at)
        data[uint64(start + at)] = _word(seed, diagonal + (rows + columns - 1 if diagonal < 0 else 0))
    for at in range(width):
        column = WORD_BITS * (first + width - 1 - at)
        excess = max(column + WORD_BITS - columns, 0)
        data[uint64(start + length + at)] = _word(key, column) >> excess << excess

    _correlate(data, start, length)

    for at in range(height):
        # Of a product's 63 bits, the top 32 fall in its own word and the rest in the next.
        word = int64(data[uint64(start + at + 1)]) >> 31 ^ int64(data[uint64(start + at)]) << 1
        if first == 0:
            word ^= _word(key, columns + WORD_BITS * (top + at))
        for byte in range(4):
            output[uint64(4 * (top + at) + byte)] ^= word >> (24 - 8 * byte) & 0xFF
