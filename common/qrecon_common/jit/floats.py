"""A Numba type of 8 float32 lanes, with what sum-product decoding needs.

Loads and stores take a flat float32 array and count in whole vectors. They check no bounds. Rounding may
differ between targets, so nothing that two nodes must agree on is computed with these.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import Polynomial

from qrecon_common.jit.lanes import INT32, Vector, binary, call, load_and_store, spread, unary
from qrecon_common.jit.target import VECTOR_PATH

LANES = 8
_FLOATS, _WORDS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(INT32, LANES)
floats = Vector("Floats", _FLOATS)

_MANTISSA, _BIAS = 1 << 23, 127
# For a mantissa 1 + x this is log2(1 + x) - x: exact at both ends, and fitted to within 1e-3 between them.
_X = Polynomial([-1, 1])
_LOG_EXCESS = _X * (1 - _X) * (0.4228 - 0.1564 * _X)


def _all(value: float) -> Any:
    return _FLOATS([float(value)] * LANES)


def _multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return call(builder, "llvm.fmuladd.v8f32", _FLOATS, left, right, addend)


def _extreme(order: str) -> Any:
    return binary(
        lambda builder, left, right: builder.select(builder.fcmp_ordered(order, left, right), left, right),
        floats,
    )


def _log2(builder: Any, value: Any) -> Any:
    """A positive float's bits, read as an integer, are its exponent plus x."""
    bits = builder.bitcast(value, _WORDS)
    fraction = builder.and_(bits, _WORDS([_MANTISSA - 1] * LANES))
    mantissa = builder.bitcast(builder.or_(fraction, _WORDS([_BIAS * _MANTISSA] * LANES)), _FLOATS)
    excess = _all(_LOG_EXCESS.coef[-1])
    for coefficient in _LOG_EXCESS.coef[-2::-1]:
        excess = _multiply_add(builder, excess, mantissa, _all(coefficient))
    rough = _multiply_add(builder, builder.sitofp(bits, _FLOATS), _all(1 / _MANTISSA), _all(-_BIAS))
    return builder.fadd(rough, excess)


def _negative_bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(builder.fcmp_ordered("<", value, _all(0)), ir.IntType(LANES))


splat = unary(lambda builder, value: spread(builder, _FLOATS, value), types.float32, floats)
add = binary(lambda builder, left, right: builder.fadd(left, right), floats)
subtract = binary(lambda builder, left, right: builder.fsub(left, right), floats)
multiply = binary(lambda builder, left, right: builder.fmul(left, right), floats)
divide = binary(lambda builder, left, right: builder.fdiv(left, right), floats)
minimum, maximum = _extreme("<"), _extreme(">")
log2 = unary(_log2, floats, floats)
#: Bit k of the result is set where lane k is negative.
negative_bits = unary(_negative_bits, floats, types.uint8)


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    return floats(floats, floats, floats), lambda _c, builder, _s, args: _multiply_add(builder, *args)


@intrinsic
def where_equal(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", args[0], args[1]), args[2], args[3])

    return floats(floats, floats, floats, floats), emit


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
        sources = builder.add(spread(builder, _WORDS, args[1]), _WORDS(list(range(LANES))))
        if VECTOR_PATH in ("avx2", "avx512"):
            return call(builder, "llvm.x86.avx2.permps", _FLOATS, args[0], sources)
        result = _FLOATS(ir.Undefined)
        for lane in map(INT32, range(LANES)):
            source = builder.and_(builder.extract_element(sources, lane), INT32(LANES - 1))
            result = builder.insert_element(result, builder.extract_element(args[0], source), lane)
        return result

    return floats(floats, types.int32), emit


load, store = load_and_store(floats, align=4, by_vector=True)
