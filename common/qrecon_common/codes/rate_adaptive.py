"""Rate-adaptive sets: one quasi-cyclic matrix H_1, then matrices whose rows are halves of earlier rows.

Every row is a run of one edge array, so splitting a row adds a boundary and no edge.
"""

import hashlib
import struct
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from qrecon_common.codes import placement
from qrecon_common.codes.degrees import column_degrees
from qrecon_common.codes.placement import Indices
from qrecon_common.codes.shape import LIFTING_SIZE, MAX_REPAIRS, Shape
from qrecon_common.jit import kernel
from qrecon_common.jit.lanes import rotate_word
from qrecon_common.jit.splitmix import seeded

Words = NDArray[np.uint32]
CACHED_SETS = 16


@kernel
def run_parities(edges: Words, starts: Indices, ends: Indices, words: Words) -> Words:
    """For each run of edges, its 32 parities of the frame `words`."""
    parities = np.empty(starts.size, np.uint32)
    for row in range(starts.size):
        parity = np.uint32(0)
        for edge in edges[starts[row] : ends[row]]:
            parity ^= rotate_word(words[np.uint64(edge >> 5)], edge)
        parities[row] = parity
    return parities


@dataclass(frozen=True, eq=False, kw_only=True)
class RateAdaptiveSet:
    shape: Shape
    id: str
    #: column * 32 + shift: the edges of H_1 row by row, then those of the repair matrices.
    edges: Words
    #: Row r is edges[starts[r]:ends[r]]. Rows are disclosed in this order, H_1 first.
    starts: Indices
    ends: Indices
    #: The bounds of the repair rows, which cover the weak columns afresh.
    repair_bounds: Indices
    #: The variance of the column degrees over their mean.
    unevenness: float
    #: The number of probe rows that come before H_1's rows (probes.py).
    probe_rows: int = 0

    def syndrome(self, words: Words, first_row: int, end_row: int) -> Words:
        return run_parities(self.edges, self.starts[first_row:end_row], self.ends[first_row:end_row], words)

    def repair_syndrome(self, words: Words, repair: int) -> Words:
        rows = self.shape.repair_rows
        bounds = self.repair_bounds[repair * rows : (repair + 1) * rows + 1]
        return run_parities(self.edges, bounds[:-1], bounds[1:], words)


@lru_cache(maxsize=CACHED_SETS)
def rate_adaptive_set(shape: Shape) -> RateAdaptiveSet:
    """Build the set of a valid shape. It has one row for each column, so splitting can go on to the end."""
    state = seeded(shape.family << 48 | shape.columns << 24 | shape.base_rows)
    degrees = column_degrees(shape.family, shape.columns, shape.base_rows)
    first = np.concatenate([[0], np.cumsum(degrees)])
    row_of = placement.deal_rows(first, shape.base_rows, state)
    shifts = placement.choose_shifts(first, row_of, shape.base_rows, state)
    edges = np.repeat(np.arange(shape.columns), degrees) * LIFTING_SIZE + shifts
    order = placement.mix_within_degrees(first, state)
    base, bounds = placement.group_by_row(edges.astype(np.uint32)[order], row_of[order], shape.base_rows)
    starts, ends = placement.plan_splits(bounds, shape.columns, state)

    weak = np.arange(max(int(np.count_nonzero(degrees <= placement.WEAK_DEGREE)), shape.columns // 2))
    parts, repair_bounds = [base], [bounds[-1:]]
    for _ in range(MAX_REPAIRS):
        row_of = placement.draw_many(weak.size, shape.repair_rows, state)
        row_of[: shape.repair_rows] = np.arange(shape.repair_rows)
        edges = weak * LIFTING_SIZE + placement.draw_many(weak.size, LIFTING_SIZE, state)
        part, bounds = placement.group_by_row(edges.astype(np.uint32), row_of, shape.repair_rows)
        parts.append(part)
        repair_bounds.append(repair_bounds[-1][-1] + bounds[1:])

    content = np.concatenate(parts), starts, ends, np.concatenate(repair_bounds)
    digest = hashlib.sha256(b"qrecon nested set 1" + struct.pack("<II", shape.columns, shape.base_rows))
    for array in content:
        digest.update(struct.pack("<I", array.size) + array.astype("<u4").tobytes())
    return RateAdaptiveSet(
        shape=shape,
        id=digest.hexdigest(),
        edges=content[0],
        starts=starts,
        ends=ends,
        repair_bounds=content[3],
        unevenness=float(degrees.var() / degrees.mean()),
    )
