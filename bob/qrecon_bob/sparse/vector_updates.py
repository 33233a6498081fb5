"""The equations of updates.py on eight lanes at once, in float32.

The unknown is the pattern of errors, so every prior is positive and the syndrome is the mismatch between
Alice's and Bob's. Soft values are log2 P(0)/P(1). A byte holds one bit for each lane.

`turns` is None when each lane is a frame of its own. Otherwise the lanes are parts of one frame, and an edge
joins lane k of its check to lane (k + turn) % 8 of its variable.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrecon_common.bits import Bytes
from qrecon_common.codes.sparse import Indices
from qrecon_common.jit import inline, kernel
from qrecon_common.jit.floats import (
    LANES,
    add,
    choose,
    divide_factors,
    load,
    multiply,
    negative_bits,
    rotate,
    splat,
    store,
    subtract,
    to_factor,
    to_soft,
)

Floats = NDArray[np.float32]
#: Where each node's edges start, and the node at the other end of each.
Edges = tuple[Indices, Indices]

#: A known bit's prior: more than the messages of 10^7 checks can outweigh.
_CERTAIN = 2.0**28
#: Added to a factor that will be divided by. Only a factor of 0 is small enough to notice.
_TINY = 1e-15


@inline
def _turned(value: Any, turns: Bytes | None, edge: int, direction: int) -> Any:
    if turns is None:
        return value
    return rotate(value, direction * np.int64(turns[np.uint32(edge)]))


@inline
def _prior(strengths: Floats, known: int) -> Any:
    return choose(known, splat(_CERTAIN), load(strengths, 0))


@inline
def _sign(bits: int) -> Any:
    return choose(bits, splat(-1.0), splat(1.0))


@kernel
def _update_checks(
    by_check: Edges,
    turns: Bytes | None,
    mismatch: Bytes,
    heard: Floats,
    soft: Floats,
    messages: Floats,
    row: Floats,
) -> None:
    """Flooding if `heard` is a copy of `soft`, and layered if it is `soft` itself."""
    starts, variables = by_check
    for check in range(mismatch.size):
        first, end = np.int64(starts[check]), np.int64(starts[check + 1])
        product = _sign(mismatch[check])
        for edge in range(first, end):
            posterior = _turned(load(heard, variables[np.uint32(edge)]), turns, edge, 1)
            factor = to_factor(subtract(posterior, load(messages, edge)))
            store(row, 2 * (edge - first), factor)
            store(row, 2 * (edge - first) + 1, product)
            product = multiply(product, factor)
        product = splat(1.0)
        for edge in range(end - 1, first - 1, -1):
            node = variables[np.uint32(edge)]
            message = to_soft(multiply(product, load(row, 2 * (edge - first) + 1)))
            product = multiply(product, load(row, 2 * (edge - first)))
            change = _turned(subtract(message, load(messages, edge)), turns, edge, -1)
            store(soft, node, add(load(soft, node), change))
            store(messages, edge, message)


@kernel
def _update_variables(
    by_variable: Edges,
    turns: Bytes | None,
    mismatch: Bytes,
    strengths: Floats,
    known: Bytes,
    soft: Floats,
    factors: Floats,
    products: Floats,
    column: Floats,
    listen: bool,
) -> None:
    """The shuffled schedule. Without `listen` the variables only announce their priors.

    A check has two `products`. The first is of all its factors, and an edge divides its own out of it. The
    second is built afresh for the next iteration, so that rounding errors do not pile up.
    """
    starts, checks = by_variable
    for check in range(mismatch.size):
        store(products, 2 * check, load(products, 2 * check + 1))
        store(products, 2 * check + 1, _sign(mismatch[check]))
    for node in range(known.size):
        first, end = np.int64(starts[node]), np.int64(starts[node + 1])
        posterior = _prior(strengths, known[node])
        if not listen:
            factor = add(to_factor(posterior), splat(_TINY))
            for edge in range(first, end):
                at = 2 * checks[np.uint32(edge)] + 1
                store(factors, edge, factor)
                store(products, at, multiply(load(products, at), _turned(factor, turns, edge, 1)))
            continue
        for edge in range(first, end):
            product = _turned(load(products, 2 * checks[np.uint32(edge)]), turns, edge, -1)
            others = divide_factors(product, load(factors, edge))
            message = to_soft(others)
            store(column, 2 * (edge - first), others)
            store(column, 2 * (edge - first) + 1, message)
            posterior = add(posterior, message)
        store(soft, node, posterior)
        for edge in range(first, end):
            at = 2 * checks[np.uint32(edge)]
            factor = add(to_factor(subtract(posterior, load(column, 2 * (edge - first) + 1))), splat(_TINY))
            store(factors, edge, factor)
            store(products, at, _turned(multiply(load(column, 2 * (edge - first)), factor), turns, edge, 1))
            store(products, at + 1, multiply(load(products, at + 1), _turned(factor, turns, edge, 1)))


@kernel
def _decide(soft: Floats, strengths: Floats, known: Bytes, copies: int, errors: Bytes) -> None:
    """The copies of a variable add up their soft values, with the prior counted once."""
    size = known.size // copies
    for node in range(size):
        total, prior = load(soft, node), _prior(strengths, known[node])
        for copy in range(1, copies):
            total = add(total, subtract(load(soft, copy * size + node), prior))
        for copy in range(copies):
            errors[np.uint32(copy * size + node)] = negative_bits(total)


@kernel
def _unsolved(by_check: Edges, turns: Bytes | None, mismatch: Bytes, errors: Bytes, among: int) -> int:
    """Those of the lanes `among` whose frame fails a check."""
    starts, variables = by_check
    failed = 0
    for check in range(mismatch.size):
        parity = np.int64(mismatch[check])
        for edge in range(starts[check], starts[check + 1]):
            bits = np.int64(errors[np.uint32(variables[np.uint32(edge)])])
            parity ^= bits if turns is None else (bits * 257) >> turns[np.uint32(edge)]
        failed |= parity & among
        if failed == among or (failed and turns is not None):
            return among
    return failed


@kernel
def find_errors(
    by_check: Edges,
    check_turns: Bytes | None,
    by_variable: Edges,
    variable_turns: Bytes | None,
    copies: int,
    most_edges: int,
    shuffled: bool,
    layered: bool,
    mismatch: Bytes,
    strengths: Floats,
    known: Bytes,
    max_iterations: int,
    found: Bytes,
    iterations: NDArray[np.int64],
) -> int:
    """Iterate until every lane is solved, and return the lanes that never were.

    `found` and `iterations` start as zeros, and take each lane's errors and count when it is first solved.
    `most_edges` is the highest degree of any node.
    """
    errors = np.zeros(known.size, np.uint8)
    soft, messages = np.empty(LANES * known.size, np.float32), np.zeros(LANES * by_check[1].size, np.float32)
    spare = np.zeros(LANES * (2 * mismatch.size if shuffled else 0 if layered else known.size), np.float32)
    edges = np.empty(2 * LANES * most_edges, np.float32)
    for node in range(known.size):
        store(soft, node, _prior(strengths, known[node]))
    active = _unsolved(by_check, check_turns, mismatch, errors, np.int64(255))
    for iteration in range(0 if shuffled else 1, max_iterations + 1):
        if not active:
            break
        if shuffled:
            listen = iteration > 0
            _update_variables(
                by_variable, variable_turns, mismatch, strengths, known, soft, messages, spare, edges, listen
            )
        else:
            for node in range(0 if layered else known.size):
                store(spare, node, load(soft, node))
            _update_checks(by_check, check_turns, mismatch, soft if layered else spare, soft, messages, edges)
        _decide(soft, strengths, known, copies, errors)
        for lane in range(LANES):
            if active >> lane & 1:
                iterations[lane] = iteration
        solved = active ^ _unsolved(by_check, check_turns, mismatch, errors, active)
        for node in range(found.size if solved else 0):
            found[node] |= errors[node] & solved
        active ^= solved
    return active
