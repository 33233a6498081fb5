"""Layered belief propagation on explicit vectors.

The decoder looks for the error pattern, so a positive value means "Bob's bit is right". Values are
log-likelihood ratios in int8, at 6 steps per nat.

A check sums phi(|q|) = -log tanh(|q| / 2) over its inputs q. Its least reliable input gets the exact
sum-product message, phi(sum - phi(least)). Every other input gets phi(sum), which differs little, as the
term it should leave out is small. So a row needs two inversions, and not one for each edge. With
`exact`, each gets its own in the later iterations: those take longer, and fewer rows are needed.
With `coarse`, two neighbouring magnitudes share a value of phi, which is quicker to look up.

A column's posterior stays in the lane order of the last edge that wrote it; `steps` holds, for each edge,
the column's address and the turn from that order to its own.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qrecon_common.codes.placement import Indices
from qrecon_common.codes.rate_adaptive import Words
from qrecon_common.jit import inline, kernel, lookup
from qrecon_common.jit import lanes as vector
from qrecon_common.jit.lanes import WIDTH
from qrecon_common.jit.lookup import ENTRIES

STEPS_PER_NAT = 6
CERTAIN = 127
_PHI_SCALE = 8192
#: `exact` messages start below this many unsatisfied checks per row of 32. Until then a check has many weak
#: inputs, so one shared message is as good.
_EXACT_BELOW = 8
#: A posterior is fetched this many edges before its turn, which is about a row.
_PREFETCH_EDGES = 40
Values = NDArray[np.int8]


def _phi(value: float) -> float:
    return -math.log(math.tanh(value / 2))


def _inverse_tables() -> dict[int, Sequence[int]]:
    """Three lookup tables whose entries add up to phi(sum), each keyed by the right shift that indexes it.

    phi is steep near 0, so each finer table refines the first few entries of the next coarser one.
    """

    def level(shift: int, refined: int) -> list[int]:
        middles = [(max(index, refined) + 0.5) * 2**shift - 0.5 for index in range(ENTRIES)]
        return [round(STEPS_PER_NAT * _phi(middle / _PHI_SCALE)) for middle in middles]

    fine, medium, coarse = level(2, 0), level(6, 4), level(9, 8)
    return {
        2: [entry - medium[0] for entry in fine[:-1]] + [0],
        6: [entry - coarse[0] for entry in medium[:-1]] + [0],
        9: coarse,
    }


def _term(size: float) -> int:
    return round(_PHI_SCALE * _phi(max(size, 0.4) / STEPS_PER_NAT))


_to_phi = lookup.widening_lookup([_term(size) for size in range(ENTRIES)])
_to_coarse_phi = lookup.paired_lookup([_term(2 * pair - 0.5) for pair in range(ENTRIES // 2)])
_from_phi = lookup.narrowing_lookup(_inverse_tables())


@kernel
def plan_steps(edges: Words, columns: int) -> tuple[Words, Words]:
    """Each edge's address plus turn, and the rotation in which each column rests between iterations."""
    resting = np.zeros(columns, np.uint32)
    for edge in edges:
        resting[edge >> 5] = edge & 31
    steps = np.zeros(edges.size + _PREFETCH_EDGES, np.uint32)
    for at in range(edges.size):
        column, shift = edges[at] >> 5, edges[at] & 31
        steps[at] = (column + 1) * WIDTH + ((shift - resting[column]) & 31)
        resting[column] = shift
    return steps, resting


@kernel
def add_priors(
    posteriors: Values, resting: Words, ones: Words, known: Words, priors: tuple[int, int, int]
) -> None:
    """Add to each lane the first prior where Bob holds 0, the second where 1, and the third for padding."""
    for column in range(resting.size):
        is_one = vector.from_bits(vector.rotate_word(ones[column], resting[column]))
        is_known = vector.from_bits(vector.rotate_word(known[column], resting[column]))
        clear, at = vector.splat(0), (column + 1) * WIDTH
        prior = vector.where_equal(is_one, clear, vector.splat(priors[0]), vector.splat(priors[1]))
        prior = vector.where_equal(is_known, clear, prior, vector.splat(priors[2]))
        vector.store(posteriors, at, vector.add(vector.load(posteriors, at), prior))


@inline
def _iteration(
    steps: Words,
    bounds: Indices,
    targets: Words,
    posteriors: Values,
    messages: Values,
    rotated: Values,
    coarse: bool,
    exact: bool,
) -> int:
    """Update every row once. Returns how many checks the signs of their inputs left unsatisfied."""
    unsatisfied = 0
    for row in range(targets.size):
        start, end = bounds[row], bounds[row + 1]
        parity, total, least = vector.from_bits(targets[row]), lookup.no_sums(0), vector.splat(-1)
        for edge in range(start, end):
            step = np.int64(steps[np.uint64(edge)])
            posterior = vector.load_rotated(posteriors, step & -WIDTH, step & 31)
            incoming = vector.subtract(posterior, vector.load(messages, edge * WIDTH))
            vector.store(rotated, (edge - start) * WIDTH, posterior)
            size = vector.absolute(incoming)
            total = lookup.add_sums(total, _to_coarse_phi(size) if coarse else _to_phi(size))
            least = vector.min_unsigned(least, size)
            parity = vector.xor(parity, incoming)
        unsatisfied += vector.count_ones(vector.sign_bits(parity))
        others = lookup.subtract_sums(total, _to_coarse_phi(least) if coarse else _to_phi(least))
        to_least = vector.apply_sign(_from_phi(others), parity)
        to_others = vector.apply_sign(_from_phi(total), parity)
        for edge in range(start, end):
            # A rotated load reads on both sides of its address, and so from two cache lines.
            ahead = np.int64(steps[np.uint64(edge + _PREFETCH_EDGES)])
            vector.prefetch(posteriors, ahead - WIDTH)
            vector.prefetch(posteriors, ahead + WIDTH - 1)
            posterior, sent = (
                vector.load(rotated, (edge - start) * WIDTH),
                vector.load(messages, edge * WIDTH),
            )
            incoming = vector.subtract(posterior, sent)
            size = vector.absolute(incoming)
            if exact:
                outgoing = vector.apply_sign(_from_phi(lookup.subtract_sums(total, _to_phi(size))), parity)
            else:
                outgoing = vector.where_equal(size, least, to_least, to_others)
            updated = vector.add(posterior, vector.minus(vector.apply_sign(outgoing, incoming), sent))
            vector.store(posteriors, np.int64(steps[np.uint64(edge)]) & -WIDTH, updated)
            # Record only what the posterior took in. Otherwise saturation drains it, iteration by iteration.
            vector.store(messages, edge * WIDTH, vector.plus(sent, vector.minus(updated, posterior)))
    return unsatisfied


@inline
def _decide(
    edges: Words, bounds: Indices, targets: Words, resting: Words, posteriors: Values, errors: Words
) -> bool:
    """Write the hard decisions, and say whether they satisfy every check."""
    for column in range(resting.size):
        signs = vector.sign_bits(vector.load(posteriors, (column + 1) * WIDTH))
        errors[column] = vector.rotate_word(signs, np.uint32(WIDTH - resting[column]))
    for row in range(targets.size):
        parity = targets[row]
        for at in range(bounds[row], bounds[row + 1]):
            edge = edges[np.uint64(at)]
            parity ^= vector.rotate_word(errors[np.uint64(edge >> 5)], edge)
        if parity:
            return False
    return True


@kernel
def iterate(
    graph: tuple[Words, Words, Words, Indices, Words],
    memory: tuple[Values, Values, Values, Words],
    most_iterations: int,
    patience: int,
    gain: float,
    exact: bool,
    coarse: bool,
) -> tuple[bool, int, int]:
    """Go on until all checks hold, or `patience` iterations have not cut the unsatisfied ones by `gain`.

    `graph` is (edges, steps, resting, bounds, targets) and `memory` (posteriors, messages, rotated, errors).
    Returns (solved, iterations, unsatisfied checks).
    """
    edges, steps, resting, bounds, targets = graph
    posteriors, messages, rotated, errors = memory
    mark, marked_at, unsatisfied = np.inf, 0, 0
    for iteration in range(1, most_iterations + 1):
        # The flags are literals, so that the compiler builds a specialised loop for each of the three calls.
        if coarse:
            unsatisfied = _iteration(steps, bounds, targets, posteriors, messages, rotated, True, False)
        elif exact and 0 < unsatisfied < _EXACT_BELOW * targets.size:
            unsatisfied = _iteration(steps, bounds, targets, posteriors, messages, rotated, False, True)
        else:
            unsatisfied = _iteration(steps, bounds, targets, posteriors, messages, rotated, False, False)
        # Testing the hard decisions is worth its cost only near the end, with at most 1 check in 16
        # unsatisfied.
        if unsatisfied <= 2 * targets.size and _decide(edges, bounds, targets, resting, posteriors, errors):
            return True, iteration, 0
        if unsatisfied < mark:
            mark, marked_at = unsatisfied * (1 - gain), iteration
        elif iteration - marked_at >= patience:
            break
    return _decide(edges, bounds, targets, resting, posteriors, errors), iteration, unsatisfied
