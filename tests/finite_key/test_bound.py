import decimal
import random
from dataclasses import replace

import numpy as np
import pytest

from qrecon_common.security.bounds.counts import Counts
from qrecon_common.security.shortfall import explain
from qrecon_common.security.source import Source

TWO = Source(
    protocol="decoy-bb84",
    detector_mismatch=0,
    intensities=(0.5, 0.2, 0.0002),
    probabilities=(0.5, 0.35, 0.15),
    dark_count_probability=6e-7,
)
ONE = replace(TWO, intensities=(0.5, 0.15), probabilities=(0.6, 0.4))
PAIRS = Source(protocol="bbm92", detector_mismatch=0)
SINGLE = Source(protocol="bb84", detector_mismatch=0, multi_photon_probability=1e-5, pulses=10**8)
UNEQUAL = replace(TWO, detector_mismatch=0.01)
SWAPPED = replace(UNEQUAL, detectors_swapped=True)


def link(source, detections, error_rate=0.01, weak=1.0):
    """A lossy link's mean counts, a fifth of them in the test basis. `weak` scales the first decoy's."""
    shares = np.multiply(source.intensities or [1.0], source.probabilities or [1.0])
    shares[1:2] *= weak
    shares /= sum(shares.tolist())
    sample = source.model.sample_size(0.8 * detections)
    test = 0.2 * detections
    totals = (0.8 * detections - sample, test, test * error_rate, sample, sample * error_rate)
    return Counts(*(np.rint(total * shares).astype(int) for total in totals))


GOLDEN = [
    (TWO, 10**8, 43_412_091),
    (TWO, 10**5, 27_772),
    (replace(TWO, inequalities="published"), 10**7, 3_735_464),
    (UNEQUAL, 10**7, 4_139_100),
    (SWAPPED, 10**7, 4_134_039),
    (ONE, 10**6, 325_378),
    (replace(ONE, inequalities="published"), 10**7, 3_130_066),
    (SINGLE, 10**6, 718_433),
    (PAIRS, 10**4, 5_387),
]


@pytest.mark.parametrize(("source", "detections", "bits"), GOLDEN)
def test_every_platform_and_release_finds_the_same_bound(source, detections, bits):
    counts = link(source, detections)
    with decimal.localcontext(prec=5, rounding=decimal.ROUND_UP):
        found = source.model.estimate(counts)
    assert found.min_entropy_bits == bits
    assert source.model.forecast(counts).min_entropy_bits == pytest.approx(bits, abs=1)
    weights = {"decoy": 9, "each_of_32_tails": 32, "smoothing": 0}
    squares = sum(weights.get(name, 1) * value**2 for name, value in found.epsilons.items())
    assert squares == pytest.approx((source.epsilon / 4) ** 2, rel=1e-12, abs=0)
    assert found.epsilons["smoothing"] == source.epsilon / 4


def test_a_short_block_of_entangled_pairs_leaves_a_secret():
    assert PAIRS.model.estimate(Counts((7365,), (1723,), (19,))).min_entropy_bits == 4748


@pytest.mark.parametrize("source", [TWO, ONE, PAIRS, SINGLE, UNEQUAL])
def test_the_default_is_never_below_the_published_bound(source):
    for detections in (10**3, 10**5, 10**7, 10**9):
        for error_rate in (0, 0.02, 0.1, 0.3):
            counts = link(source, detections, error_rate)
            published = replace(source, inequalities="published").model.forecast(counts)
            assert source.model.forecast(counts).min_entropy_bits >= published.min_entropy_bits


@pytest.mark.parametrize("source", [TWO, ONE, PAIRS, SINGLE, replace(TWO, detector_mismatch=0.999)])
def test_any_counts_get_an_answer(source):
    draw = random.Random(3)
    for _ in range(40):
        values = draw.choice([[0], [0, 1, 2], [0, 1, 50, 10**4, 10**8, 2**64]])
        counts = Counts(*(draw.choices(values, k=source.levels) for _ in range(5)))
        chosen = replace(
            source,
            inequalities=draw.choice(["tight", "published"]),
            epsilon=draw.choice([1e-300, 1e-10, 0.9]),
        )
        found = chosen.model.estimate(counts)
        assert 0 <= found.min_entropy_bits <= sum(counts.key)
        assert 0 < found.phase_error <= 0.5
        assert found.phase_error < 0.5 or found.min_entropy_bits == 0
        assert explain(chosen.model, counts, draw.choice([None, 0, 10**6])).text


def test_mismatch_that_could_remove_every_round_leaves_nothing():
    assert replace(TWO, detector_mismatch=0.9999).model.estimate(link(TWO, 10**6, 0)).min_entropy_bits == 0


def test_with_a_released_peer_unequal_detectors_get_the_released_bound():
    assert UNEQUAL.model.agreed(features=()).estimate(link(UNEQUAL, 10**7)).min_entropy_bits == 3_224_459


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize(("mismatch", "dark"), [(0.01, 0.1), (0.02, 0.45)])
def test_mismatch_costs_what_the_papers_deltas_say(mismatch, dark, swapped):
    def clicks(each):
        return 1 - (1 - each) ** 2

    least, most, ratio = dark * (1 - mismatch), dark * (1 + mismatch), (1 - mismatch) / (1 + mismatch)
    lost = (1 - least) ** 2 * ((1 - ratio) ** 2 / 2 if swapped else 1 - ratio)
    dark_lost = 0 if swapped else 1 - clicks(least) / clicks(most)
    added = max(dark_lost * most * (2 - least) / clicks(least), 4 * (1 - (1 - lost) ** 0.5))
    source = replace(
        SINGLE,
        multi_photon_probability=0,
        pulses=None,
        detector_mismatch=mismatch,
        dark_count_probability=dark,
        detectors_swapped=swapped,
    )
    # So long a block that its statistical margins vanish.
    found = source.model.agreed(features=()).estimate(Counts((10**24,), (10**24,), (10**22,)))
    assert found.phase_error == pytest.approx((0.01 + added) / (1 - max(dark_lost, lost)), rel=1e-8)


@pytest.mark.parametrize("intensities", [(0.7, 0.15, 0.03), (0.4, 0.1, 0.0)])
def test_two_decoys_find_every_single_photon_if_no_pulse_of_three_is_detected(intensities):
    source, yields = replace(TWO, intensities=intensities), (0.02, 0.1, 0.19)
    strong, weak, faint = intensities
    shares = np.array(source.probabilities) * np.exp(-np.array(intensities))
    counts = [
        round(1e24 * share * (yields[0] + yields[1] * mean + yields[2] * mean**2 / 2))
        for share, mean in zip(shares, intensities, strict=True)
    ]
    # Only the bound on empty pulses is then loose, and by a known amount.
    loose = (weak + faint) / strong * weak * faint * yields[2] / 2 / (strong - weak - faint)
    found = source.model.estimate(Counts(counts, counts, (0, 0, 0)))
    assert found.single_photon_key == pytest.approx(
        1e24 * (shares @ intensities) * (yields[1] - loose), rel=1e-8
    )


def test_more_detections_than_pulses_give_no_secret():
    found = SINGLE.model.estimate(Counts((6 * 10**7,), (6 * 10**7,), (0,)))
    assert (found.min_entropy_bits, found.single_photon_key) == (0, 0)


def test_only_one_decoy_draws_a_sample():
    assert [ONE.model.sample_size(size) for size in (0, 7, 800, 10**6, 10**8)] == [0, 0, 100, 30_000, 2**18]
    assert TWO.model.sample_size(10**6) == PAIRS.model.sample_size(10**6) == 0
    assert ONE.model.estimate(replace(link(ONE, 10**6), sample=(), sample_errors=())).min_entropy_bits == 0


@pytest.mark.parametrize(
    ("source", "counts", "cause", "words"),
    [
        (TWO, link(TWO, 10**6, 0.25), "errors", "intercept-resend"),
        (ONE, link(ONE, 10**4, 0.25), "errors", "intercept-resend"),
        (PAIRS, link(PAIRS, 10**3, 0.25), "errors", "25.0%"),
        (TWO, link(TWO, 10**7, 0.08), "errors", "8.0%"),
        (ONE, link(ONE, 10**7, 0.08), "errors", "8.0%"),
        (TWO, link(TWO, 10**6, weak=0.45), "single photons", "Photon-number splitting"),
        (ONE, link(ONE, 10**6, weak=0.35), "single photons", "Photon-number splitting"),
        (SINGLE, link(SINGLE, 1000), "single photons", "photon-number splitting"),
        (replace(TWO, detector_mismatch=0.5), link(TWO, 10**7), "mismatch", "of 0.5"),
        (TWO, Counts((20, 1, 0), (3, 0, 0), (1, 0, 0)), "block size", "too few"),
        (PAIRS, Counts((900,), (0,), (0,)), "missing basis", "test basis (1)"),
        (PAIRS, Counts((0,), (900,), (9,)), "missing basis", "key basis (0)"),
        (SINGLE, link(SINGLE, 10**9), "pulses", "100,000,000 pulses"),
        (TWO, link(TWO, 10**7), "reconciliation", "error correction"),
    ],
)
def test_the_cause_of_no_key(source, counts, cause, words):
    found = explain(source.model, counts, None)
    assert (found.cause, found.detections_needed) == (cause, None)
    assert words in found.text


@pytest.mark.parametrize(
    ("source", "detections", "cause"),
    [
        (TWO, 20_000, "block size"),
        (ONE, 20_000, "block size"),
        (PAIRS, 10_000, "block size"),
        (replace(TWO, detector_mismatch=0.15), 100_000, "mismatch"),
    ],
)
def test_the_block_that_is_advised_gives_a_key_and_a_shorter_one_does_not(source, detections, cause):
    leak_rate = 0.7 if source is PAIRS else 0.2

    def secret(counts):
        return source.model.estimate(counts).min_entropy_bits - leak_rate * sum(counts.key) - 128 - 67

    counts = link(source, detections)
    found = explain(source.model, counts, round(leak_rate * sum(counts.key)) + 128)
    assert found.cause == cause
    assert secret(link(source, 0.8 * found.detections_needed)) < 0
    assert secret(link(source, 1.1 * found.detections_needed)) > 0


@pytest.mark.parametrize("source", [TWO, ONE, replace(TWO, inequalities="published")])
def test_swapped_intensity_levels_give_no_secret(source):
    honest = link(source, 10**7)
    swapped = Counts(*((each[1], each[0], *each[2:]) for each in vars(honest).values() if each))
    assert source.model.estimate(honest).min_entropy_bits > 0
    assert source.model.estimate(swapped).min_entropy_bits == 0
    assert explain(source.model, swapped, None).cause == "intensities"
