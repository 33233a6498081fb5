"""Sets of positions in a stream, as ascending lists of disjoint spans."""

from collections.abc import Sequence

#: The positions from the first number to below the second.
Span = tuple[int, int]
Spans = Sequence[Span]


def length(spans: Spans) -> int:
    return sum(end - start for start, end in spans)


def shifted(spans: Spans, by: int) -> list[Span]:
    return [(start + by, end + by) for start, end in spans]


def extended(spans: Spans, span: Span) -> list[Span]:
    """With one more span, which lies after all the others."""
    if spans and spans[-1][1] == span[0]:
        return [*spans[:-1], (spans[-1][0], span[1])]
    return [*spans, span]


def starting_at(spans: Spans, position: int) -> list[Span]:
    return [(max(start, position), end) for start, end in spans if end > position]


def first(spans: Spans, count: int) -> list[Span]:
    """The lowest `count` positions, or all."""
    taken = []
    for start, end in spans:
        if count > 0:
            taken.append((start, min(end, start + count)))
        count -= end - start
    return taken


def intersection(these: Spans, those: Spans) -> list[Span]:
    common, here, there = [], 0, 0
    while here < len(these) and there < len(those):
        start, end = max(these[here][0], those[there][0]), min(these[here][1], those[there][1])
        if start < end:
            common.append((start, end))
        here, there = here + (these[here][1] == end), there + (those[there][1] == end)
    return common
