"""Counting and selecting rounds in bit planes."""

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes, Key, byte_length
from qrecon_common.jit import kernel

#: The code of a round that Alice has no record of.
NOT_HELD = 16


def count(plane: Bytes) -> int:
    whole = plane.size // 8 * 8
    words = np.bitwise_count(plane[:whole].view(np.uint64)).sum()
    return int(words) + int.from_bytes(plane[whole:].tobytes()).bit_count()


def _selections() -> Bytes:
    """For each mask and byte, the bits of the byte that the mask selects, moved to the low end."""
    masks, values = np.ogrid[:256, :256]
    table = np.zeros((256, 256), np.int64)
    for place in reversed(range(8)):
        table = np.where(masks >> place & 1, table << 1 | values >> place & 1, table)
    return table.astype(np.uint8)


_SELECTIONS, _WEIGHTS = _selections(), np.bitwise_count(np.arange(256, dtype=np.uint8))


def select(plane: Bytes, mask: Bytes) -> Key:
    """The bits of `plane` where `mask` is 1."""
    length = count(mask)
    packed = np.zeros(byte_length(length) + 4, np.uint8)
    _select(_writable(plane), _writable(mask), _SELECTIONS, _WEIGHTS, packed)
    return Key(packed=packed[:-4], length=length)


def positions(mask: Bytes, ranks: NDArray[np.int64]) -> NDArray[np.int64]:
    """Where the ones of these ranks are, counting both from 0."""
    before = np.cumsum(np.bitwise_count(mask), dtype=np.int32)
    at = np.searchsorted(before, ranks.astype(np.int32), side="right")
    within = np.cumsum(np.unpackbits(mask[at, None], axis=1), axis=1, dtype=np.int32)
    return 8 * at + (within + (before[at] - within[:, -1])[:, None] <= ranks[:, None]).sum(axis=1)


def look_up(wanted: NDArray[np.uint64], held: NDArray[np.uint64], planes: Bytes, codes: Bytes) -> None:
    """Write the codes of the `wanted` rounds that a page holds. If its rounds are consecutive, `held` may be
    just the first."""
    _look_up(wanted, held, _writable(planes), codes)


def _writable(array: Bytes) -> Bytes:
    """Numba would compile a kernel once more for a read-only array."""
    return np.require(array, requirements=("C", "W"))


@kernel
def _select(plane: Bytes, mask: Bytes, selections: Bytes, weights: Bytes, packed: Bytes) -> None:
    pending, held, at = np.int64(0), np.int64(0), 0
    for index in range(mask.size):
        weight = np.int64(weights[mask[index]])
        pending, held = pending << weight | np.int64(selections[mask[index], plane[index]]), held + weight
        if held >= 32:
            held -= 32
            for byte in range(4):
                packed[at + byte] = pending >> (held + 24 - 8 * byte) & 255
            at += 4
    for byte in range(4):
        packed[at + byte] = pending << (32 - held) >> (24 - 8 * byte) & 255


@kernel
def _look_up(wanted: NDArray[np.uint64], held: NDArray[np.uint64], planes: Bytes, codes: Bytes) -> None:
    row = np.int64(0)
    for at in range(wanted.size):
        if held.size == 1:
            row = np.int64(wanted[at] - held[0])
        else:
            while held[row] < wanted[at]:
                row += 1
            if held[row] != wanted[at]:
                continue
        code = 0
        for plane in range(4):
            code |= (planes[plane, row >> 3] >> (7 - (row & 7)) & 1) << plane
        codes[at] = code
