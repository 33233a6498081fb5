"""Belief propagation on one matrix (BP, SBP, LBP) or several (MBP, MSBP, MLBP)."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from qrecon_bob.schemes.fixed_rate.graph import Graph, checked_frame, graph_of
from qrecon_bob.schemes.fixed_rate.updates import (
    LEVEL,
    LOG_LEVEL,
    Levels,
    Values,
    update_checks,
    update_variables,
)
from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError
from qrecon_common.codes.sparse import SparseMatrix

Schedule = Literal["flooding", "shuffled", "layered"]
Combine = Literal["separate", "joint"]

# A rate of 0 would make the prior infinite, and no error could then be corrected.
_LOWEST_QBER = 1e-9
# The level of a known bit's prior: more than the messages of 10^7 checks can outweigh.
_CERTAIN = 2**21


@dataclass(frozen=True, eq=False, kw_only=True)
class Decoding:
    """`converged` means that `bits` has every syndrome, which does not prove it equal to Alice's key."""

    bits: Bytes = field(repr=False)
    converged: bool
    iterations: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Iteration(Decoding):
    """The state after some iterations, with its soft values, log P(0)/P(1).

    `soft_by_matrix` has a row for each matrix under `separate`, and one row under `joint`. `soft` is the
    sum of those rows with the prior counted once.
    """

    soft: Values = field(repr=False)
    soft_by_matrix: Values = field(repr=False)


def decode(
    matrices: Sequence[SparseMatrix],
    syndromes: Sequence[ArrayLike],
    bits: ArrayLike,
    qber: float,
    *,
    schedule: Schedule = "flooding",
    combine: Combine = "separate",
    max_iterations: int = 100,
    known: ArrayLike | None = None,
) -> Decoding:
    """Correct Bob's `bits` until they have all of Alice's `syndromes`, one for each matrix.

    Under `separate`, the paper's form, each matrix passes messages on its own and only the decision is
    shared. Under `joint` all matrices share one posterior. Bits marked in `known` are never changed. A key
    that needs no correction takes 0 iterations.
    """
    if max_iterations < 0:
        raise InputError(f"max_iterations cannot be negative, but is {max_iterations}")
    states = iterate(matrices, syndromes, bits, qber, schedule=schedule, combine=combine, known=known)
    last = next(state for state in states if state.converged or state.iterations >= max_iterations)
    return Decoding(bits=last.bits, converged=last.converged, iterations=last.iterations)


def iterate(
    matrices: Sequence[SparseMatrix],
    syndromes: Sequence[ArrayLike],
    bits: ArrayLike,
    qber: float,
    *,
    schedule: Schedule = "flooding",
    combine: Combine = "separate",
    known: ArrayLike | None = None,
) -> Iterator[Iteration]:
    """The states that `decode` passes through, after 0, 1, 2, ... iterations. It never ends by itself."""
    for name, value, choices in (("schedule", schedule, Schedule), ("combine", combine, Combine)):
        if value not in get_args(choices):
            raise InputError(f"{name} must be one of {', '.join(get_args(choices))}, not {value!r}")
    if not 0 <= qber <= 0.5:
        raise InputError(f"the error rate must be a fraction from 0 to 0.5, such as 0.02, not {qber}")
    target, received, certain = checked_frame(matrices, syndromes, bits, known)
    rate = max(float(qber), _LOWEST_QBER)
    signs = 1 - 2 * received.astype(np.int64)
    odds: Values = np.power(np.where(certain, LEVEL, (1 - rate) / rate), signs)
    levels = _CERTAIN * certain * signs
    prior = _soft(odds, levels)
    stacked = graph_of(tuple(matrices), False).checks
    graph = graph_of(tuple(matrices), combine == "separate" and len(matrices) > 1)

    def decide(iterations: int, posterior: Values) -> Iteration:
        by_matrix = posterior.reshape(graph.copies, -1)
        soft = prior + (by_matrix - prior).sum(axis=0)
        decided = np.where(soft == 0, received, soft < 0).astype(np.uint8)
        converged = np.array_equal(stacked.syndrome(decided), target)
        return Iteration(
            bits=decided, converged=converged, iterations=iterations, soft=soft, soft_by_matrix=by_matrix
        )

    return map(decide, itertools.count(), _posteriors(graph, target, odds, levels, schedule))


def _posteriors(graph: Graph, target: Bytes, odds: Values, levels: Levels, schedule: str) -> Iterator[Values]:
    starts, variables = graph.checks.starts, graph.checks.indices
    odds, levels = np.tile(odds, graph.copies), np.tile(levels, graph.copies)
    yield _soft(odds, levels)
    messages, later = np.ones(variables.size), np.empty(variables.size)
    factors, earlier = ((odds - 1) / (odds + 1))[variables], np.empty(target.size)
    while True:
        if schedule == "shuffled":
            update_variables(
                starts, *graph.by_variable, target, odds, levels, messages, factors, later, earlier
            )
        else:
            heard = odds if schedule == "layered" else odds.copy()
            update_checks(starts, variables, target, heard, odds, levels, messages, factors, later)
        yield _soft(odds, levels)


def _soft(odds: Values, levels: Levels) -> Values:
    return np.log(odds) + LOG_LEVEL * levels
