"""The decoder's checks as disjoint runs of edges, each with the parity of the errors on it.

A further row from Alice is the first half of an earlier row, so it splits that row's run in two. Run r is the
edges from `bounds[r]` up to `bounds[r + 1]`, and `targets[r]` holds its 32 parities.
"""

import numpy as np

from qrecon_common.codes.placement import Indices
from qrecon_common.codes.rate_adaptive import Words
from qrecon_common.jit import kernel
from qrecon_common.jit.lanes import WIDTH, count_ones, lowest_one


@kernel
def add_runs(
    bounds: Indices, targets: Words, starts: Indices, ends: Indices, parities: Words
) -> tuple[Indices, Words]:
    """Take in rows that each start at a bound, and so either extend the runs or split one."""
    last = bounds[-1]
    for end in ends:
        last = max(last, end)
    # The parity of all edges before each bound. A run's target is the difference of two.
    before, is_bound = np.empty(last + 1, np.uint32), np.zeros(last // 32 + 1, np.uint32)
    before[0] = 0
    for run in range(targets.size):
        end = bounds[run + 1]
        before[end] = before[bounds[run]] ^ targets[run]
        is_bound[end >> 5] |= 1 << (end & 31)
    for row in range(ends.size):
        end = ends[row]
        before[end] = before[starts[row]] ^ parities[row]
        is_bound[end >> 5] |= 1 << (end & 31)

    merged, runs = np.zeros(bounds.size + ends.size, np.int64), 0
    merged_targets = np.empty(merged.size - 1, np.uint32)
    for at in range(is_bound.size):
        word = is_bound[at]
        while word:
            merged[runs + 1] = 32 * at + lowest_one(word)
            merged_targets[runs] = before[merged[runs]] ^ before[merged[runs + 1]]
            word, runs = np.uint32(word & (word - 1)), runs + 1
    return merged, merged_targets


@kernel
def longest_run(bounds: Indices) -> int:
    longest = 0
    for run in range(bounds.size - 1):
        longest = max(longest, bounds[run + 1] - bounds[run])
    return longest


@kernel
def histogram(bounds: Indices, targets: Words) -> Indices:
    """Three rows: the check degrees that occur, how many checks have each, and how many of those disagree."""
    counts = np.zeros((3, longest_run(bounds) + 1), np.int64)
    for run in range(targets.size):
        degree = bounds[run + 1] - bounds[run]
        counts[1, degree] += WIDTH
        counts[2, degree] += count_ones(targets[run])
    kept = 0
    for degree in range(counts.shape[1]):
        if counts[1, degree]:
            counts[0, kept], counts[1, kept], counts[2, kept] = degree, counts[1, degree], counts[2, degree]
            kept += 1
    return counts[:, :kept]
