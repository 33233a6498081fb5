"""A Numba type of 32 int16 lanes, and its operations. One value holds one circulant.

Every operation gives the same lanes on every target. Loads and stores take a flat array and an element
index, and check no bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from qrecon_common.jit.target import VECTOR_PATH

WIDTH = 32
WORDS = ir.VectorType(ir.IntType(16), WIDTH)
BYTES = ir.VectorType(ir.IntType(8), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)
_INT32 = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, WORDS)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of an LLVM intrinsic."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def unary(emit: Callable[..., Any], argument: Any = lanes, result: Any = lanes) -> Any:
    """Make an operation of one argument from a function that emits its LLVM code."""
    return intrinsic(lambda _, value: (result(argument), lambda _c, builder, _s, args: emit(builder, *args)))


def _binary(emit: Callable[..., Any], second: Any = lanes) -> Any:
    return intrinsic(
        lambda _, left, right: (lanes(lanes, second), lambda _c, builder, _s, args: emit(builder, *args))
    )


def _builtin(name: str) -> Any:
    return _binary(lambda builder, left, right: call(builder, f"llvm.{name}.v32i16", WORDS, left, right))


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(WORDS(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)(None))


def _negative(builder: Any, value: Any) -> Any:
    return builder.icmp_signed("<", value, WORDS(None))


splat = unary(_splat, types.int16)
absolute = unary(lambda builder, value: call(builder, "llvm.abs.v32i16", WORDS, value, ir.IntType(1)(0)))
#: Bit k of the result is set where lane k is negative.
sign_bits = unary(lambda builder, v: builder.bitcast(_negative(builder, v), _INT32), result=types.uint32)
#: Lane k is -1 where bit k is set, and 0 elsewhere.
from_bits = unary(lambda builder, bits: builder.sext(builder.bitcast(bits, _FLAGS), WORDS), types.uint32)
add = _builtin("sadd.sat")
subtract = _builtin("ssub.sat")
add_unsigned = _builtin("uadd.sat")
subtract_unsigned = _builtin("usub.sat")
min_unsigned = _builtin("umin")
max_unsigned = _builtin("umax")
xor = _binary(lambda builder, left, right: builder.xor(left, right))
shift_right = _binary(lambda builder, value, count: builder.lshr(value, _splat(builder, count)), types.int16)
#: The first argument, negated where the second is negative.
apply_sign = _binary(lambda builder, v, sign: builder.select(_negative(builder, sign), builder.neg(v), v))


@intrinsic
def where_equal(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.select(builder.icmp_signed("==", args[0], args[1]), args[2], args[3])

    return lanes(lanes, lanes, lanes, lanes), emit


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    stored = BYTES if array_type.dtype == types.int8 else WORDS
    return builder.bitcast(builder.gep(data, [index]), stored.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """32 elements of an int16 or int8 array."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        value = builder.load(_address(context, builder, array, *args), align=1)
        return builder.sext(value, WORDS) if array.dtype == types.int8 else value

    return lanes(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write 32 elements. Lanes that go to an int8 array must fit."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        stored = builder.trunc(args[2], BYTES) if array.dtype == types.int8 else args[2]
        builder.store(stored, _address(context, builder, array, args[0], args[1]), align=1)

    return types.none(array, types.int64, lanes), emit


def _constant_row(builder: Any, name: str, rows: list[list[int]], index: Any) -> Any:
    table = builder.module.globals.get(name)
    if table is None:
        value = ir.ArrayType(WORDS, len(rows))([WORDS(row) for row in rows])
        table = cgutils.global_constant(builder.module, name, value)
        table.align = 64
    return builder.load(builder.gep(table, [_INT32(0), index]), align=64)


@intrinsic
def load_rotated(_: Any, array: Any, index: Any, turn: Any) -> Any:
    """Lane k is array[index + (k + turn) % 32]. The 32 elements on either side must be readable."""
    steps = range(WIDTH)

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        def read(position: Any) -> Any:
            return builder.load(_address(context, builder, array, args[0], position), align=1)

        if VECTOR_PATH == "avx512":
            sources = [[(lane + by) % WIDTH for lane in steps] for by in steps]
            order = _constant_row(builder, "rotation_sources", sources, args[2])
            return call(builder, "llvm.x86.avx512.permvar.hi.512", WORDS, read(args[1]), order)
        wraps = [[-(lane + by >= WIDTH) for lane in steps] for by in steps]
        wrapped = _constant_row(builder, "rotation_wraps", wraps, args[2])
        start = builder.add(args[1], args[2])
        ahead, behind = read(start), read(builder.sub(start, start.type(WIDTH)))
        return builder.xor(ahead, builder.and_(builder.xor(ahead, behind), wrapped))

    return lanes(array, types.int64, types.int64), emit


@intrinsic
def count_ones(_: Any, word: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.zext(builder.ctpop(args[0]), ir.IntType(64))

    return types.int64(types.uint32), emit


@intrinsic
def lowest_one(_: Any, word: Any) -> Any:
    """The position of the lowest set bit."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.zext(builder.cttz(args[0], ir.IntType(1)(0)), ir.IntType(64))

    return types.int64(types.uint32), emit


@intrinsic
def rotate_word(_: Any, word: Any, turn: Any) -> Any:
    """Bit k is bit (k + turn) % 32 of the word: `load_rotated` for one bit a lane."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return call(builder, "llvm.fshr.i32", _INT32, args[0], args[0], args[1])

    return types.uint32(types.uint32, types.uint32), emit
