import itertools

import numpy as np
import pytest

from qrecon_common.base.errors import InputError
from qrecon_common.codes import gf2
from qrecon_common.codes.sparse import SparseMatrix


def slow_pivots(dense):
    basis, found = [], []
    for index, column in enumerate(dense.T):
        value = int("".join(map(str, column)), 2)
        for vector in basis:
            value = min(value, value ^ vector)
        if value:
            basis.append(value)
            found.append(index)
    return found


def random_matrices():
    rng = np.random.default_rng(1)
    sides = (1, 7, 8, 9, 63, 64, 65, 130)
    for rows, columns, density in itertools.product(sides, sides, (0.0, 0.03, 0.5)):
        yield (rng.random((rows, columns)) < density).astype(np.uint8)
    for inner in (3, 40, 90):
        yield (rng.integers(0, 2, (150, inner)) @ rng.integers(0, 2, (inner, 200)) % 2).astype(np.uint8)


def test_pivots_and_rank_match_plain_elimination():
    for dense in random_matrices():
        matrix, expected = SparseMatrix.from_dense(dense), slow_pivots(dense)
        assert gf2.pivots(matrix).tolist() == expected
        assert gf2.rank(matrix) == len(expected)


def test_solutions_have_the_syndrome_and_include_the_key():
    rng = np.random.default_rng(2)
    for dense in random_matrices():
        matrix = SparseMatrix.from_dense(dense)
        key = rng.integers(0, 2, matrix.columns, dtype=np.uint8)
        solutions = gf2.solve(matrix, matrix.syndrome(key))
        assert solutions.dimension == matrix.columns - len(slow_pivots(dense))
        found = list(itertools.islice(solutions, 16))
        assert len({bits.tobytes() for bits in found}) == min(16, 2**solutions.dimension)
        assert all(np.array_equal(dense @ bits % 2, dense @ key % 2) for bits in found)
        if solutions.dimension <= 4:
            assert any(np.array_equal(bits, key) for bits in found)


def test_a_contradictory_syndrome_is_refused():
    with pytest.raises(InputError, match="no key has this syndrome"):
        gf2.solve(SparseMatrix.from_dense([[1, 1, 0], [0, 1, 1], [1, 0, 1]]), [1, 0, 0])


def test_a_matrix_too_large_to_eliminate_is_refused():
    with pytest.raises(InputError, match="too large"):
        gf2.rank(SparseMatrix.from_entries([0], [0], shape=(50_000, 50_000)))
