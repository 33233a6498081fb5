"""The modified Toeplitz hash of privacy amplification.

For a key x of n bits, m output bits, k = n - m and a seed s of n - 1 bits:

    y[i] = x[k + i] + sum over j < k of s[(i - j) mod (n - 1)] * x[j]    (mod 2)

The family is two-universal. The sum is a convolution, which is done in integers.
"""

import numpy as np

from qrecon_common.bits import Bytes, Key, byte_length
from qrecon_common.crypto import convolution
from qrecon_common.errors import InputError

MAX_INPUT_BITS = 2**27
_PIECE_BITS = 2**20  # bits are unpacked this many at a time, to keep temporary arrays small


def seed_bits(input_bits: int, output_bits: int) -> int:
    """The length of the seed: none when the output is empty or the whole key."""
    if not 0 <= output_bits <= input_bits:
        raise InputError(
            f"cannot hash a key of {input_bits} bits to {output_bits}; ask for 0 to {input_bits} bits"
        )
    return input_bits - 1 if 0 < output_bits < input_bits else 0


def toeplitz_hash(key: Key, seed: Key, output_bits: int) -> Key:
    """Hash `key` to `output_bits` bits. The seed must be uniform, fresh and `seed_bits` long."""
    if key.length > MAX_INPUT_BITS:
        raise InputError(
            f"a key of {key.length} bits is too long to amplify; split it into keys of at most "
            f"{MAX_INPUT_BITS} bits"
        )
    needed = seed_bits(key.length, output_bits)
    if seed.length != needed:
        raise InputError(
            f"hashing {key.length} bits to {output_bits} takes a seed of {needed} bits, not {seed.length}"
        )
    columns = key.length - output_bits
    output = np.zeros(byte_length(output_bits), np.uint8)
    for done in range(0, output_bits, _PIECE_BITS):
        _add(output, done, _unpack(key, columns + done, min(_PIECE_BITS, output_bits - done)))
    if needed:
        _add_product(output, key, seed, output_bits, columns)
    return Key(packed=output, length=output_bits)


def _add_product(output: Bytes, key: Key, seed: Key, rows: int, columns: int) -> None:
    """Add the Toeplitz matrix times the key's first `columns` bits, one tile of the matrix at a time."""
    length = min(max(1 << (seed.length - 1).bit_length(), convolution.MIN_LENGTH), convolution.MAX_LENGTH)
    tile_rows, tile_columns = _tile_shape(rows, columns, length)
    convolver = convolution.Convolver(length)
    for top in range(0, rows, tile_rows):
        height = min(tile_rows, rows - top)
        for first in range(0, columns, tile_columns):
            width = min(tile_columns, columns - first)
            # The tile's diagonals, from its top right corner to its bottom left.
            _load(convolver.left, seed, top - (first + width - 1), height + width - 1)
            _load(convolver.right, key, first, width)
            convolver.run()
            counts = convolver.left[width - 1 : width - 1 + height]
            for done in range(0, height, _PIECE_BITS):
                _add(output, top + done, (counts[done : done + _PIECE_BITS] & 1).astype(np.uint8))


def _tile_shape(rows: int, columns: int, length: int) -> tuple[int, int]:
    """Rows and columns of a tile with at most `length` diagonals. Every tile starts on an output byte."""
    if rows + columns - 1 <= length:
        return rows, columns
    tile_rows = min(rows, max(length // 2, (length - columns) // 8 * 8))
    return tile_rows, length + 1 - tile_rows


def _load(buffer: convolution.Residues, source: Key, start: int, count: int) -> None:
    """Fill the buffer with `count` bits, read cyclically from `start`, and then zeros."""
    done = 0
    while done < count:
        position = (start + done) % source.length
        size = min(_PIECE_BITS, count - done, source.length - position)
        buffer[done : done + size] = _unpack(source, position, size)
        done += size
    buffer[count:] = 0


def _unpack(source: Key, start: int, count: int) -> Bytes:
    return np.unpackbits(source.packed[start // 8 : byte_length(start + count)])[start % 8 :][:count]


def _add(output: Bytes, start: int, bits: Bytes) -> None:
    output[start // 8 : byte_length(start + bits.size)] ^= np.packbits(bits)
