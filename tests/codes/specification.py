"""docs/codes.md put into plain Python, with nothing taken from the product but the degree tables."""

import hashlib
import struct
from collections import defaultdict, deque
from itertools import groupby

from qrecon_common.codes.degrees import FAMILIES


class Generator:
    def __init__(self, seed):
        self.state = seed

    def word(self):
        z = self.state = (self.state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    def below(self, bound):
        return (self.word() >> 32) * bound >> 32

    def shuffled(self, items):
        items = list(items)
        for last in range(len(items) - 1, 0, -1):
            other = self.below(last + 1)
            items[last], items[other] = items[other], items[last]
        return items


def degrees_of(family, columns, rows):
    design_points = FAMILIES[family]
    x = min(max(10_000 * rows // columns, design_points[0][0]), design_points[-1][0])
    (a, degree_two_a, fractions_a), (b, degree_two_b, fractions_b) = next(
        (design_points[at - 1], design_points[at])
        for at in range(1, len(design_points))
        if design_points[at][0] >= x
    )
    degree_two = (
        min((degree_two_a * (b - x) + degree_two_b * (x - a)) * rows // (1000 * (b - a)), rows - 1)
        if rows > 3
        else 0
    )
    degrees, running = [2] * degree_two, 0
    for degree in sorted({*fractions_a, *fractions_b}):
        running += fractions_a.get(degree, 0) * (b - x) + fractions_b.get(degree, 0) * (x - a)
        count = degree_two + running * (columns - degree_two) // (1000 * (b - a)) - len(degrees)
        degrees += [min(degree, max(3, 7 * rows // 8))] * count
    return degrees


def rows_of(degrees, rows, generator):
    degree_two = degrees.count(2)
    deck, left = list(range(rows))[::-1], rows - degree_two - 1 if degree_two else 0
    deck[:left] = generator.shuffled(deck[:left])
    placed = [[column, column + 1] for column in range(degree_two)]
    for degree in degrees[degree_two:]:
        placed.append([])
        for _ in range(degree):
            if not left:
                deck, left = generator.shuffled(deck), rows
            pick = max(at for at in range(left) if deck[at] not in placed[-1])
            left -= 1
            deck[pick], deck[left] = deck[left], deck[pick]
            placed[-1].append(deck[left])
    return placed


def shifts_of(placed, rows, generator):
    slots = 1 << (min(rows * rows, 8 * sum(map(len, placed))) - 1).bit_length()
    differences, links, shifts = defaultdict(set), defaultdict(list), []
    for column in placed:
        if len(column) > 16:
            shifts.append([generator.below(32) for _ in column])
            continue
        weak, edges = len(column) <= 3, []
        for row in column:
            four = {(s + d) % 32 for r, s in edges for d in differences[(row * rows + r) % slots]}
            six = {
                (s + o - p) % 32
                for r, s in edges
                if weak
                for t, o in links[r]
                for u, p in links[row]
                if t == u
            }
            allowed = sorted({*range(32)} - four - six or {*range(32)} - four or range(32))
            edges.append((row, allowed[generator.below(len(allowed))]))
        for r, s in edges:
            for q, t in edges:
                if q != r:
                    differences[(q * rows + r) % slots].add((t - s) % 32)
                    links[r] += [(q, (t - s) % 32)] if weak else []
        shifts.append([s for _, s in edges])
    return shifts


def arranged(edges):
    return edges if len(edges) < 2 else arranged(edges[0::2]) + arranged(edges[1::2])


def append_rows(array, dealt, rows):
    """`dealt` holds pairs of a row and an edge. Returns the new rows' starts and ends."""
    runs = []
    for row in range(rows):
        edges = arranged([edge for at, edge in dealt if at == row])
        runs.append((len(array), len(array) + len(edges)))
        array += edges
    return runs


def build(family, columns, rows):
    """(ID, edges, runs, repair runs)"""
    generator = Generator(family << 48 | columns << 24 | rows)
    degrees = degrees_of(family, columns, rows)
    placed = rows_of(degrees, rows, generator)
    shifts = shifts_of(placed, rows, generator)
    dealt, edges = [], []
    for _, group in groupby(range(columns), degrees.__getitem__):
        dealt += generator.shuffled(
            (row, 32 * column + shift)
            for column in group
            for row, shift in zip(placed[column], shifts[column], strict=True)
        )
    runs = append_rows(edges, dealt, rows)

    queue = deque(generator.shuffled(runs))
    while len(runs) < columns:
        start, end = queue.popleft()
        if end - start > 1:
            middle = (start + end + 1) // 2
            runs.append((start, middle))
            queue += [(start, middle), (middle, end)]

    weak, each = max(sum(degree <= 3 for degree in degrees), columns // 2), min(max(rows // 16, 1), 16)
    repairs = []
    for _ in range(3):
        drawn = [generator.below(each) for _ in range(weak)]
        drawn[:each] = range(each)
        dealt = [(row, 32 * column + generator.below(32)) for column, row in enumerate(drawn)]
        repairs += append_rows(edges, dealt, each)

    content = b"qrecon nested set 1" + struct.pack("<II", columns, rows)
    for array in (edges, *zip(*runs, strict=True), [repairs[0][0], *(end for _, end in repairs)]):
        content += struct.pack(f"<I{len(array)}I", len(array), *array)
    return hashlib.sha256(content).hexdigest(), edges, runs, repairs


def syndrome(bits, columns, edges, runs):
    size = 32 * columns
    padded = [*bits] + [0] * (size - len(bits))
    x = [padded[at] for at in Generator(size).shuffled(range(size))]
    return [
        sum(sum(x[e // 32 * 32 + (e + k) % 32] for e in edges[start:end]) % 2 << k for k in range(32))
        for start, end in runs
    ]


def probe(columns, degree, rows, earlier_rows):
    """(edges, runs)"""
    generator, edges = Generator(255 << 56 | columns << 36 | degree << 24 | earlier_rows), []
    ranges = 2 * [(0, 70)] + 3 * [(70, 94)] + 3 * [(94, 100)]
    for _ in range(rows):
        taken = set()
        for _ in range(degree):
            low, high = (bound * columns // 100 for bound in ranges[len(edges) % 8])
            column = low + generator.below(max(high - low, 1))
            while column in taken:
                column = generator.below(columns)
            taken.add(column)
            edges.append(32 * column + generator.below(32))
    return edges, [(row * degree, (row + 1) * degree) for row in range(rows)]
