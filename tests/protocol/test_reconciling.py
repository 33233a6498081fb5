"""Honest parties on keys of every shape."""

import numpy as np
import pytest

from harness.table import Table
from harness.traffic import bodies
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import StateError
from qrecon_common.codes.interleave import SPAN_BITS


def with_errors(alice, errors):
    return Key.from_bits(alice), Key.from_bits(alice ^ errors)


def reconciled(keys, table=None, **options):
    table = table or Table()
    report = table.reconcile(keys, **options)
    assert report["reason"] == ""
    assert table.bob.key(options.get("key_id", "key")) == keys[0]
    assert report["corrected_errors"] == np.count_nonzero(keys[0].to_bits() != keys[1].to_bits())
    return report


@pytest.mark.parametrize("bits", [256, 257, 263, 1000, 9999, 49_151, 49_153, 200_001, SPAN_BITS + 3])
def test_every_length_comes_out_whole(bits):
    report = reconciled(simulate_keys(bits, 0.03, seed=bits))
    assert sum(frame["bits"] for frame in report["frames"]) == report["verified_bits"] == bits


@pytest.mark.parametrize("profile", ["efficient", "balanced", "fast"])
@pytest.mark.parametrize("qber", [0.002, 0.033, 0.11])
def test_the_whole_range_needs_no_hint(profile, qber):
    report = reconciled(simulate_keys(300_000, qber, seed=1), profile=profile)
    assert report["profile"] == profile
    assert 1 < report["efficiency"] < (1.35 if qber > 0.01 else 2.2)
    assert report["qber_estimated"] == pytest.approx(qber, rel=0.25)


def test_identical_keys_have_no_efficiency():
    report = reconciled(simulate_keys(300_000, 0, seed=2))
    assert report["efficiency"] is None
    assert 0 < report["leaked_bits"] < 0.03 * 300_000


@pytest.mark.parametrize("pattern", ["burst", "period 32", "period 64", "period 37", "biased"])
def test_errors_need_not_be_independent(pattern):
    random, bits = np.random.default_rng(3), 1_000_000
    alice = (random.random(bits) < (0.37 if pattern == "biased" else 0.5)).astype(np.uint8)
    errors = np.zeros(bits, np.uint8)
    if pattern == "burst":
        errors[400_000:420_000] = 1
    elif pattern == "biased":
        errors[random.random(bits) < 0.03] = 1
    else:
        errors[:: int(pattern.split()[1])] = 1
    assert reconciled(with_errors(alice, errors))["efficiency"] < 1.3


@pytest.mark.parametrize("hint", [0.0, 0.001, 0.1, 0.5])
def test_a_wrong_hint_loses_nothing(hint):
    reconciled(simulate_keys(400_000, 0.04, seed=4), qber_hint=hint)


def test_a_jump_in_the_error_rate_is_followed_both_ways():
    random, rates = np.random.default_rng(5), np.repeat([0.01, 0.06, 0.01], 2 * SPAN_BITS)
    alice = random.integers(0, 2, rates.size, np.uint8)
    table = Table(limits={"frames_in_flight": 6})
    frames = reconciled(with_errors(alice, random.random(rates.size) < rates), table)["frames"]
    for end, entropy in ((4 * SPAN_BITS, 0.3274), (6 * SPAN_BITS, 0.0808)):
        last = [frame for frame in frames if frame["offset"] + frame["bits"] <= end][-3:]
        assert sum(frame["leaked_bits"] for frame in last) < 1.25 * entropy * sum(
            frame["bits"] for frame in last
        )


def test_one_key_teaches_the_next_even_across_a_restart():
    table = Table()
    reconciled(simulate_keys(40_000, 0.07, seed=6), table, key_id="first")
    table.bob.crash()
    table.reconnect()
    second = reconciled(simulate_keys(40_000, 0.07, seed=7), table, key_id="second")
    first_probes = {}
    for (session, *_), request in bodies(table.traffic, "bob").items():
        if request.HasField("probe"):
            first_probes.setdefault(session, request.probe.degree)
    # The degrees that suit a guess of 2%, and then 7%.
    assert list(first_probes.values()) == [17, 5]
    assert second["efficiency"] < 1.25


@pytest.mark.parametrize("bits", [5000, 300_000])
def test_a_link_that_was_clean_can_turn_noisy(bits):
    table = Table()
    for number in range(3):
        reconciled(simulate_keys(50_000, 0, seed=number), table, key_id=f"clean {number}")
    reconciled(simulate_keys(bits, 0.09, seed=8), table, key_id="noisy")


def test_a_short_key_with_a_hint_is_efficient():
    table = Table(pool_keys=100)
    options = {"qber_hint": 0.02, "profile": "efficient"}
    reports = [
        reconciled(simulate_keys(10_000, 0.02, seed), table, key_id=str(seed), **options)
        for seed in range(100)
    ]
    assert np.mean([report["efficiency"] for report in reports]) <= 1.30


def test_the_bound_on_a_wrong_key_sums_every_attempt():
    report = reconciled(simulate_keys(1_000_000, 0.02, seed=9))
    coefficients = sum(-(-frame["bits"] // 56) * len(frame["verifications"]) for frame in report["frames"])
    assert report["epsilon_correctness"] == pytest.approx(coefficients / (2**64 - 59), rel=1e-9, abs=0)
    assert report["epsilon_correctness"] <= 1e-12
    assert len({frame["verifications"][0]["seed"] for frame in report["frames"]}) == len(report["frames"])


@pytest.mark.parametrize("qber", [0.16, 0.37, 0.5])
def test_a_noisy_key_is_abandoned_early_and_stays_charged(qber):
    table = Table()
    report = table.reconcile(simulate_keys(200_000, qber, seed=10))
    assert {frame["outcome"] for frame in report["frames"]} == {"threshold"}
    assert "error rate" in report["reason"]
    assert report["verified_bits"] == 0 < report["leaked_bits"] < 0.7 * 200_000
    for seat in table.seats:
        with pytest.raises(StateError, match="above the threshold"):
            seat.key("key")


def test_the_threshold_is_a_setting():
    report = Table(reconcile={"qber_threshold": 0.03}).reconcile(simulate_keys(100_000, 0.05, seed=11))
    assert report["verified_bits"] == 0


def test_only_verified_frames_are_released_and_in_order():
    random, rates = np.random.default_rng(12), np.repeat([0.02, 0.4, 0.02], SPAN_BITS)
    alice = random.integers(0, 2, rates.size, np.uint8)
    table = Table()
    report = table.reconcile(with_errors(alice, random.random(rates.size) < rates))
    assert SPAN_BITS <= report["discarded_bits"] <= 1.3 * SPAN_BITS
    released = table.bob.key("key")
    assert released.length == report["verified_bits"] == rates.size - report["discarded_bits"]
    remaining = iter(np.packbits(alice).tobytes())
    assert all(byte in remaining for byte in released.packed.tobytes())


@pytest.mark.parametrize("schedule", ["flooding", "shuffled", "layered"])
def test_the_papers_scheme_is_charged_its_rank(schedule):
    report = reconciled(simulate_keys(25_003, 0.02, seed=13), scheme="paper", matrices=3, schedule=schedule)
    assert [frame["syndrome_bits"] for frame in report["frames"]] == [6000, 6000, 5003]
    assert report["paper_claimed_leak_bits"] == 3 * 2000


def test_five_of_the_papers_matrices_pass_the_budget():
    keys = simulate_keys(20_000, 0.02, seed=14)
    table = Table()
    refused = table.reconcile(keys, scheme="paper", matrices=5)
    assert "leakage budget" in refused["reason"]
    assert refused["leaked_bits"] == 0
    assert not bodies(table.traffic, "alice")
    allowed = reconciled(keys, Table(reconcile={"leak_budget": 1.0}), scheme="paper", matrices=5)
    assert allowed["remaining_bits"] == 0
