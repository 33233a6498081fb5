"""Layered belief propagation on explicit vectors.

The decoder looks for the error pattern, so a positive value means "Bob's bit is right". Values are
log-likelihood ratios at 6 steps per nat: posteriors are int16 and messages int8.

A check sums phi(|q|) = -log tanh(|q| / 2) over its inputs q. Its least reliable input gets the exact
sum-product message, phi(sum - phi(least)). Every other input gets phi(sum), which differs little, as the
term it should leave out is small. So a row needs two inversions, and not one for each edge.

A column's posterior stays in the lane order of the last edge that wrote it; `steps` holds, for each edge,
the column's address and the turn from that order to its own.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrecon_common.codes.nested import Words
from qrecon_common.codes.placement import Indices
from qrecon_common.jit import inline, kernel
from qrecon_common.jit import lanes as vector
from qrecon_common.jit.lanes import WIDTH
from qrecon_common.jit.lookup import ENTRIES, table_lookup

STEPS_PER_NAT = 6
CERTAIN = 8192
_PHI_SCALE = 8192
_SHIFTS = (0, 3, 6, 9)
Posteriors = NDArray[np.int16]
Messages = NDArray[np.int8]


def _phi(value: float) -> float:
    return -math.log(math.tanh(value / 2))


def _inverse_part(level: int, rounding: float) -> Any:
    """One of four tables that add up to phi(sum). Each resolves an eighth of the range of the next."""

    def inverse(index: int, shift: int) -> int:
        middle = max((index << shift) + ((1 << shift) - 1) / 2, 0.3)
        return min(int(STEPS_PER_NAT * _phi(middle / _PHI_SCALE) + rounding), ENTRIES - 1)

    table = [inverse(max(index, 8) if level else index, _SHIFTS[level]) for index in range(ENTRIES)]
    if level + 1 < len(_SHIFTS):
        table = [entry - inverse(8, _SHIFTS[level + 1]) for entry in table[:-1]] + [0]
    return table_lookup(table)


_to_phi = table_lookup([round(_PHI_SCALE * _phi(max(q, 0.4) / STEPS_PER_NAT)) for q in range(ENTRIES)])
# Rounding a little upward offsets the term that phi(sum) should have left out.
_finest, _fine, _coarse, _coarsest = (_inverse_part(level, 0.75) for level in range(len(_SHIFTS)))


@inline
def _from_phi(total: Any) -> Any:
    low = vector.add(_finest(total), _fine(vector.shift_right(total, 3)))
    high = vector.add(_coarse(vector.shift_right(total, 6)), _coarsest(vector.shift_right(total, 9)))
    return vector.add(low, high)


@kernel
def plan_steps(edges: Words, columns: int) -> tuple[Words, Words]:
    """Each edge's address plus turn, and the rotation in which each column rests between sweeps."""
    resting = np.zeros(columns, np.uint32)
    for edge in edges:
        resting[edge >> 5] = edge & 31
    steps = np.empty_like(edges)
    for at in range(edges.size):
        column, shift = edges[at] >> 5, edges[at] & 31
        steps[at] = (column + 1) * WIDTH + ((shift - resting[column]) & 31)
        resting[column] = shift
    return steps, resting


@kernel
def set_priors(
    posteriors: Posteriors, resting: Words, ones: Words, known: Words, priors: tuple[int, int]
) -> None:
    """Start each lane at the prior for Bob's bit value there, or at certainty for padding."""
    for column in range(resting.size):
        is_one = vector.from_bits(vector.rotate_word(ones[column], resting[column]))
        is_known = vector.from_bits(vector.rotate_word(known[column], resting[column]))
        clear = vector.splat(0)
        prior = vector.where_equal(is_one, clear, vector.splat(priors[0]), vector.splat(priors[1]))
        prior = vector.where_equal(is_known, clear, prior, vector.splat(CERTAIN))
        vector.store(posteriors, (column + 1) * WIDTH, prior)


@inline
def _sweep(
    steps: Words,
    bounds: Indices,
    targets: Words,
    posteriors: Posteriors,
    messages: Messages,
    inputs: Posteriors,
) -> int:
    """Update every row once. Returns how many checks the signs of their inputs left unsatisfied."""
    unsatisfied = 0
    for row in range(targets.size):
        start, end = bounds[row], bounds[row + 1]
        parity, total, least = vector.from_bits(targets[row]), vector.splat(0), vector.splat(32767)
        for edge in range(start, end):
            step = np.int64(steps[np.uint64(edge)])
            posterior = vector.load_rotated(posteriors, step & -WIDTH, step & 31)
            incoming = vector.subtract(posterior, vector.load(messages, edge * WIDTH))
            vector.store(inputs, (edge - start) * WIDTH, incoming)
            size = vector.absolute(incoming)
            total = vector.add_unsigned(total, _to_phi(size))
            least = vector.min_unsigned(least, size)
            parity = vector.xor(parity, incoming)
        unsatisfied += vector.count_ones(vector.sign_bits(parity))
        to_least = vector.apply_sign(_from_phi(vector.subtract_unsigned(total, _to_phi(least))), parity)
        to_others = vector.apply_sign(_from_phi(total), parity)
        for edge in range(start, end):
            incoming = vector.load(inputs, (edge - start) * WIDTH)
            outgoing = vector.where_equal(vector.absolute(incoming), least, to_least, to_others)
            outgoing = vector.apply_sign(outgoing, incoming)
            vector.store(messages, edge * WIDTH, outgoing)
            vector.store(
                posteriors, np.int64(steps[np.uint64(edge)]) & -WIDTH, vector.add(incoming, outgoing)
            )
    return unsatisfied


@inline
def _decide(
    edges: Words, bounds: Indices, targets: Words, resting: Words, posteriors: Posteriors, errors: Words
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
    memory: tuple[Posteriors, Messages, Posteriors, Words],
    most_sweeps: int,
    patience: int,
    gain: float,
) -> tuple[bool, int, int]:
    """Sweep until every check holds, or the unsatisfied ones have not fallen by `gain` in `patience` sweeps.

    `graph` is (edges, steps, resting, bounds, targets) and `memory` (posteriors, messages, inputs, errors).
    Returns (solved, sweeps, unsatisfied checks).
    """
    edges, steps, resting, bounds, targets = graph
    posteriors, messages, inputs, errors = memory
    mark, marked_at, unsatisfied = np.inf, 0, 0
    for sweep in range(1, most_sweeps + 1):
        unsatisfied = _sweep(steps, bounds, targets, posteriors, messages, inputs)
        # The exact test is worth its cost only near the end: under two checks a row, or 1 in 16.
        if unsatisfied <= 2 * targets.size and _decide(edges, bounds, targets, resting, posteriors, errors):
            return True, sweep, 0
        if unsatisfied < mark:
            mark, marked_at = unsatisfied * (1 - gain), sweep
        elif sweep - marked_at >= patience:
            break
    return _decide(edges, bounds, targets, resting, posteriors, errors), sweep, unsatisfied


@kernel
def split_runs(
    bounds: Indices, before: Words, starts: Indices, middles: Indices, halves: Words
) -> tuple[Indices, Words]:
    """Add a bound at each middle, given the parity from its run's start. `before` is as in Graph."""
    parity_at = np.zeros(bounds[-1] + 1, np.uint32)
    is_bound = np.zeros(bounds[-1] + 1, np.bool_)
    for at in range(bounds.size):
        parity_at[bounds[at]], is_bound[bounds[at]] = before[at], True
    for at in range(middles.size):
        parity_at[middles[at]], is_bound[middles[at]] = parity_at[starts[at]] ^ halves[at], True
    merged = np.nonzero(is_bound)[0]
    return merged, parity_at[merged]
