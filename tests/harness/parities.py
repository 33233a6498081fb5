"""An eavesdropper's bookkeeping: what a transcript discloses, worked out apart from the ledger's code.

A parity check is a Python integer with one bit for each bit of its frame.
"""

from collections import Counter
from itertools import pairwise

import numpy as np

from codes import specification
from qrecon_common.codes import interleave
from qrecon_common.codes.rate_adaptive import rate_adaptive_set
from qrecon_common.codes.shape import Shape, columns_for


def rank(checks):
    pivots = {}
    for check in checks:
        while check and (top := check.bit_length()) in pivots:
            check ^= pivots[top]
        if check:
            pivots[check.bit_length()] = check
    return len(pivots)


def as_integer(bits):
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


def _check(columns, order, bits):
    """Columns past the frame's end are padding, and tell nothing."""
    return as_integer((np.bincount(order[columns], minlength=order.size)[:bits] % 2).astype(np.uint8))


def rate_adaptive_checks(opening, first_row, end_row, repair=None):
    """The checks of these base-graph rows of the set that `opening` names, or those of one repair matrix."""
    shape = Shape(family=opening.family, columns=columns_for(opening.bits), base_rows=opening.base_rows)
    matrices, order = rate_adaptive_set(shape), interleave.permutation(32 * shape.columns)
    assert matrices.id == opening.matrix_set_id
    runs = zip(matrices.starts[first_row:end_row], matrices.ends[first_row:end_row], strict=True)
    if repair is not None:
        runs = pairwise(matrices.repair_bounds[repair * shape.repair_rows :][: shape.repair_rows + 1])
    return _lifted(matrices.edges, runs, order, opening.bits)


def _lifted(edge_array, runs, order, bits):
    checks = []
    for start, end in runs:
        edges = np.array(edge_array[start:end], np.int64)
        checks += [_check(edges // 32 * 32 + (edges + lane) % 32, order, bits) for lane in range(32)]
    return checks


def probe_checks(probe, earlier_rows):
    columns = columns_for(probe.bits)
    edges, runs = specification.probe(columns, probe.degree, probe.rows, earlier_rows)
    return _lifted(edges, runs, interleave.permutation(32 * columns), probe.bits)


def fixed_checks(opening, matrix_set):
    order = interleave.permutation(matrix_set.columns)
    return [
        _check(matrix.indices[start:end], order, opening.bits)
        for matrix in matrix_set.matrices
        for start, end in pairwise(matrix.starts)
    ]


def disclosed_rank(key, requests, replies, matrix_set=None):
    """The rank of all parities in one key's traffic, given as {(session, stage, frame, step): message}.

    Each parity is tried on Alice's `key`, which shows that the checks are the ones that she answered.
    """
    assert key.length <= interleave.SPAN_BITS
    shuffled = np.unpackbits(key.packed[interleave.span_order(key.length)], count=key.length)
    frames, offset, probed = {}, 0, Counter()
    for place, request in sorted(requests.items()):
        if request.HasField("probe"):
            probe, stretch = request.probe, (request.probe.offset, request.probe.bits)
            frame = as_integer(shuffled[probe.offset :][: probe.bits])
            checks = probe_checks(probe, probed[stretch])
            probed[stretch] += probe.rows
        elif request.HasField("open"):
            opening, rows, repairs, stretch = request.open, request.open.rows, 0, (offset, request.open.bits)
            frame, offset = as_integer(shuffled[offset : offset + opening.bits]), offset + opening.bits
            checks = (
                fixed_checks(opening, matrix_set) if matrix_set else rate_adaptive_checks(opening, 0, rows)
            )
        elif request.HasField("more"):
            checks, rows = rate_adaptive_checks(opening, rows, request.more.rows), request.more.rows
        elif request.HasField("repair"):
            checks, repairs = rate_adaptive_checks(opening, 0, 0, repairs), repairs + 1
        else:
            assert not replies[place].syndromes
            continue
        parities = [(check & frame).bit_count() % 2 for check in checks]
        assert np.packbits(parities, bitorder="little").tobytes() == replies[place].syndromes
        frames.setdefault(stretch, []).extend(checks)
    return sum(map(rank, frames.values()))
