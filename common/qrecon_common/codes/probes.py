"""Probes: a few light checks on a frame, sent before its matrix set is chosen.

They show the error rate, and then serve as the set's first rows, so that little of them is wasted. For that,
a probe favours the columns that every set gives a high degree.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from qrecon_common.codes.rate_adaptive import RateAdaptiveSet, Words, run_parities
from qrecon_common.codes.shape import LIFTING_SIZE
from qrecon_common.jit import kernel
from qrecon_common.jit.splitmix import State, below, seeded

#: The degrees that a probe's checks may have. All are odd, since an even check cannot see an inverted key.
DEGREES = tuple((2 << step) + 1 for step in range(8))
#: A probe's edges are drawn from these ranges of the columns in turn, in percent. Columns are ordered by
#: degree, so the last ranges hold those of high degree.
_RANGES = np.array([(0, 70), (0, 70), (70, 94), (70, 94), (70, 94), (94, 100), (94, 100), (94, 100)])


@kernel
def _draw(columns: int, degree: int, rows: int, ranges: Words, state: State) -> Words:
    edges, taken_by = np.empty(rows * degree, np.uint32), np.full(columns, -1)
    for edge in range(edges.size):
        low, high = ranges[edge % len(ranges)] * columns // 100
        column = low + below(state, max(high - low, 1))
        while taken_by[column] == edge // degree:
            column = below(state, columns)
        taken_by[column] = edge // degree
        edges[edge] = column * LIFTING_SIZE + below(state, LIFTING_SIZE)
    return edges


@lru_cache(maxsize=32)
def probe_edges(columns: int, degree: int, rows: int, earlier_rows: int) -> Words:
    """The edges of a probe's rows, end to end. `earlier_rows` are those of the frame's earlier probes."""
    state = seeded(0xFF << 56 | columns << 36 | degree << 24 | earlier_rows)
    return _draw(columns, degree, rows, _RANGES, state)


def probe_syndrome(edges: Words, degree: int, words: Words) -> Words:
    bounds = np.arange(0, edges.size + 1, degree)
    return run_parities(edges, bounds[:-1], bounds[1:], words)


def behind_probes(matrices: RateAdaptiveSet, probes: Sequence[tuple[int, Words]]) -> RateAdaptiveSet:
    """The set with these rows before its own. Each probe is its degree and its edges."""
    if not probes:
        return matrices
    ends = np.cumsum(np.concatenate([np.full(edges.size // degree, degree) for degree, edges in probes]))
    return replace(
        matrices,
        edges=np.concatenate([*(edges for _, edges in probes), matrices.edges]),
        starts=np.concatenate([[0], ends[:-1], matrices.starts + ends[-1]]),
        ends=np.concatenate([ends, matrices.ends + ends[-1]]),
        repair_bounds=matrices.repair_bounds + ends[-1],
        probe_rows=ends.size,
    )
