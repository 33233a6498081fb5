"""A Numba type of 8 float32 lanes, with what sum-product decoding needs.

Loads and stores take a flat float32 array and count in whole vectors. They check no bounds. Rounding may
differ between targets, so nothing that two nodes must agree on is computed with these.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import Polynomial

from qrecon_common.jit.lanes import INT32, Vector, binary, call, unary
from qrecon_common.jit.target import VECTOR_PATH

LANES = 8
_FLOATS, _WORDS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(INT32, LANES)
floats = Vector("Floats", _FLOATS)

_MANTISSA, _BIAS = 1 << 23, 127
# Cubics in a mantissa m = 1 + x, exact at both ends and fitted for the least greatest error between them:
# 2^x to within 2e-4 of itself, and log2(m) - x to within 1e-3.
_X = Polynomial([-1, 1])
_POWER = 1 + _X - _X * (1 - _X) * (0.3046 + 0.0782 * _X)
_LOG_EXCESS = _X * (1 - _X) * (0.4228 - 0.1564 * _X)
#: A float32 tanh is 1 from here on.
_SATURATED = 30.0
#: Keeps a message within 21 bits, above which the rounding of a long product would show.
_SUREST = 1 - 2.0**-20


def _all(value: float) -> Any:
    return _FLOATS([float(value)] * LANES)


def _spread(builder: Any, layout: Any, value: Any) -> Any:
    first = builder.insert_element(layout(ir.Undefined), value, INT32(0))
    return builder.shuffle_vector(first, first, _WORDS(None))


def _multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return call(builder, "llvm.fmuladd.v8f32", _FLOATS, left, right, addend)


def _clamp(builder: Any, value: Any, bound: float) -> Any:
    for order, limit in (("<", _all(bound)), (">", _all(-bound))):
        value = builder.select(builder.fcmp_ordered(order, value, limit), value, limit)
    return value


def _of_mantissa(builder: Any, polynomial: Polynomial, bits: Any) -> Any:
    fraction = builder.and_(bits, _WORDS([_MANTISSA - 1] * LANES))
    mantissa = builder.bitcast(builder.or_(fraction, _WORDS([_BIAS * _MANTISSA] * LANES)), _FLOATS)
    total = _all(polynomial.coef[-1])
    for coefficient in polynomial.coef[-2::-1]:
        total = _multiply_add(builder, total, mantissa, _all(coefficient))
    return total


def _to_factor(builder: Any, soft: Any) -> Any:
    scaled = _multiply_add(
        builder, _clamp(builder, soft, _SATURATED), _all(_MANTISSA), _all(_BIAS * _MANTISSA)
    )
    bits = builder.fptosi(scaled, _WORDS)
    whole = builder.bitcast(builder.and_(bits, _WORDS([-_MANTISSA] * LANES)), _FLOATS)
    power = _of_mantissa(builder, _POWER, bits)
    return builder.fdiv(*(_multiply_add(builder, whole, power, _all(one)) for one in (-1, 1)))


def _to_soft(builder: Any, factor: Any) -> Any:
    odds = builder.fdiv(
        *(_multiply_add(builder, factor, _all(each), _all(1)) for each in (_SUREST, -_SUREST))
    )
    bits = builder.bitcast(odds, _WORDS)
    rough = _multiply_add(builder, builder.sitofp(bits, _FLOATS), _all(1 / _MANTISSA), _all(-_BIAS))
    return builder.fadd(rough, _of_mantissa(builder, _LOG_EXCESS, bits))


def _negative_bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(builder.fcmp_ordered("<", value, _all(0)), ir.IntType(LANES))


splat = unary(lambda builder, value: _spread(builder, _FLOATS, value), types.float32, floats)
add = binary(lambda builder, left, right: builder.fadd(left, right), floats)
subtract = binary(lambda builder, left, right: builder.fsub(left, right), floats)
multiply = binary(lambda builder, left, right: builder.fmul(left, right), floats)
#: The quotient, kept within -1 and 1.
divide_factors = binary(lambda builder, left, right: _clamp(builder, builder.fdiv(left, right), 1), floats)
#: From a soft value L = log2 P(0)/P(1) to P(0) - P(1), which is tanh(L ln(2) / 2); and back.
to_factor, to_soft = unary(_to_factor, floats, floats), unary(_to_soft, floats, floats)
#: Bit k of the result is set where lane k is negative.
negative_bits = unary(_negative_bits, floats, types.uint8)


@intrinsic
def choose(_: Any, bits: Any, then: Any, otherwise: Any) -> Any:
    """Lane k is that of `then` where bit k is set."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.select(builder.bitcast(args[0], ir.VectorType(ir.IntType(1), LANES)), *args[1:])

    return floats(types.uint8, floats, floats), emit


@intrinsic
def rotate(_: Any, value: Any, turn: Any) -> Any:
    """Lane k is lane (k + turn) % 8 of the value."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        sources = builder.add(_spread(builder, _WORDS, args[1]), _WORDS(list(range(LANES))))
        if VECTOR_PATH in ("avx2", "avx512"):
            return call(builder, "llvm.x86.avx2.permps", _FLOATS, args[0], sources)
        result = _FLOATS(ir.Undefined)
        for lane in map(INT32, range(LANES)):
            source = builder.and_(builder.extract_element(sources, lane), INT32(LANES - 1))
            result = builder.insert_element(result, builder.extract_element(args[0], source), lane)
        return result

    return floats(floats, types.int32), emit


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [index])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return floats(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1]), align=4)

    return types.none(array, types.int64, floats), emit
