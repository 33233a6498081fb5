import math

import numpy as np
import pytest

from qrecon_bob.qber.estimation import estimate_qber
from qrecon_bob.schemes.fixed_rate import estimate_from_sample, estimate_from_syndromes
from qrecon_common.base.errors import InputError
from qrecon_common.codes import peg
from qrecon_common.codes.paper import paper_set, permuted_set

FRAMES = 400


def log_likelihood(degrees, checks, mismatches, rates):
    """The paper's equations as printed: a sum over the odd numbers of errors."""
    total = 0.0
    for degree, count, odd in zip(degrees, checks, mismatches, strict=True):
        terms = (
            math.comb(degree, i) * rates**i * (1 - rates) ** (degree - i) for i in range(1, degree + 1, 2)
        )
        chance = sum(terms)
        total = total + odd * np.log(chance) + (count - odd) * np.log(1 - chance)
    return total


def test_the_estimate_and_interval_match_a_search_of_the_papers_likelihood():
    rng = np.random.default_rng(1)
    rates = np.geomspace(1e-6, 0.5, 4000)
    for _ in range(60):
        degrees, checks = rng.integers(1, 30, 3).tolist(), rng.integers(1, 2000, 3)
        rate = 10 ** rng.uniform(-3, -0.4)
        mismatches = rng.binomial(checks, (1 - (1 - 2 * rate) ** np.array(degrees)) / 2)
        found = estimate_qber(degrees, checks, mismatches)
        values = log_likelihood(degrees, checks, mismatches, rates)
        top = log_likelihood(degrees, checks, mismatches, max(found.qber, 1e-12))
        assert top >= values.max() - 1e-6
        accepted = rates[values >= top - 3.8415 / 2]
        assert (found.low, found.high) == pytest.approx((accepted[0], accepted[-1]), rel=0.005, abs=2e-6)


def test_the_edges_of_the_range():
    clean = estimate_qber([20], [1000], [0])
    assert (clean.qber, clean.low) == (0, 0)
    assert clean.high == pytest.approx(1.92 / 20_000, rel=0.01)
    for mismatches in (495, 500, 520, 1000):
        saturated = estimate_qber([30], [1000], [mismatches])
        assert 0.04 < saturated.low <= saturated.qber <= saturated.high == 0.5
    for blind in (estimate_qber([], [], []), estimate_qber([0], [5], [2])):
        assert (blind.low, blind.high) == (0, 0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: estimate_qber([3], [5], [6]),
        lambda: estimate_qber([-3], [5], [1]),
        lambda: estimate_qber([3, 4], [5], [1]),
        lambda: estimate_qber([3], [5], [math.nan]),
        lambda: estimate_qber([3], [5], [1], confidence=95),
        lambda: estimate_qber([3], [5], [1], dispersion=0),
        lambda: estimate_from_sample([0, 1], [0, 1], fraction=0.01),
        lambda: estimate_from_sample([0, 1], [0, 1], threshold=11),
        lambda: estimate_from_sample([0, 1], [0]),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(InputError):
        call()


@pytest.mark.parametrize("rate", [0.0068, 0.0267])
@pytest.mark.parametrize("count", [0, 1, 5], ids=["sample", "single", "multi"])
def test_the_interval_covers_the_channels_rate(count, rate):
    """400 frames put three standard errors at 3.3 points."""
    matrices = permuted_set(peg.grow(600, {2: 540, 3: 1760, 6: 400, 16: 300}), 5)[:count]
    rng, zeros, covered = np.random.default_rng(2), np.zeros(3000), 0
    for _ in range(FRAMES):
        bob = rng.random(3000) < rate
        if count:
            found = estimate_from_syndromes(matrices, [zeros[:600]] * count, bob)
        else:
            found = estimate_from_sample(zeros, bob, rng=rng)
        covered += found.low <= rate <= found.high
    assert 0.917 <= covered / FRAMES <= 0.99


def test_the_threshold_and_known_bits():
    matrices = paper_set(3).matrices
    rng = np.random.default_rng(3)
    alice, known = rng.integers(0, 2, 10_000), np.arange(10_000) >= 4000
    bob = alice.copy()
    bob[rng.choice(4000, 200, replace=False)] ^= 1
    syndromes = [matrix.syndrome(alice) for matrix in matrices]
    whole = estimate_from_syndromes(matrices, syndromes, bob, threshold=0.03)
    short = estimate_from_syndromes(matrices, syndromes, bob, threshold=0.03, known=known)
    assert whole.qber == pytest.approx(0.02, rel=0.1) and not whole.exceeds_threshold
    assert short.qber == pytest.approx(0.05, rel=0.1) and short.exceeds_threshold
    blind = estimate_from_syndromes(matrices, syndromes, alice, known=np.ones(10_000))
    assert (blind.low, blind.high) == (0, 0.5)


def test_a_sample_reports_what_it_disclosed():
    bob = np.arange(1000) < 300
    found = estimate_from_sample(np.zeros(1000), bob, fraction=0.2, rng=np.random.default_rng(4))
    assert np.unique(found.disclosed).size == 200
    assert found.qber == bob[found.disclosed].mean()
    assert found.exceeds_threshold
