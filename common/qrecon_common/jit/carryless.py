"""Arithmetic in GF(2^64), eight elements at a time, by carry-less multiplication.

An element is a uint64 whose bit i is the coefficient of t^i, modulo t^64 + t^4 + t^3 + t + 1. Every target
gives the same elements, and none branches on them or uses them as an address. Loads and stores take a flat
uint64 array and an element index, and check no bounds.
"""

from collections.abc import Iterable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qrecon_common.jit.lanes import INT32, Vector, binary, call, load_and_store, pick, unary
from qrecon_common.jit.target import CARRYLESS_PATH

WIDTH = 8
MODULUS = 1 << 64 | 0b11011
_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, WIDTH)
_elements = Vector("Elements", _WORDS)
#: Products of 128 bits, not yet reduced: the eight low words, then the eight high ones.
_products = Vector("Products", ir.VectorType(_WORD, 2 * WIDTH))
#: The words that one x86 instruction takes, and its name's ending in LLVM.
_X86_FORMS = {"vpclmulqdq": (4, ".256"), "pclmulqdq": (2, "")}


def _each(value: int) -> Any:
    return _WORDS([value] * WIDTH)


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        order = range(2 * parts[0].type.count)
        parts = [pick(builder, parts[at], parts[at + 1], order) for at in range(0, len(parts), 2)]
    return parts[0]


def _sum(builder: Any, terms: Iterable[Any]) -> Any:
    return reduce(builder.xor, terms)


def _multiply_x86(builder: Any, values: Any, factors: Any) -> Any:
    """An instruction multiplies either the even words or the odd ones."""
    count, ending = _X86_FORMS[CARRYLESS_PATH]
    factor = pick(builder, factors, factors, range(count))
    parts = [pick(builder, values, values, range(at, at + count)) for at in range(0, WIDTH, count)]
    products = [
        call(builder, f"llvm.x86.pclmulqdq{ending}", part.type, part, factor, ir.IntType(8)(odd))
        for odd in (0, 1)
        for part in parts
    ]
    both = _joined(builder, products)
    order = [at + odd + high for high in (0, 1) for at in range(0, WIDTH, 2) for odd in (0, WIDTH)]
    return pick(builder, both, both, order)


def _multiply_arm(builder: Any, values: Any, factors: Any) -> Any:
    factor, result = builder.extract_element(factors, INT32(0)), ir.VectorType(ir.IntType(8), 16)
    words = [builder.extract_element(values, INT32(lane)) for lane in range(WIDTH)]
    products = [call(builder, "llvm.aarch64.neon.pmull64", result, word, factor) for word in words]
    both = builder.bitcast(_joined(builder, products), _products.layout)
    return pick(builder, both, both, [2 * lane + high for high in (0, 1) for lane in range(WIDTH)])


def _multiply_halves(builder: Any, left: Any, right: Any) -> Any:
    """The carry-less product of the low 32 bits, from integer products of every fourth bit.

    A position of such a product counts at most 8 ones, so its carries stay in the three unused bits above it.
    """
    lefts, rights = (
        [builder.and_(side, _each(0x11111111 << at)) for at in range(4)] for side in (left, right)
    )
    counts = [
        _sum(builder, (builder.mul(lefts[one], rights[(at - one) % 4]) for one in range(4)))
        for at in range(4)
    ]
    return _sum(builder, (builder.and_(counts[at], _each(0x1111111111111111 << at)) for at in range(4)))


def _multiply_generic(builder: Any, values: Any, factors: Any) -> Any:
    """Karatsuba's three products of halves."""
    half = _each(32)
    upper_values, upper_factors = builder.lshr(values, half), builder.lshr(factors, half)
    low = _multiply_halves(builder, values, factors)
    high = _multiply_halves(builder, upper_values, upper_factors)
    mixed = _multiply_halves(builder, builder.xor(values, upper_values), builder.xor(factors, upper_factors))
    middle = _sum(builder, [mixed, low, high])
    return _joined(
        builder, [builder.xor(low, builder.shl(middle, half)), builder.xor(high, builder.lshr(middle, half))]
    )


@intrinsic
def multiply(_: Any, values: Any, factor: Any) -> Any:
    """Each element times one factor, as products."""
    form = {"pmull": _multiply_arm, "generic": _multiply_generic}.get(CARRYLESS_PATH, _multiply_x86)

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        first = builder.insert_element(_WORDS(ir.Undefined), args[1], INT32(0))
        return form(builder, args[0], pick(builder, first, first, [0] * WIDTH))

    return _products(_elements, types.uint64), emit


def _reduced(builder: Any, products: Any) -> Any:
    """t^64 is t^4 + t^3 + t + 1. A product has 127 bits, so only two of those terms overflow again."""
    low, high = (pick(builder, products, products, range(at, at + WIDTH)) for at in (0, WIDTH))
    high = _sum(builder, [high, builder.lshr(high, _each(60)), builder.lshr(high, _each(61))])
    return _sum(builder, [low, high, *(builder.shl(high, _each(power)) for power in (1, 3, 4))])


reduced = unary(_reduced, _products, _elements)
add = binary(lambda builder, left, right: builder.xor(left, right), _elements)
add_products = binary(lambda builder, left, right: builder.xor(left, right), _products)
load, store = load_and_store(_elements, align=8)
