"""Random quasi-cyclic codes."""

import numpy as np

from qrecon.matrixfiles.circulants import Circulants
from qrecon_common.codes.explicit import ExplicitSet


def quasi_cyclic(base_rows, column_degrees, lifting_size, *, matrices=1, seed=0):
    """Each base column takes the rows that have fewest blocks so far."""
    random, found = np.random.default_rng(seed), []
    for _ in range(matrices):
        filled, rows = np.zeros(base_rows), []
        for degree in column_degrees:
            rows.append(np.argsort(filled + random.random(base_rows))[:degree])
            filled[rows[-1]] += 1
        blocks = Circulants(
            shape=(base_rows, len(column_degrees)),
            size=lifting_size,
            rows=np.concatenate(rows),
            columns=np.repeat(np.arange(len(column_degrees)), column_degrees),
            shifts=random.integers(0, lifting_size, sum(column_degrees)),
        )
        found.append(blocks.expand())
    return ExplicitSet(matrices=tuple(found))
