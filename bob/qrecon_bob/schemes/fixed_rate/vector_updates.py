"""The equations of updates.py on eight lanes at once, in float32.

The unknown is the pattern of errors, so every prior is positive and the syndrome is the mismatch between
Alice's and Bob's. Posteriors and messages are odds, P(0)/P(1). A byte holds one bit for each lane.

`turns` is None when each lane is a frame of its own. Otherwise the lanes are parts of one frame, and an edge
joins lane k of its check to lane (k + turn) % 8 of its variable.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.codes.sparse import Indices
from qrecon_common.jit import inline, kernel
from qrecon_common.jit.floats import (
    LANES,
    add,
    choose,
    divide,
    load,
    log2,
    maximum,
    minimum,
    multiply,
    multiply_add,
    negative_bits,
    rotate,
    splat,
    store,
    subtract,
    where_equal,
)

Floats = NDArray[np.float32]
#: Where each node's edges start, and the node at the other end of each.
Edges = tuple[Indices, Indices]

#: Keeps a message within 2^-21 and 2^21, beyond which the rounding of a long product would show.
_SUREST = 1 - 2.0**-20
#: A posterior stays between this and its inverse, so that one more message cannot overflow it.
_MOST_ODDS = 2.0**100
#: A known bit's posterior. No message brings it within `_MOST_ODDS`.
_CERTAIN = 2.0**125
#: Added to a factor that will be divided by. Only a factor of 0 is small enough to notice.
_TINY = 1e-15


@inline
def _turned(value: Any, turns: Bytes | None, edge: int, direction: int) -> Any:
    if turns is None:
        return value
    return rotate(value, direction * np.int64(turns[np.uint32(edge)]))


@inline
def _within(value: Any, least: float, most: float) -> Any:
    return maximum(minimum(value, splat(most)), splat(least))


@inline
def _factor(posterior: Any, message: Any) -> Any:
    return divide(subtract(posterior, message), add(posterior, message))


@inline
def _chances(product: Any) -> tuple[Any, Any]:
    """A message is the first over the second."""
    return multiply_add(product, splat(_SUREST), splat(1.0)), multiply_add(
        product, splat(-_SUREST), splat(1.0)
    )


@inline
def _sign(bits: int) -> Any:
    return choose(bits, splat(-1.0), splat(1.0))


@kernel
def _update_checks(
    by_check: Edges,
    turns: Bytes | None,
    mismatch: Bytes,
    odds: Floats,
    messages: Floats,
    row: Floats,
) -> None:
    """The layered schedule.

    A posterior that would pass its bounds keeps the old message, and so remains the product of its messages.
    """
    starts, variables = by_check
    for check in range(mismatch.size):
        first, end = np.int64(starts[check]), np.int64(starts[check + 1])
        product = _sign(mismatch[check])
        for edge in range(first, end):
            posterior = _turned(load(odds, variables[np.uint32(edge)]), turns, edge, 1)
            factor = _factor(posterior, load(messages, edge))
            store(row, 2 * (edge - first), factor)
            store(row, 2 * (edge - first) + 1, product)
            product = multiply(product, factor)
        product = splat(1.0)
        for edge in range(end - 1, first - 1, -1):
            node, message = variables[np.uint32(edge)], load(messages, edge)
            right, wrong = _chances(multiply(product, load(row, 2 * (edge - first) + 1)))
            product = multiply(product, load(row, 2 * (edge - first)))
            change, before = (
                divide(right, multiply(wrong, message)),
                _turned(load(odds, node), turns, edge, 1),
            )
            after = multiply(before, change)
            change = where_equal(after, _within(after, 1 / _MOST_ODDS, _MOST_ODDS), change, splat(1.0))
            store(odds, node, _turned(multiply(before, change), turns, edge, -1))
            store(messages, edge, multiply(message, change))


@kernel
def _update_variables(
    nodes: Indices,
    by_variable: Edges,
    turns: Bytes | None,
    mismatch: Bytes,
    prior: Floats,
    known: Bytes,
    odds: Floats,
    factors: Floats,
    products: Floats,
    column: Floats,
    listen: bool,
    shuffled: bool,
) -> None:
    """Flooding or the shuffled schedule, over `nodes` in turn. Without `listen` they only send their priors.

    A check has two `products`. The first is of all its factors, and an edge divides its own out of it. The
    second is built afresh for the next iteration. Only the shuffled schedule keeps the first up to date.
    """
    starts, checks = by_variable
    for check in range(mismatch.size):
        store(products, 2 * check, load(products, 2 * check + 1))
        store(products, 2 * check + 1, _sign(mismatch[check]))
    for place in range(nodes.size):
        node, first, end = np.uint32(nodes[place]), np.int64(starts[place]), np.int64(starts[place + 1])
        if not listen:
            factor = add(_factor(load(odds, node), splat(1.0)), splat(_TINY))
            for edge in range(first, end):
                at = 2 * checks[np.uint32(edge)] + 1
                store(factors, edge, factor)
                store(products, at, multiply(load(products, at), _turned(factor, turns, edge, 1)))
            continue
        posterior = load(prior, 0)
        for edge in range(first, end):
            product = _turned(load(products, 2 * checks[np.uint32(edge)]), turns, edge, -1)
            others = _within(divide(product, load(factors, edge)), -1.0, 1.0)
            right, wrong = _chances(others)
            message = divide(right, wrong)
            store(column, 2 * (edge - first), others)
            store(column, 2 * (edge - first) + 1, message)
            posterior = _within(multiply(posterior, message), 1 / _MOST_ODDS, _MOST_ODDS)
        posterior = choose(known[node], splat(_CERTAIN), posterior)
        store(odds, node, posterior)
        for edge in range(first, end):
            at = 2 * checks[np.uint32(edge)]
            factor = add(_factor(posterior, load(column, 2 * (edge - first) + 1)), splat(_TINY))
            store(factors, edge, factor)
            if shuffled:
                store(
                    products, at, _turned(multiply(load(column, 2 * (edge - first)), factor), turns, edge, 1)
                )
            store(products, at + 1, multiply(load(products, at + 1), _turned(factor, turns, edge, 1)))


@kernel
def _decide(odds: Floats, prior: Floats, copies: int, errors: Bytes) -> None:
    """The copies of a variable add up their soft values, with the prior counted once."""
    size, surplus = errors.size // copies, multiply(log2(load(prior, 0)), splat(1 - copies))
    for node in range(size):
        total = surplus
        for copy in range(copies):
            total = add(total, log2(load(odds, copy * size + node)))
        for copy in range(copies):
            errors[np.uint32(copy * size + node)] = negative_bits(total)


@kernel
def _unsolved(by_check: Edges, turns: Bytes | None, mismatch: Bytes, errors: Bytes, among: int) -> int:
    """Those of the lanes `among` whose frame fails a check."""
    starts, variables = by_check
    failed = np.int64(0)
    for check in range(mismatch.size):
        parity = np.int64(mismatch[check])
        for edge in range(starts[check], starts[check + 1]):
            bits = np.int64(errors[np.uint32(variables[np.uint32(edge)])])
            parity ^= bits if turns is None else (bits * 257) >> turns[np.uint32(edge)]
        failed |= parity & among
        if failed == among or (failed and turns is not None):
            return among
    return int(failed)


@kernel
def find_errors(
    by_check: Edges,
    check_turns: Bytes | None,
    nodes: Indices,
    by_variable: Edges,
    variable_turns: Bytes | None,
    copies: int,
    most_edges: int,
    shuffled: bool,
    layered: bool,
    mismatch: Bytes,
    prior: Floats,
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
    odds, messages = np.empty(LANES * known.size, np.float32), np.empty(LANES * by_check[1].size, np.float32)
    if layered:
        messages[:] = 1
    products = np.zeros(0 if layered else 2 * LANES * mismatch.size, np.float32)
    edges = np.empty(2 * LANES * most_edges, np.float32)
    for node in range(known.size):
        store(odds, node, choose(known[node], splat(_CERTAIN), load(prior, 0)))
    active = _unsolved(by_check, check_turns, mismatch, errors, np.int64(255))
    for iteration in range(1 if layered else 0, max_iterations + 1):
        if not active:
            break
        if layered:
            _update_checks(by_check, check_turns, mismatch, odds, messages, edges)
        else:
            state = mismatch, prior, known, odds, messages, products, edges
            _update_variables(nodes, by_variable, variable_turns, *state, iteration > 0, shuffled)
        if not iteration:
            continue
        _decide(odds, prior, copies, errors)
        for lane in range(LANES):
            if active >> lane & 1:
                iterations[lane] = iteration
        solved = active ^ _unsolved(by_check, check_turns, mismatch, errors, active)
        for node in range(found.size if solved else 0):
            found[node] |= errors[node] & solved
        active ^= solved
    return active
