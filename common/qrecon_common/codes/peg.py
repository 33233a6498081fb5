"""Progressive edge growth (Hu, Eleftheriou and Arnold): each new edge goes to the most distant check."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.errors import InputError
from qrecon_common.codes.sparse import SparseMatrix
from qrecon_common.jit import inline, kernel, splitmix

Words = NDArray[np.uint64]
Integers = NDArray[np.int64]

_MAX_ONES = 2**22
MAX_ROWS = 2**15
"""The search keeps one bit for every pair of rows: 128 MiB at this size."""


def grow(rows: int, degrees: Mapping[int, int], *, seed: int = 0) -> SparseMatrix:
    """A matrix with `degrees[d]` columns of each degree d, in shuffled order; the same on every machine."""
    if not 1 <= rows <= MAX_ROWS:
        raise InputError(f"edge growth builds from 1 to {MAX_ROWS:,} rows, not {rows:,}")
    if any(not 1 <= degree <= rows or count < 0 for degree, count in degrees.items()):
        raise InputError(f"column degrees must be from 1 to the row count, {rows}, and counts not negative")
    if not 1 <= sum(degree * count for degree, count in degrees.items()) <= _MAX_ONES:
        raise InputError(f"the columns' degrees must add up to between 1 and {_MAX_ONES:,}")
    rising = sorted(degrees)
    column_degrees = np.repeat(np.array(rising, dtype=np.int64), [degrees[degree] for degree in rising])
    state = splitmix.seeded(seed)
    checks = np.empty(column_degrees.sum(), dtype=np.int64)
    words = (rows + 63) // 64
    _place_edges(
        column_degrees,
        state,
        checks,
        np.zeros((rows, words), dtype=np.uint64),
        np.zeros((3, words), dtype=np.uint64),
        np.zeros((2, rows), dtype=np.int64),
    )
    places = permutation(state, column_degrees.size)
    return SparseMatrix.from_entries(checks, np.repeat(places, column_degrees), shape=(rows, places.size))


def permutation(state: splitmix.State, size: int) -> Integers:
    """0 to size - 1, shuffled."""
    items = np.arange(size, dtype=np.int64)
    _shuffle(state, items)
    return items


@kernel
def _shuffle(state: splitmix.State, items: Integers) -> None:
    splitmix.shuffle(state, items)


@inline
def _bit(index: int) -> np.uint64:
    return np.uint64(1) << np.uint64(index & 63)


@kernel
def _place_edges(
    degrees: Integers, state: splitmix.State, checks: Integers, linked: Words, sets: Words, lists: Integers
) -> None:
    """Fill `checks` with the row of each edge, column by column.

    `linked[j]` is the set of checks that share a column with check j. Of the checks farthest from the
    column, the edge takes the one with the fewest edges, and of those the first from a random start.
    """
    rows, words = linked.shape
    everything, unseen, beyond = sets[0], sets[1], sets[2]
    load, frontier = lists[0], lists[1]
    for row in range(rows):
        everything[row >> 6] |= _bit(row)
    edge = 0
    for degree in degrees:
        for placed in range(degree):
            for word in range(words):
                unseen[word] = beyond[word] = everything[word]
            size = placed
            for index in range(placed):
                row = frontier[index] = checks[edge - placed + index]
                unseen[row >> 6] = beyond[row >> 6] = unseen[row >> 6] & ~_bit(row)
            # Widen the search a level at a time, and stop short of the level that would reach every check.
            while size:
                left = np.uint64(0)
                for index in range(size):
                    neighbours, left = linked[frontier[index]], np.uint64(0)
                    for word in range(words):
                        beyond[word] &= ~neighbours[word]
                        left |= beyond[word]
                    if not left:
                        break
                size = 0
                for word in range(words if left else 0):
                    reached, row = unseen[word] ^ beyond[word], word * 64
                    unseen[word] = beyond[word]
                    while reached:
                        frontier[size] = row
                        size += int(reached & np.uint64(1) != 0)
                        reached, row = reached >> np.uint64(1), row + 1
            row, best, lightest = int(splitmix.below(state, rows)), -1, checks.size + 1
            for _ in range(rows):
                if load[row] < lightest and unseen[row >> 6] & _bit(row):
                    best, lightest = row, load[row]
                row = row + 1 if row + 1 < rows else 0
            for other in checks[edge - placed : edge]:
                linked[other, best >> 6] |= _bit(best)
                linked[best, other >> 6] |= _bit(other)
            checks[edge] = best
            load[best] += 1
            edge += 1
