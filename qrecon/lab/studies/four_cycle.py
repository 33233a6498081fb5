"""A key of eight bits on which a 4-cycle defeats belief propagation."""

import itertools

import numpy as np

from qrecon import paper
from qrecon.lab.studies import intervals
from qrecon.lab.studies.bench import Bench
from qrecon.lab.studies.results import Panel, Result

# The first and the last row share columns 1 and 2.
FIRST = np.array(
    [
        [1, 1, 1, 1, 1, 0, 0, 0],
        [0, 0, 0, 1, 0, 1, 0, 1],
        [1, 0, 0, 0, 0, 0, 0, 1],
        [0, 1, 1, 0, 0, 0, 1, 0],
    ]
)
ALICE = np.array([1, 0, 1, 1, 0, 0, 0, 1])
WRONG_BIT = 6

_ITERATIONS = 100


def cycle(bench: Bench) -> Result:
    """The control adds one row of the cycle to the other: that discloses the same, and has no cycle."""
    title = f"Bob's one wrong bit, in the first 20 of {_ITERATIONS} iterations"
    result = Result(panels=[Panel(title=title, measure="soft_value", x="iteration", series="set", last_x=20)])
    bob = ALICE ^ (np.arange(ALICE.size) == WRONG_BIT)
    sets = {
        "one matrix": paper.as_matrices(FIRST),
        "three matrices": paper.appendix_b(FIRST, 3),
        "one matrix without the cycle": paper.as_matrices(np.vstack([FIRST[0] ^ FIRST[-1], FIRST[1:]])),
    }
    verdicts = []
    for done, (name, matrices) in enumerate(sets.items(), start=1):
        rank, verdict = paper.rank(matrices), f"fails for {_ITERATIONS} iterations"
        states = paper.iterate(matrices, paper.syndromes(matrices, ALICE), bob, 1 / ALICE.size)
        for state in itertools.islice(states, _ITERATIONS + 1):
            figures = {"soft_value": state.soft[WRONG_BIT], "wrong_bits": np.sum(state.bits != ALICE)}
            for measure, value in figures.items():
                result.add(measure, intervals.exact(value), set=name, rank=rank, iteration=state.iterations)
            if state.converged:
                verdict = f"{'wrong' if figures['wrong_bits'] else 'right'} at iteration {state.iterations}"
                break
        verdicts.append(f"{name}: {verdict}")
        bench.progress(done, len(sets))
    result.summary = "; ".join(verdicts)
    return result
