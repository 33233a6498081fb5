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
    """Make an operation of two arguments, which are both of the result's `kind`."""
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


def spread(builder: Any, layout: Any, value: Any) -> Any:
    """A vector with `value` in every lane."""
    first = builder.insert_element(layout(ir.Undefined), value, INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, layout.count)(None))


def _negative(builder: Any, value: Any) -> Any:
    return builder.icmp_signed("<", value, BYTES(None))


def _apply_sign(builder: Any, value: Any, sign: Any) -> Any:
    if VECTOR_PATH not in ("avx2", "avx512"):
        return builder.select(_negative(builder, sign), builder.neg(value), value)
    # This instruction would clear the lanes whose sign is 0.
    return call(
        builder, "llvm.x86.avx2.psign.b", BYTES, value, builder.or_(sign, held(builder, BYTES, [1] * WIDTH))
    )


splat = unary(lambda builder, value: spread(builder, BYTES, value), types.int8)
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


def load_and_store(kind: Vector, *, align: int, by_vector: bool = False) -> tuple[Any, Any]:
    """The operations load(array, index) and store(array, index, value), for an array of `kind`'s elements.

    The index counts elements, or with `by_vector` whole vectors. `align` is an element's size in bytes.
    """

    def address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
        data, pointer = context.make_array(array_type)(context, builder, array).data, kind.layout.as_pointer()
        if by_vector:
            return builder.gep(builder.bitcast(data, pointer), [index])
        return builder.bitcast(builder.gep(data, [index]), pointer)

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return builder.load(address(context, builder, array, *args), align=align)

        return kind(array, types.int64), emit

    @intrinsic
    def store(_: Any, array: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            builder.store(args[2], address(context, builder, array, args[0], args[1]), align=align)

        return types.none(array, types.int64, kind), emit

    return load, store


load, store = load_and_store(lanes, align=1)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an element into the nearest cache."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *args), BYTES.element.as_pointer())
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(3), INT32(1))

    return types.none(array, types.int64), emit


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


def _word_to_count(emit: Callable[..., Any]) -> Any:
    return unary(
        lambda builder, word: builder.zext(emit(builder, word), ir.IntType(64)), types.uint32, types.int64
    )


count_ones = _word_to_count(lambda builder, word: builder.ctpop(word))
#: The position of a word's lowest set bit.
lowest_one = _word_to_count(lambda builder, word: builder.cttz(word, ir.IntType(1)(0)))
#: Bit k is bit (k + turn) % 32 of the word: `load_rotated` for one bit a lane.
rotate_word = binary(
    lambda builder, word, turn: call(builder, "llvm.fshr.i32", INT32, word, word, turn), types.uint32
)
