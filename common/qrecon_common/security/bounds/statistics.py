"""Tests on counts that honest records fail so rarely that all of a block's together stay under 1e-9."""

import math

import numpy as np
from numpy.typing import ArrayLike

from qrecon_common.security.bounds.tails import FLOATS, Tails

#: A sum of fair bits strays further than so many standard deviations with a chance of under 5e-11.
DEVIATIONS = 7
_CONFIDENCE_BITS = 40
#: Bounds on the mean of a count.
TAILS = Tails(FLOATS, _CONFIDENCE_BITS * math.log(2), tight=True)


def correlation(table: ArrayLike) -> float:
    """That of two binary choices, from the 2 x 2 table of their counts; 0 unless chance is ruled out.

    Knowing one choice shortens the description of the other by their mutual information, less log2(n) + 2
    bits to learn the table. Independent choices allow a saving of b bits with a chance of 2^-b at most.
    """
    counts = np.asarray(table, float)
    total, rows, columns = counts.sum(), counts.sum(axis=1), counts.sum(axis=0)
    if not (rows.all() and columns.all()):
        return 0.0
    expected, seen = np.outer(rows, columns) / total, counts > 0
    information = (counts[seen] * np.log2(counts[seen] / expected[seen])).sum()
    if information < _CONFIDENCE_BITS + math.log2(total) + 2:
        return 0.0
    return float((counts[0, 0] - expected[0, 0]) * total / math.sqrt(rows.prod() * columns.prod()))
