"""The modified Toeplitz hash of privacy amplification.

For a key x of n bits, m output bits, k = n - m and a seed s of n - 1 bits:

    y[i] = x[k + i] + sum over j < k of s[(i - j) mod (n - 1)] * x[j]    (mod 2)

The family is two-universal. The sum is a convolution, which is done one tile of the matrix at a time.
"""

from collections.abc import Iterator

import numpy as np

from qrecon_common.base.bits import Bytes, Key, byte_length
from qrecon_common.base.errors import InputError
from qrecon_common.crypto import convolution

MAX_INPUT_BITS = 2**30
_UNCUT_WORDS = 2**11  # a transform this short takes only a few times as long as the call for it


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
    if not needed:
        return Key(packed=key.packed[: byte_length(output_bits)].copy(), length=output_bits)
    shape = int(output_bits), int(key.length - output_bits)
    height, width = (-(-bits // convolution.WORD_BITS) for bits in shape)
    tiles = list(_tiles(height, width))
    workspace = convolution.workspace(max(tile[-1] for tile in tiles))
    words = np.zeros(height * convolution.WORD_BITS // 8, np.uint8)
    key_bytes, seed_bytes = _read_only(key), _read_only(seed)
    for tile in tiles:
        convolution.add_tile(words, key_bytes, seed_bytes, shape, tile, workspace)
    output = words[: byte_length(output_bits)]
    output[-1] &= 0xFF << -shape[0] % 8 & 0xFF
    return Key(packed=output, length=output_bits)


def _read_only(key: Key) -> Bytes:
    """Every key has the same type for the kernel, which is then compiled once."""
    view = np.ascontiguousarray(key.packed).view()
    view.flags.writeable = False
    return view


def _tiles(rows: int, columns: int) -> Iterator[tuple[int, int, int, int, int]]:
    """Cover a matrix, measured in words, with tiles as `convolution.add_tile` takes them.

    A tile's height and width must together fit a transform, whose length is a power of two. A matrix is cut
    across its longer side if it is too large, if it is thin, or if it is only just over such a length.
    """
    pending = [(0, rows, 0, columns)]
    while pending:
        top, height, first, width = pending.pop()
        size, shorter = height + width, min(height, width)
        worthwhile = convolution.transform_length(min(size - size // 5, 8 * shorter))
        length = min(max(worthwhile, _UNCUT_WORDS), convolution.MAX_LENGTH)
        cut = max(length - shorter, length // 2)
        if size <= length:
            yield top, height, first, width, convolution.transform_length(size)
        elif height > width:
            pending += [(top + cut, height - cut, first, width), (top, cut, first, width)]
        else:
            pending += [(top, height, first + cut, width - cut), (top, height, first, cut)]
