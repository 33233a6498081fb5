"""Where the edges of a quasi-cyclic base matrix go: a row and a shift for each, avoiding short cycles.

Edges are numbered column by column; column c owns edges first[c] to first[c + 1]. An edge with shift s puts
lane (k + s) % 32 of its column into check k of its row.
"""

import numpy as np
from numpy.typing import NDArray

from qrecon_common.jit import inline, kernel
from qrecon_common.jit.lanes import count_ones, lowest_one, rotate_word
from qrecon_common.jit.splitmix import State, below, shuffle

Indices = NDArray[np.int64]
#: Columns up to this degree are the ones that low-weight codewords are made of.
WEAK_DEGREE = 3
#: Columns above this degree lose little by a 4-cycle, and avoiding theirs doubles the time to build.
CAREFUL_DEGREE = 16
_ALL = 0xFFFFFFFF


@kernel
def deal_rows(first: Indices, rows: int, state: State) -> Indices:
    """The row of each edge. Degree-2 columns form a staircase; the rest draw from shuffled decks of rows."""
    row_of = np.empty(first[-1], np.int64)
    column = 0
    while first[column + 1] - first[column] == 2:
        row_of[2 * column], row_of[2 * column + 1] = column, column + 1
        column += 1
    # The first deck holds only the rows that the staircase leaves out, which keeps the rows balanced.
    deck, left = np.arange(rows)[::-1].copy(), rows - column - 1 if column else 0
    shuffle(state, deck[:left])
    taken_by = np.full(rows, -1)
    for edge in range(first[column], first[-1]):
        if edge == first[column + 1]:
            column += 1
        if left == 0:
            left = rows
            shuffle(state, deck)
        pick = left - 1
        while taken_by[deck[pick]] == column:
            pick -= 1
        left -= 1
        deck[pick], deck[left] = deck[left], deck[pick]
        row_of[edge] = deck[left]
        taken_by[deck[left]] = column
    return row_of


@inline
def _raised(shifts: int, by: int) -> int:
    """A set of shifts, one bit each, with `by` added to every member."""
    return np.int64(rotate_word(np.uint32(shifts), np.uint32(-by & 31)))  # type: ignore[return-value]


@inline
def _slot(row: int, other_row: int, rows: int, slots: int) -> np.uint64:
    return np.uint64((row * rows + other_row) & (slots - 1))


@inline
def _draw(allowed: int, state: State) -> int:
    for _ in range(below(state, count_ones(np.uint32(allowed)))):
        allowed &= allowed - 1
    return lowest_one(np.uint32(allowed))


@kernel
def choose_shifts(first: Indices, row_of: Indices, rows: int, state: State) -> Indices:
    """The shift of each edge: if possible one that closes no 4-cycle, and no 6-cycle among weak columns."""
    shifts = np.zeros(row_of.size, np.int64)
    # A hash table of the shift differences in use between two rows. A collision only forbids extra shifts.
    slots = 1
    while slots < min(rows * rows, 8 * row_of.size):
        slots *= 2
    differences = np.zeros(slots, np.uint32)
    # For each row, a linked list of its neighbours through one weak column, with the lane offset to each.
    head = np.full(rows, -1)
    links = np.empty((6 * first.size, 3), np.int64)
    linked = 0
    reached, reached_by = np.zeros(rows, np.int64), np.full(rows, -1)
    for column in range(first.size - 1):
        start, end = first[column], first[column + 1]
        if end - start > CAREFUL_DEGREE:
            for edge in range(start, end):
                shifts[edge] = below(state, 32)
            continue
        weak = end - start <= WEAK_DEGREE
        for edge in range(start, end):
            row = row_of[edge]
            four = six = 0
            for other in range(start, edge):
                four |= _raised(differences[_slot(row, row_of[other], rows, slots)], shifts[other])
            link = head[row] if weak else -1
            while link >= 0:
                if reached_by[links[link, 1]] == column:
                    six |= _raised(reached[links[link, 1]], -links[link, 2])
                link = links[link, 0]
            allowed = _ALL & ~(four | six) or _ALL & ~four or _ALL
            shifts[edge] = _draw(allowed, state)
            link = head[row] if weak else -1
            while link >= 0:
                neighbour = links[link, 1]
                if reached_by[neighbour] != column:
                    reached[neighbour], reached_by[neighbour] = 0, column
                reached[neighbour] |= 1 << ((shifts[edge] + links[link, 2]) & 31)
                link = links[link, 0]
        for edge in range(start, end):
            for other in range(start, end):
                if other != edge:
                    row, offset = row_of[edge], (shifts[other] - shifts[edge]) & 31
                    differences[_slot(row_of[other], row, rows, slots)] |= 1 << offset
                    if weak:
                        links[linked, 0], links[linked, 1], links[linked, 2] = (
                            head[row],
                            row_of[other],
                            offset,
                        )
                        head[row] = linked
                        linked += 1
    return shifts


@kernel
def mix_within_degrees(first: Indices, state: State) -> Indices:
    """The edges by ascending column degree, and at random within a degree.

    Rows dealt in column order would all part the same columns, and a small set would fall into pieces.
    """
    order, start = np.arange(first[-1]), 0
    for column in range(1, first.size):
        degree = first[column] - first[column - 1]
        if column + 1 == first.size or first[column + 1] - first[column] != degree:
            shuffle(state, order[start : first[column]])
            start = first[column]
    return order


@kernel
def group_by_row(edges: NDArray[np.uint32], row_of: Indices, rows: int) -> tuple[NDArray[np.uint32], Indices]:
    """Edges row by row with the rows' bounds, each row ordered so that its halves are contiguous.

    A row's edges are dealt alternately to its first and second half, and each half likewise, so that every
    part has the same mix of column degrees.
    """
    bounds = np.zeros(rows + 1, np.int64)
    for row in row_of:
        bounds[row + 1] += 1
    for row in range(rows):
        bounds[row + 1] += bounds[row]
    grouped, dealt = np.empty_like(edges), np.zeros(rows, np.int64)
    for edge in range(edges.size):
        row = row_of[edge]
        turn, at, size = dealt[row], bounds[row], bounds[row + 1] - bounds[row]
        while size > 1:
            front = (size + 1) // 2
            at, size = (at + front, size - front) if turn & 1 else (at, front)
            turn >>= 1
        grouped[at] = edges[edge]
        dealt[row] += 1
    return grouped, bounds


@kernel
def plan_splits(bounds: Indices, most_rows: int, state: State) -> tuple[Indices, Indices]:
    """Start and end edge of each row that can be disclosed: the base graph's, then first halves, by level."""
    rows = bounds.size - 1
    starts, ends = np.empty(most_rows, np.int64), np.empty(most_rows, np.int64)
    queue = np.empty((2 * most_rows, 2), np.int64)
    order = np.arange(rows)
    shuffle(state, order)
    for row in range(rows):
        starts[row], ends[row] = bounds[row], bounds[row + 1]
        queue[row, 0], queue[row, 1] = bounds[order[row]], bounds[order[row] + 1]
    taken, queued = 0, rows
    while rows < most_rows and taken < queued:
        start, end = queue[taken, 0], queue[taken, 1]
        taken += 1
        if end - start > 1:
            middle = start + (end - start + 1) // 2
            starts[rows], ends[rows] = start, middle
            rows += 1
            queue[queued, 0], queue[queued, 1] = start, middle
            queue[queued + 1, 0], queue[queued + 1, 1] = middle, end
            queued += 2
    return starts[:rows], ends[:rows]


@kernel
def draw_many(count: int, bound: int, state: State) -> Indices:
    drawn = np.empty(count, np.int64)
    for at in range(count):
        drawn[at] = below(state, bound)
    return drawn
