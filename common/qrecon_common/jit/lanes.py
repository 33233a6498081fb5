"""A Numba type of 32 int8 lanes, and its operations. One value holds one circulant.

Every operation gives the same lanes on every target. Loads and stores take a flat int8 array and an element
index, and check no bounds.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from qrecon_common.jit.target import VECTOR_PATH

WIDTH = 32
BYTES = ir.VectorType(ir.IntType(8), WIDTH)
INT32 = ir.IntType(32)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)


class Vector(types.Type):
    """A Numba type whose values are LLVM vectors."""

    def __init__(self, name: str, layout: Any) -> None:
        super().__init__(name=name)
        self.layout = layout


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Vector) -> None:
        super().__init__(manager, numba_type, numba_type.layout)


lanes = Vector("Lanes", BYTES)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of an LLVM intrinsic."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def unary(emit: Callable[..., Any], argument: Any = lanes, result: Any = lanes) -> Any:
    """Make an operation of one argument from a function that emits its LLVM code."""
    return intrinsic(lambda _, value: (result(argument), lambda _c, builder, _s, args: emit(builder, *args)))


def binary(emit: Callable[..., Any], kind: Any = lanes) -> Any:
    return intrinsic(
        lambda _, left, right: (kind(kind, kind), lambda _c, builder, _s, args: emit(builder, *args))
    )


def builtin(name: str, kind: Vector = lanes) -> Any:
    """The operation of two arguments that LLVM knows by this name."""
    full_name = f"llvm.{name}.v{WIDTH}{kind.layout.element}"
    return binary(lambda builder, left, right: call(builder, full_name, kind.layout, left, right), kind)


def held(builder: Any, layout: Any, entries: Sequence[int]) -> Any:
    """A constant that stays in a register. One that LLVM can see is loaded again at each use in a loop."""
    stored = ir.GlobalVariable(builder.module, layout, builder.module.get_unique_name("held"))
    stored.linkage, stored.initializer = "internal externally_initialized", layout(list(entries))
    value = builder.load(stored)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def pick(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    """The elements at these positions of the two vectors, laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(order))(list(order)))


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(BYTES(ir.Undefined), value, INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, WIDTH)(None))


def _negative(builder: Any, value: Any) -> Any:
    return builder.icmp_signed("<", value, BYTES(None))


def _apply_sign(builder: Any, value: Any, sign: Any) -> Any:
    if VECTOR_PATH not in ("avx2", "avx512"):
        return builder.select(_negative(builder, sign), builder.neg(value), value)
    # This instruction would clear the lanes whose sign is 0.
    return call(
        builder, "llvm.x86.avx2.psign.b", BYTES, value, builder.or_(sign, held(builder, BYTES, [1] * WIDTH))
    )


splat = unary(_splat, types.int8)
#: To be read as unsigned: -128 gives 128.
absolute = unary(lambda builder, value: call(builder, "llvm.abs.v32i8", BYTES, value, ir.IntType(1)(0)))
#: Bit k of the result is set where lane k is negative.
sign_bits = unary(lambda builder, v: builder.bitcast(_negative(builder, v), INT32), result=types.uint32)
#: Lane k is -1 where bit k is set, and 0 elsewhere.
from_bits = unary(lambda builder, bits: builder.sext(builder.bitcast(bits, _FLAGS), BYTES), types.uint32)
#: Both saturate.
add, subtract = builtin("sadd.sat"), builtin("ssub.sat")
#: Both wrap around, and are cheaper.
plus = binary(lambda builder, left, right: builder.add(left, right))
minus = binary(lambda builder, left, right: builder.sub(left, right))
min_unsigned = builtin("umin")
xor = binary(lambda builder, left, right: builder.xor(left, right))
#: The first argument, negated where the second is negative.
apply_sign = binary(_apply_sign)


@intrinsic
def where_equal(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.select(builder.icmp_signed("==", args[0], args[1]), args[2], args[3])

    return lanes(lanes, lanes, lanes, lanes), emit


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), BYTES.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=1)

    return lanes(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1]), align=1)

    return types.none(array, types.int64, lanes), emit


def _window(builder: Any, name: str, entries: list[int], start: Any) -> Any:
    """32 of 64 constant bytes, which share a cache line."""
    table = builder.module.globals.get(name)
    if table is None:
        table = cgutils.global_constant(builder.module, name, ir.ArrayType(BYTES.element, 64)(entries))
        table.align = 64
    return builder.load(builder.bitcast(builder.gep(table, [INT32(0), start]), BYTES.as_pointer()), align=1)


@intrinsic
def load_rotated(_: Any, array: Any, index: Any, turn: Any) -> Any:
    """Lane k is array[index + (k + turn) % 32]. The 32 elements on either side must be readable."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        def read(position: Any) -> Any:
            return builder.load(_address(context, builder, array, args[0], position), align=1)

        if VECTOR_PATH == "avx512":
            order = _window(builder, "rotation_sources", 2 * list(range(WIDTH)), args[2])
            return call(builder, "llvm.x86.avx512.permvar.qi.256", BYTES, read(args[1]), order)
        wrapped = _window(builder, "rotation_wraps", [0] * WIDTH + [-1] * WIDTH, args[2])
        start = builder.add(args[1], args[2])
        return builder.select(
            _negative(builder, wrapped), read(builder.sub(start, start.type(WIDTH))), read(start)
        )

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
        return call(builder, "llvm.fshr.i32", INT32, args[0], args[0], args[1])

    return types.uint32(types.uint32, types.uint32), emit
