"""Look-ups in constant tables of 64 entries, from lanes to 16-bit sums and back.

A value of sums holds one uint16 for each lane, in whatever order the target widens fastest. Only the
look-ups here can see into it, and they undo that order.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from qrecon_common.jit.lanes import BYTES, INT32, WIDTH, Vector, builtin, call, held, lanes, pick, unary
from qrecon_common.jit.target import VECTOR_PATH

ENTRIES = 64
_WORDS = ir.VectorType(ir.IntType(16), WIDTH)
_sums = Vector("Sums", _WORDS)

#: Takes any integer.
no_sums = unary(lambda _builder, _value: _WORDS(None), types.int64, _sums)
#: Both saturate.
add_sums, subtract_sums = builtin("uadd.sat", _sums), builtin("usub.sat", _sums)


def widening_lookup(table: Sequence[int]) -> Any:
    """An operation from lanes to sums: table[min(lane, 63)], the lane taken as unsigned."""

    def emit(builder: Any, value: Any) -> Any:
        if VECTOR_PATH in ("avx2", "neon") and not table[-1]:
            index = value
        else:
            index = call(
                builder, "llvm.umin.v32i8", BYTES, value, held(builder, BYTES, [ENTRIES - 1] * WIDTH)
            )
        if VECTOR_PATH == "avx512":
            return _permute_words(builder, table, builder.zext(index, _WORDS))
        if VECTOR_PATH == "generic":
            return _lane_by_lane(builder, table, index, _WORDS)
        if VECTOR_PATH == "neon":
            low, high = (
                _table_bytes(builder, [entry >> by & 255 for entry in table], index) for by in (0, 8)
            )
            order = [at + side for at in range(WIDTH) for side in (0, WIDTH)]
            return builder.bitcast(pick(builder, low, high, order), _WORDS)
        low, high = (_shuffle_bytes(builder, [entry >> by & 255 for entry in table], index) for by in (0, 8))
        # Interleave within each 128-bit half, which is the order that packing undoes.
        order = [start + at + side for start in (0, 16, 8, 24) for at in range(8) for side in (0, WIDTH)]
        return builder.bitcast(pick(builder, low, high, order), _WORDS)

    return unary(emit, lanes, _sums)


def narrowing_lookup(tables: dict[int, Sequence[int]]) -> Any:
    """An operation from sums to lanes: tables[shift][min(sum >> shift, 63)], added up over the shifts."""

    def emit(builder: Any, value: Any) -> Any:
        result = _WORDS(None) if VECTOR_PATH == "avx512" else BYTES(None)
        for shift, table in tables.items():
            index = builder.lshr(value, _WORDS([shift] * WIDTH))
            if VECTOR_PATH == "avx2":
                halves = [pick(builder, index, index, range(start, start + 16)) for start in (0, 16)]
                packed = call(builder, "llvm.x86.avx2.packuswb", BYTES, *halves)
                result = builder.add(result, _shuffle_bytes(builder, table, packed))
                continue
            index = call(
                builder, "llvm.umin.v32i16", _WORDS, index, held(builder, _WORDS, [ENTRIES - 1] * WIDTH)
            )
            if VECTOR_PATH == "avx512":
                result = builder.add(result, _permute_words(builder, table, index))
            elif VECTOR_PATH == "neon":
                result = builder.add(result, _table_bytes(builder, table, builder.trunc(index, BYTES)))
            else:
                result = builder.add(result, _lane_by_lane(builder, table, index, BYTES))
        return builder.trunc(result, BYTES)

    if 0 in tables or any(table[-1] for table in tables.values()):
        raise ValueError("packing needs every shift to be at least 1, and every table to end in 0")
    return unary(emit, _sums, lanes)


def _permute_words(builder: Any, table: Sequence[int], index: Any) -> Any:
    low, high = held(builder, _WORDS, table[:WIDTH]), held(builder, _WORDS, table[WIDTH:])
    return call(builder, "llvm.x86.avx512.vpermi2var.hi.512", _WORDS, low, index, high)


def _shuffle_bytes(builder: Any, table: Sequence[int], index: Any) -> Any:
    """Look up in slices of 16 entries. An index past the table gives 0.

    A byte shuffle gives 0 for a negative index and otherwise reads the low four bits. So index + 112 - 16k
    reads slice k exactly when index < 16(k + 1), and slices stored as differences add up to the entry.
    """
    entries, result = [*table] + [0] * 16, BYTES(None)
    for start in range(0, ENTRIES, 16):
        piece = [entries[at] ^ entries[at + 16] for at in range(start, start + 16)]
        if any(piece):
            control = call(builder, "llvm.uadd.sat.v32i8", BYTES, index, BYTES([112 - start] * WIDTH))
            found = call(builder, "llvm.x86.avx2.pshuf.b", BYTES, BYTES(piece * 2), control)
            result = builder.xor(result, found)
    return result


def _table_bytes(builder: Any, table: Sequence[int], index: Any) -> Any:
    """NEON's TBL looks up 16 lanes in a table of four registers. An index past the table gives 0."""
    register = ir.VectorType(BYTES.element, 16)
    slices = [register(list(table[start : start + 16])) for start in range(0, ENTRIES, 16)]
    halves = [pick(builder, index, index, range(start, start + 16)) for start in (0, 16)]
    low, high = (call(builder, "llvm.aarch64.neon.tbl4.v16i8", register, *slices, half) for half in halves)
    return pick(builder, low, high, range(WIDTH))


def _lane_by_lane(builder: Any, table: Sequence[int], index: Any, layout: Any) -> Any:
    value = ir.ArrayType(layout.element, ENTRIES)(list(table))
    stored = cgutils.global_constant(builder.module, builder.module.get_unique_name("table"), value)
    result = layout(ir.Undefined)
    for lane in map(INT32, range(WIDTH)):
        position = builder.zext(builder.extract_element(index, lane), INT32)
        entry = builder.load(builder.gep(stored, [INT32(0), position]))
        result = builder.insert_element(result, entry, lane)
    return result
