"""Look-ups in a constant table of 64 entries, for all 32 lanes at once."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from qrecon_common.jit.lanes import BYTES, WIDTH, WORDS, call, unary
from qrecon_common.jit.target import VECTOR_PATH

ENTRIES = 64
_INT32 = ir.IntType(32)
_HALF = ir.VectorType(ir.IntType(16), WIDTH // 2)


def _pick(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(order))(list(order)))


def _avx512(builder: Any, table: Sequence[int], index: Any) -> Any:
    low, high = WORDS(list(table[:WIDTH])), WORDS(list(table[WIDTH:]))
    return call(builder, "llvm.x86.avx512.vpermi2var.hi.512", WORDS, low, index, high)


def _avx2(builder: Any, table: Sequence[int], index: Any) -> Any:
    """Pack the indices into bytes, and look up each byte of the result in slices of 16 entries.

    A byte shuffle gives 0 for a negative index and otherwise reads the low four bits. So index + 112 - 16k
    reads slice k exactly when index < 16(k + 1), and slices stored as differences add up to the entry.
    """
    halves = [_pick(builder, index, index, range(start, start + 16)) for start in (0, 16)]
    packed = call(builder, "llvm.x86.avx2.packuswb", BYTES, *halves)
    planes = []
    for shift in (0, 8):
        entries = [(entry >> shift) & 255 for entry in table] + [0] * 16
        plane = BYTES(None)
        for start in range(0, ENTRIES, 16):
            piece = [entries[at] ^ entries[at + 16] for at in range(start, start + 16)]
            if any(piece):
                control = builder.add(packed, BYTES([112 - start] * WIDTH))
                found = call(builder, "llvm.x86.avx2.pshuf.b", BYTES, BYTES(piece * 2), control)
                plane = builder.xor(plane, found)
        planes.append(plane)
    # Packing works within each 128-bit half; interleaving the planes in the same way restores the order.
    unpacked = []
    for start in (0, 8):
        order = [half + start + at + side for half in (0, 16) for at in range(8) for side in (0, WIDTH)]
        unpacked.append(builder.bitcast(_pick(builder, planes[0], planes[1], order), _HALF))
    return _pick(builder, unpacked[0], unpacked[1], range(WIDTH))


def _generic(builder: Any, table: Sequence[int], index: Any) -> Any:
    value = ir.ArrayType(WORDS.element, ENTRIES)(list(table))
    stored = cgutils.global_constant(builder.module, builder.module.get_unique_name("table"), value)
    result = WORDS(ir.Undefined)
    for lane in map(_INT32, range(WIDTH)):
        position = builder.zext(builder.extract_element(index, lane), _INT32)
        entry = builder.load(builder.gep(stored, [_INT32(0), position]))
        result = builder.insert_element(result, entry, lane)
    return result


def table_lookup(table: Sequence[int]) -> Any:
    """An operation that maps each lane to table[min(lane, 63)], the lane taken as unsigned."""
    look_up = {"avx512": _avx512, "avx2": _avx2, "generic": _generic}[VECTOR_PATH]
    last = WORDS([ENTRIES - 1] * WIDTH)
    return unary(
        lambda builder, index: look_up(builder, table, call(builder, "llvm.umin.v32i16", WORDS, index, last))
    )
