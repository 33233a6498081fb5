"""The simulated link, against the textbook's closed forms and a photon-by-photon twin."""

import math
from dataclasses import replace

import numpy as np
import pytest

from qrecon.quantum import Fibre, default_source, pulses_for, simulate_block
from qrecon.quantum.clicks import detection_table
from qrecon.quantum.expected import expected_rates
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import BASIS, BIT, DOUBLE_CLICK, INTENSITY
from qrecon_common.security.bounds.counts import Counts

NOISY = Fibre(
    km=5, detector_efficiency=0.7, dark_count_probability=0.02, misalignment=0.06, pairs_per_pulse=0.6
)


def joined(batches):
    batches = list(batches)
    assert all(0 < batch.codes.size <= 2**20 for batch in batches)
    return np.concatenate([each.codes for each in batches]), np.concatenate([each.index for each in batches])


def block_of(fibre, detections, protocol="decoy-bb84", **options):
    source = default_source(fibre, protocol)
    return simulate_block(fibre, source, pulses=pulses_for(fibre, source, detections), seed=1, **options)


def sifted_counts(block):
    (alice, _), (bob, _) = joined(block.alice()), joined(block.bob())
    bob = bob | np.random.default_rng(0).integers(2, size=bob.size) * (bob & DOUBLE_CLICK > 0)
    same, test, wrong = (alice ^ bob) & BASIS == 0, alice & BASIS > 0, (alice ^ bob) & BIT > 0
    rows = (same & ~test, same & test, same & test & wrong)
    return Counts(
        *(np.bincount(alice[row] // INTENSITY, minlength=block.source.levels).tolist() for row in rows)
    )


def photon_by_photon(fibre, source, pulses):
    """The slow, obvious twin of detection_table."""
    rng = np.random.default_rng(2)
    level = rng.choice(source.levels, pulses, p=source.probabilities or None)
    photons = rng.poisson(np.array(source.intensities or [fibre.pairs_per_pulse])[level])
    alice_basis, bob_basis = (rng.random((2, pulses)) > fibre.key_basis_probability).astype(int)
    bit, eve_basis, eve_bit = rng.integers(2, size=(3, pulses))
    attacked = (rng.random(pulses) < fibre.attacked_share) & (fibre.eavesdropper is not None)
    sent_basis = np.where(attacked, eve_basis, alice_basis)
    alice, bob = rng.random((2, 2, pulses)) < fibre.dark_count_probability
    rounds = np.arange(pulses)
    for photon in range(photons.max()):
        if not source.prepared:
            bit, eve_bit = rng.integers(2, size=(2, pulses))
        sent = np.where(sent_basis == alice_basis, bit, eve_bit)
        flipped = rng.random(pulses) < np.where(sent_basis == bob_basis, fibre.misalignment, 0.5)
        near, far = (photons > photon) & (rng.random((2, pulses)) < fibre.detector_efficiency)
        alice[bit, rounds] |= near
        bob[sent ^ flipped, rounds] |= far & (rng.random(pulses) < fibre.transmittance)
    seen = bob.any(axis=0)
    if not source.prepared:
        seen &= alice.any(axis=0)
        bit = np.where(alice.all(axis=0), rng.integers(2, size=pulses), alice[1])
    counts = np.zeros((3, source.levels, 2, 2, 2, 3))
    kinds = (photons.clip(0, 2), level, alice_basis, bit, bob_basis, bob[0] + 2 * bob[1] - 1)
    np.add.at(counts, tuple(each[seen] for each in kinds), 1)
    return counts


@pytest.mark.parametrize("protocol", ["decoy-bb84", "bbm92"])
@pytest.mark.parametrize("eavesdropper", [None, "intercept-resend"])
def test_the_table_matches_following_each_photon(protocol, eavesdropper):
    fibre = replace(NOISY, eavesdropper=eavesdropper, attacked_share=0.7)
    source = default_source(fibre, protocol)
    expected = 300_000 * detection_table(fibre, source, fibre.misalignment)
    assert (abs(photon_by_photon(fibre, source, 300_000) - expected) <= 4.5 * np.sqrt(expected) + 2).all()


def test_gains_and_errors_are_the_closed_forms():
    fibre = Fibre(km=100, dark_count_probability=1e-5)
    source = default_source(fibre)
    rates = expected_rates(fibre, source)
    for level, (mean, share) in enumerate(zip(source.intensities, source.probabilities, strict=True)):
        light = 1 - math.exp(-0.0025 * mean)
        scale = share * 0.8**2 / rates.gain
        assert rates.key[level] == pytest.approx(scale * (2e-5 + light), rel=1e-3)
        assert rates.key_errors[level] == pytest.approx(scale * (1e-5 + 0.01 * light), rel=2e-3)


@pytest.mark.parametrize("protocol", ["decoy-bb84", "bb84", "bbm92"])
@pytest.mark.parametrize("fibre", [Fibre(), NOISY])
def test_the_rows_are_repeatable_and_hold_the_expected_counts(fibre, protocol):
    block = block_of(fibre, 300_000, protocol)
    (alice, index), (bob, bob_index) = joined(block.alice()), joined(block.bob())
    assert index.size == block.detections == pytest.approx(300_000, rel=0.01)
    assert np.array_equal(index, bob_index) and (index[1:] > index[:-1]).all() and index[-1] < block.pulses
    assert np.histogram(index, 10, (0, block.pulses))[0] == pytest.approx(30_000, rel=0.03)
    assert np.array_equal(alice, joined(block_of(fibre, 300_000, protocol).alice())[0])
    assert np.mean((bob[1:] ^ bob[:-1]) & BIT) == pytest.approx(0.5, abs=0.01)
    counts, rates = sifted_counts(block), expected_rates(fibre, block.source)
    for name in ("key", "test", "test_errors"):
        expected = 300_000 * np.array(getattr(rates, name))
        assert (abs(getattr(counts, name) - expected) < 4.5 * np.sqrt(expected) + 2).all()
    if protocol == "bb84":
        assert (block.truth.single_photon_key, block.truth.single_photon_test) == counts.key + counts.test


def test_without_a_seed_blocks_differ():
    first, second = (simulate_block(NOISY, default_source(NOISY), pulses=1000) for _ in range(2))
    assert not np.array_equal(joined(first.bob())[1], joined(second.bob())[1])


def test_a_row_for_every_pulse_keeps_the_detections_and_the_source_probabilities():
    fibre = Fibre(km=0, detector_efficiency=0.5)
    block = block_of(fibre, 250_000, every_pulse=True)
    (codes, index), (detected, rounds) = joined(block.alice()), joined(block_of(fibre, 250_000).alice())
    assert block.pulses > 2**20 and np.array_equal(index, np.arange(block.pulses))
    assert np.array_equal(codes[rounds], detected) and np.array_equal(rounds, joined(block.bob())[1])
    assert np.bincount(codes // INTENSITY) / codes.size == pytest.approx(
        block.source.probabilities, abs=0.002
    )
    assert np.bincount(codes % INTENSITY) / codes.size == pytest.approx([0.4, 0.4, 0.1, 0.1], abs=0.002)


def test_a_trillion_pulses_cost_only_their_detections():
    block = block_of(Fibre(km=400, dark_count_probability=0), 1000)
    assert block.pulses > 10**12 and joined(block.bob())[0].size == pytest.approx(1000, rel=0.15)


@pytest.mark.parametrize("km", [0, 10, 30, 50, 150])
def test_the_splitter_changes_neither_the_rate_nor_the_errors_much(km):
    honest, split = (
        expected_rates(Fibre(km=km, eavesdropper=eavesdropper), default_source(Fibre()))
        for eavesdropper in (None, "photon-splitting")
    )
    assert split.gain == pytest.approx(honest.gain, rel=1e-9)
    assert split.qber == pytest.approx(honest.qber, rel=0.01)


def test_the_default_link_has_entropy_below_the_truth_and_neither_attack_leaves_any():
    block = block_of(Fibre(), 10**6)
    bound = block.source.model.estimate(sifted_counts(block))
    assert 200_000 < bound.min_entropy_bits < bound.single_photon_key < block.truth.single_photon_key
    for eavesdropper in ("intercept-resend", "photon-splitting"):
        block = block_of(Fibre(eavesdropper=eavesdropper), 10**6)
        assert (
            block.source.model.estimate(sifted_counts(block)).min_entropy_bits < 0.05 * bound.min_entropy_bits
        )


@pytest.mark.parametrize(("start_time", "quarters"), [(0, [1, 5, 5, 1]), (0.5, [5, 1, 1, 5])])
def test_drift_moves_the_error_rate_within_a_block(start_time, quarters):
    fibre = Fibre(km=0, misalignment=0, drift=0.06, drift_period=1, pulse_rate=10**6)
    block = simulate_block(fibre, default_source(fibre, "bb84"), pulses=10**6, seed=3, start_time=start_time)
    differ = joined(block.alice())[0] ^ joined(block.bob())[0]
    parts = np.array_split(differ[differ & BASIS == 0] & BIT, 4)
    assert [100 * part.mean() for part in parts] == pytest.approx(quarters, abs=0.5)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Fibre(km=-1), "km is a number"),
        (lambda: Fibre(misalignment=math.nan), "misalignment"),
        (lambda: Fibre(km=900), "180 dB"),
        (lambda: Fibre(eavesdropper="eve"), "intercept-resend or photon-splitting"),
        (lambda: block_of(Fibre(), 10**9), "block's limit"),
        (lambda: block_of(Fibre(), 10**8, every_pulse=True), "only the detected rounds"),
        (lambda: block_of(Fibre(), 10, "bbm92", every_pulse=True), "coincidences"),
        (lambda: block_of(Fibre(eavesdropper="photon-splitting"), 10, "bbm92"), "prepared pulses"),
    ],
)
def test_what_cannot_be_simulated_is_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
