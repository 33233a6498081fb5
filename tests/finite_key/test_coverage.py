"""That the bounds are bounds: against exact tails, and over blocks whose photon numbers are known."""

import math
from itertools import product

import numpy as np
import pytest
from scipy import stats

from qrecon_common.security.bounds.counts import Counts
from qrecon_common.security.bounds.tails import FLOATS, Tails
from qrecon_common.security.source import Source

BLOCKS = 1000
EPSILON = 0.99
CLAIMED = (EPSILON / 4) ** 2
PHOTONS = np.arange(10)
LOSS = 1 - 0.95**PHOTONS + 1e-4
# The chance of a detection, and then of an error, by photon number. An empty pulse errs half of the time.
CHANNELS = {
    "loss": (LOSS, [0.5] + [0.02] * 9),
    "splitting": ([0, 0.04] + [0.2] * 8, [0.5, 0.05] + [0] * 8),
    "no slack in the decoy formulas": ([0.002, 0.05, 0.1] + [0] * 7, [0.5, 0.05] + [0] * 8),
    "empty pulses": ([0.01, 0.05, 0.1] + [0] * 7, [0.5] + [0] * 9),
}


@pytest.mark.parametrize(("tight", "exponent"), list(product([False, True], [2.0, 26.0])))
def test_binomial_tails(tight, exponent):
    tails = Tails(FLOATS, exponent, tight)
    for trials, share in product([1, 30, 10**4, 10**8], [0, 1e-4, 0.03, 0.5, 0.97, 1]):
        count = round(trials * share)
        above, below = tails.mean_above(count, trials) / trials, tails.mean_below(count, trials) / trials
        limit = math.exp(-exponent) * 1.001
        assert above >= 1 - 1e-9 or stats.binom.cdf(count, trials, above) <= limit
        assert below <= 1e-9 or stats.binom.sf(count - 1, trials, below) <= limit
        assert stats.binom.sf(tails.count_above(trials * share, trials), trials, share) <= limit


@pytest.mark.parametrize(("seen", "unseen"), [(1000, 10_000), (1000, 100), (300, 300), (20, 5000)])
@pytest.mark.parametrize("exponent", [2.0, 26.0])
def test_the_sampling_bound_for_any_number_of_errors(seen, unseen, exponent):
    tails = Tails(FLOATS, exponent, tight=True)
    found = np.arange(seen + 1)
    allowed = unseen * np.array([tails.unseen_rate_above(float(each), seen, unseen) for each in found])
    for errors in np.linspace(0, seen + unseen, 60).astype(int):
        failing = found[errors - found > allowed]
        chance = np.exp(stats.hypergeom.logpmf(failing, seen + unseen, errors, seen)).sum()
        assert chance <= math.exp(-exponent)


def test_the_sampling_bound_may_be_given_bounds():
    tails = Tails(FLOATS, 50.0, tight=True)
    sizes = [1, 2, 40, 41, 300, 301, 5000, 5001, 10**6]
    rates = np.array(
        [
            [[min(tails.unseen_rate_above(errors, seen, unseen), 0.5) for unseen in sizes] for seen in sizes]
            for errors in [0, 0.5, 1, 19, 20, 1000, 1001]
        ]
    )
    assert np.diff(rates, axis=0).min() >= 0
    assert np.diff(rates, axis=1).max() <= 0
    assert np.diff(rates, axis=2).max() <= 0


def failures(source, counts, key, test, errors, phase_errors):
    """How many blocks break any of the four bounds. Most must give some entropy, or that shows nothing."""
    found = [
        source.model.forecast(Counts(*block))
        for block in zip(*(each.tolist() for each in counts), strict=True)
    ]
    assert sum(each.min_entropy_bits > 0 for each in found) > BLOCKS / 2
    return sum(
        each.single_photon_key > key[block]
        or each.single_photon_test > test[block]
        or each.single_photon_errors < errors[block]
        or each.phase_error < min(phase_errors[block] / key[block], 0.5)
        for block, each in enumerate(found)
    )


@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize(
    ("means", "shares"),
    [((0.5, 0.15, 0.001), (0.5, 0.3, 0.2)), ((0.5, 0.15), (0.6, 0.4))],
    ids=["two", "one"],
)
def test_decoys(means, shares, channel):
    random = np.random.default_rng(1)
    yields, error_rates = (np.array(each) for each in CHANNELS[channel])
    sent = np.array(shares) * stats.poisson.pmf(PHOTONS[:, None], means)

    def basis(pulses):
        """Detections and errors by block, photon number and intensity."""
        detected = random.binomial(pulses, sent.sum(1) * yields, (BLOCKS, len(PHOTONS)))
        detected = random.multinomial(detected, sent / sent.sum(1, keepdims=True))
        return detected, random.binomial(detected, error_rates[:, None])

    key, _ = basis(4 * 10**6)
    test, errors = basis(2 * 10**6)
    sample = random.binomial(key, 0.1 if len(means) == 2 else 0)
    key -= sample
    counts = [key, test, errors, sample, random.binomial(sample, error_rates[:, None])]
    single_key, single_test, single_errors = (each[:, 1].sum(1) for each in (key, test, errors))
    source = Source(
        protocol="decoy-bb84", detector_mismatch=0, intensities=means, probabilities=shares, epsilon=EPSILON
    )
    phase_errors = random.binomial(single_key, error_rates[1])
    failed = failures(
        source, [each.sum(1) for each in counts], single_key, single_test, single_errors, phase_errors
    )
    assert failed <= CLAIMED * BLOCKS


@pytest.mark.parametrize("wrong", [12, 200])
@pytest.mark.parametrize(
    "settings",
    [
        {"protocol": "bbm92"},
        {"protocol": "bb84", "multi_photon_probability": 0},
        {"protocol": "bb84", "multi_photon_probability": 1e-4, "pulses": 10**6},
    ],
)
def test_single_photons_and_pairs(settings, wrong):
    """The eavesdropper fixes the number of errors, and delivers every multi-photon pulse without one."""
    random = np.random.default_rng(2)
    source = Source(detector_mismatch=0, epsilon=EPSILON, **settings)
    test = random.binomial(4000, 0.1, BLOCKS)
    key = 4000 - test
    errors = random.hypergeometric(wrong, 4000 - wrong, test)
    several = random.binomial(source.pulses or 0, source.multi_photon_probability or 0, BLOCKS)
    in_test = random.binomial(several, 0.01)
    counts = [each[:, None] for each in (key + several - in_test, test + in_test, errors)]
    assert failures(source, counts, key, test, errors, wrong - errors) <= CLAIMED * BLOCKS
