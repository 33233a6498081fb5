import itertools
import math

import numpy as np
import pytest

from harness.packages import compiled_package
from qrecon_bob.schemes.fixed_rate import decode, iterate
from qrecon_common.base.errors import InputError
from qrecon_common.codes import peg
from qrecon_common.codes.paper import paper_set, permuted_set
from qrecon_common.codes.sparse import SparseMatrix, stack

SCHEDULES = ("flooding", "shuffled", "layered")
every_form = pytest.mark.parametrize(
    ("schedule", "combine"), list(itertools.product(SCHEDULES, ("separate", "joint")))
)


def frame(matrices, errors, seed):
    rng = np.random.default_rng(seed)
    alice = rng.integers(0, 2, matrices[0].columns, dtype=np.uint8)
    bob = alice.copy()
    bob[rng.choice(alice.size, errors, replace=False)] ^= 1
    return alice, bob, [matrix.syndrome(alice) for matrix in matrices]


def appendix_c(dense, syndrome, prior, schedule):
    """The paper's pseudocode for one matrix, line by line; yields the soft values of each iteration."""
    edges = [tuple(edge) for edge in np.argwhere(dense)]
    to_check = {(j, i): prior[i] for j, i in edges}
    to_variable = dict.fromkeys(edges, 0.0)

    def from_check(j, i):
        product = math.prod(math.tanh(to_check[j, k] / 2) for k in np.flatnonzero(dense[j]) if k != i)
        to_variable[j, i] = (-1) ** int(syndrome[j]) * 2 * math.atanh(product)

    def from_variable(j, i):
        to_check[j, i] = prior[i] + sum(to_variable[k, i] for k in np.flatnonzero(dense[:, i]) if k != j)

    while True:
        if schedule == "layered":
            for j, i in edges:
                from_check(j, i)
                for other in np.flatnonzero(dense[:, i]):
                    if other != j:
                        from_variable(other, i)
        else:
            columns = [[edge for edge in edges if edge[1] == i] for i in range(len(prior))]
            for group in [edges] if schedule == "flooding" else columns:
                for step, edge in itertools.product((from_check, from_variable), group):
                    step(*edge)
        yield prior + [sum(to_variable[j, i] for j in np.flatnonzero(dense[:, i])) for i in range(len(prior))]


@every_form
def test_soft_values_match_the_papers_pseudocode(schedule, combine):
    matrices = permuted_set(peg.grow(10, {2: 15, 3: 20, 5: 5}), 3)
    _, bob, syndromes = frame(matrices, 6, seed=1)
    prior = math.log(0.85 / 0.15) * (1.0 - 2.0 * bob)
    parts = zip(matrices, syndromes, strict=True)
    if combine == "joint":
        parts = [(stack(matrices), np.concatenate(syndromes))]
    twins = [appendix_c(matrix.to_dense(), syndrome, prior, schedule) for matrix, syndrome in parts]
    states = iterate(matrices, syndromes, bob, 0.15, schedule=schedule, combine=combine)
    for state in itertools.islice(states, 1, 4):
        expected = np.array([next(twin) for twin in twins])
        total = expected.sum(axis=0) - (len(twins) - 1) * prior
        np.testing.assert_allclose(state.soft_by_matrix, expected, atol=1e-6)
        np.testing.assert_allclose(state.soft, total, atol=1e-6)
        assert np.array_equal(state.bits, total < 0)


@pytest.mark.parametrize(("schedule", "theirs"), [("flooding", "parallel"), ("shuffled", "serial")])
def test_one_matrix_agrees_with_the_ldpc_package(schedule, theirs):
    ldpc = compiled_package("ldpc")
    matrix = peg.grow(200, {2: 150, 3: 650, 8: 200})
    other = ldpc.BpDecoder(
        matrix.to_scipy(), error_rate=0.025, max_iter=12, bp_method="product_sum", schedule=theirs
    )
    outcomes = set()
    for seed in range(20):
        _, bob, syndromes = frame([matrix], 14 + seed, seed)
        ours = decode([matrix], syndromes, bob, 0.025, schedule=schedule, max_iterations=12)
        flips = other.decode(syndromes[0] ^ matrix.syndrome(bob))
        assert (ours.converged, ours.iterations) == (other.converge, other.iter)
        assert np.array_equal(ours.bits, bob ^ flips)
        outcomes.add(ours.converged)
    assert outcomes == {True, False}


@every_form
def test_three_matrices_correct_a_full_frame_sooner_than_one(schedule, combine):
    matrices = paper_set(3).matrices
    alice, bob, syndromes = frame(matrices, 220, seed=2)
    before = bob.copy(), np.array(syndromes)
    one = decode(matrices[:1], syndromes[:1], bob, 0.022, schedule=schedule)
    three = decode(matrices, syndromes, bob, 0.022, schedule=schedule, combine=combine)
    assert one.converged and np.array_equal(one.bits, alice)
    assert three.converged and np.array_equal(three.bits, alice)
    assert three.iterations < one.iterations
    assert np.array_equal(bob, before[0]) and np.array_equal(syndromes, before[1])
    assert "bits" not in repr(three)


@every_form
@pytest.mark.parametrize("qber", [0.0, 1e-300, 0.02, 0.5])
def test_values_stay_finite_and_known_bits_stay_put(schedule, combine, qber):
    rng = np.random.default_rng(3)
    dense = (rng.random((300, 12)) < 0.2).astype(np.uint8)
    dense[:, 0], dense[:, 1], dense[0] = 1, 0, 0
    matrices = [SparseMatrix.from_dense(dense), SparseMatrix.from_dense(np.eye(12))]
    bob, known = rng.integers(0, 2, 12), np.arange(12) % 3 == 0
    for syndromes in (
        [m.syndrome(1 - bob) for m in matrices],
        [rng.integers(0, 2, m.rows) for m in matrices],
    ):
        states = iterate(matrices, syndromes, bob, qber, schedule=schedule, combine=combine, known=known)
        for state in itertools.islice(states, 30):
            assert np.isfinite(state.soft).all()
            assert np.array_equal(state.bits[known], bob[known])


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_posterior_beyond_the_range_of_a_float_is_still_exact(schedule):
    # 100 checks insist on 0, then 101 on 1: the odds pass 2^4000 on their way to just under 1.
    matrix, syndrome = SparseMatrix.from_dense(np.ones((201, 1))), np.arange(201) >= 100
    _, state = itertools.islice(iterate([matrix], [syndrome], [0], 0.5, schedule=schedule), 2)
    assert state.soft[0] == pytest.approx(-46 * math.log(2))


def test_a_rate_of_zero_still_corrects_and_a_clean_key_takes_no_iteration():
    matrices = paper_set(1).matrices
    alice, bob, syndromes = frame(matrices, 5, seed=4)
    assert np.array_equal(decode(matrices, syndromes, bob, 0.0).bits, alice)
    assert decode(matrices, syndromes, alice, 0.0).iterations == 0
    stopped = decode(matrices, syndromes, bob, 0.01, max_iterations=0)
    assert not stopped.converged and np.array_equal(stopped.bits, bob)


def test_known_padding_lets_a_short_frame_bear_more_errors():
    matrices = paper_set(1).matrices
    alice, bob, _ = frame(matrices, 700, seed=5)
    known = np.arange(10_000) >= 3000
    alice[known] = bob[known] = 0
    syndromes = [matrices[0].syndrome(alice)]
    assert np.array_equal(decode(matrices, syndromes, bob, 0.07, known=known).bits, alice)
    assert not decode(matrices, syndromes, bob, 0.07, max_iterations=30).converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"qber": 2}, "from 0 to 0.5"),
        ({"qber": math.nan}, "from 0 to 0.5"),
        ({"schedule": "serial"}, "flooding, shuffled, layered"),
        ({"combine": "both"}, "separate, joint"),
        ({"max_iterations": -1}, "negative"),
        ({"syndromes": []}, "as many syndromes"),
        ({"syndromes": [[0, 1]]}, "syndrome 1 has 2 bits"),
        ({"bits": [0, 1, 1]}, "the key has 3 bits"),
        ({"known": [True]}, "known mask"),
    ],
)
def test_bad_arguments_are_named(change, message):
    sound = {"matrices": [SparseMatrix.from_dense([[1, 1]])], "syndromes": [[1]], "bits": [0, 0], "qber": 0.1}
    with pytest.raises(InputError, match=message):
        decode(**sound | change)
