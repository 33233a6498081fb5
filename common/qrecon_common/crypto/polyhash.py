"""The verification hash: a frame as a polynomial over the prime field of 2^64 - 59 elements.

The packed frame is cut into 7-byte little-endian coefficients, highest power first, and evaluated at a
random seed. There is no constant term, so that a tag never spells out key bits. Two different frames of L
coefficients agree on at most L seeds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qrecon_common.base.bits import Bytes, Key
from qrecon_common.jit import kernel

PRIME = 2**64 - 59
TAG_BITS = 64
_COEFFICIENT_BYTES = 7


@intrinsic
def _multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """(left * right + addend) mod PRIME, in 128 bits, using 2^64 = 59."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        first, second, third = (builder.zext(argument, wide) for argument in args)
        value = builder.add(builder.mul(first, second), third)
        for _fold in range(2):
            high = builder.mul(builder.lshr(value, wide(64)), wide(2**64 - PRIME))
            value = builder.add(high, builder.and_(value, wide(2**64 - 1)))
        over = builder.icmp_unsigned(">=", value, wide(PRIME))
        return builder.trunc(builder.select(over, builder.sub(value, wide(PRIME)), value), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64, types.uint64), emit


@kernel
def _evaluate(packed: Bytes, seed: np.uint64) -> np.uint64:
    total = np.uint64(0)
    for start in range(0, packed.size, _COEFFICIENT_BYTES):
        coefficient = np.uint64(0)
        for at in range(min(_COEFFICIENT_BYTES, packed.size - start)):
            coefficient |= np.uint64(packed[np.uint64(start + at)]) << np.uint64(8 * at)
        total = _multiply_add(total, seed, coefficient)
    return _multiply_add(total, seed, np.uint64(0))


def tag(frame: Key, seed: int) -> int:
    return int(_evaluate(frame.packed, np.uint64(seed)))


def collision_bound(bits: int) -> float:
    """The most that the chance can be of two different frames of this length having one tag."""
    return -(-bits // (8 * _COEFFICIENT_BYTES)) / PRIME
