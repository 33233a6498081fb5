"""What a link's past may cost a key, what a key that does not match costs, and what its report says.

benchmarks/link_history.py measures the same over a full grid.
"""

from pathlib import Path

import numpy as np
import pytest

from harness.history import MISMATCHES, after, efficiency, range_in, stated_range
from harness.table import Table
from harness.traffic import bodies
from qrecon.lab.simulation import simulate_keys
from qrecon_alice.node import party
from qrecon_common.base.bits import Key
from qrecon_common.codes.interleave import SPAN_BITS


def f_after(past, bits, qber, *, keys=1, **options):
    reports = [after(past).reconcile(simulate_keys(bits, qber, seed), **options) for seed in range(keys)]
    return efficiency(reports, qber)


def alice_takes_no_probes(monkeypatch):
    monkeypatch.setattr(party, "CAPABILITIES", b"")
    monkeypatch.setattr(party, "session_name", lambda random: random)


@pytest.mark.parametrize("probes", [True, False])
def test_a_clean_key_after_two_noisy_ones(probes, monkeypatch):
    if not probes:
        alice_takes_no_probes(monkeypatch)
    table = Table()
    for seed in (1, 2):
        table.reconcile(simulate_keys(100_000, 0.1, seed), key_id=str(seed))
    # h(1%) is 0.0808, so this is f = 1.24.
    assert table.reconcile(simulate_keys(1_000_000, 0.01, seed=3))["leaked_bits"] < 100_000


@pytest.mark.parametrize(
    ("profile", "bits", "keys"),
    [("fast", 256, 1), ("lean", 3000, 1), ("efficient", 20_000, 4), ("balanced", 200_000, 1)],
)
def test_no_past_adds_a_tenth_to_f(profile, bits, keys):
    new = f_after([], bits, 0.02, keys=keys, profile=profile)
    for past in ([0.1, 0.1], 8 * [0.03], 8 * [0.024], 8 * [0.008], 8 * [0.0], [0.1, 0.02, 0.02]):
        assert f_after(past, bits, 0.02, keys=keys, profile=profile) < new + 0.1, past


def test_nor_does_a_past_that_a_stale_hint_agrees_with():
    assert f_after(8 * [0.08], 100_000, 0.01, qber_hint=0.08) < f_after([], 100_000, 0.01) + 0.1


def test_a_key_that_resumes_after_a_restart_does_not_fall_back_on_the_past():
    table = after(8 * [0.1])
    table.submit("key", simulate_keys(600_000, 0.01, seed=1), profile="fast")
    table.run_until("bob", "verify")
    table.bob.crash()
    table.reconnect()
    table.run()
    assert table.agreed("key")["efficiency"] < 1.35


def test_a_steady_link_is_spared_most_probes():
    table = after(8 * [0.02])
    assert table.reconcile(simulate_keys(SPAN_BITS, 0.02, seed=1))["efficiency"] < 1.15
    assert sum(each.HasField("probe") for each in bodies(table.traffic, "bob").values()) == 1


@pytest.mark.parametrize("past", [[], [0.0, 0.0], [0.09, 0.09]], ids=str)
@pytest.mark.parametrize("bits", [1500, 10_000, 65_000])
def test_a_short_key_that_does_not_match_costs_little(bits, past):
    for name, mismatch in MISMATCHES.items():
        report = after(past).reconcile(mismatch(simulate_keys(bits, 0.02, seed=1)))
        assert report["verified_bits"] == 0 < report["leaked_bits"] < 0.004 * bits + 400, name


@pytest.mark.parametrize("bits", [1000, 2000])
def test_a_short_noisy_key_is_not_taken_for_one(bits):
    for seed in range(5):
        assert Table().reconcile(simulate_keys(bits, 0.08, seed))["verified_bits"] == bits


@pytest.mark.parametrize("probes", [True, False])
def test_an_inverted_key_is_named_and_does_not_climb_to_the_budget(probes, monkeypatch):
    if not probes:
        alice_takes_no_probes(monkeypatch)
    report = after([0.02, 0.02]).reconcile(MISMATCHES["inverted"](simulate_keys(20_000, 0.02, seed=1)))
    low, high = range_in(report["reason"])
    assert 0.5 < low < 0.98 < high and "one side's bits are inverted" in report["reason"]
    assert report["leaked_bits"] < 0.35 * 20_000


def test_a_key_with_13_percent_errors_gets_a_range_that_holds_them():
    with np.load(Path(__file__).parent / "data/qber_13_percent.npz") as file:
        keys = Key.from_bits(file["alice"]), Key.from_bits(file["bob"])
    reason = Table().reconcile(keys)["reason"]
    low, high = range_in(reason)
    assert 0.11 <= low < 0.13 < high < 0.2


@pytest.mark.parametrize("options", [{}, {"scheme": "paper"}], ids=["nested", "paper"])
@pytest.mark.parametrize("qber", [0.125, 0.16, 0.3, 0.5, 0.97])
def test_the_reported_range_holds_the_true_rate(qber, options):
    for seed in range(2):
        low, truth, high = stated_range(20_000, qber, seed, **options)
        assert 0.03 < low <= truth <= high


@pytest.mark.parametrize("restart", [False, True])
def test_the_range_takes_in_every_lost_span_or_is_left_out(restart):
    random, rates = np.random.default_rng(1), np.repeat([0.15, 0.3], SPAN_BITS)
    alice, table = random.integers(0, 2, rates.size, np.uint8), Table()
    table.submit("key", (Key.from_bits(alice), Key.from_bits(alice ^ (random.random(rates.size) < rates))))
    if restart:
        table.run_until("alice", "noted")
        table.bob.crash()
        table.reconnect()
    table.run()
    found = range_in(table.agreed("key")["reason"])
    assert found is None if restart else 0.11 <= found[0] < 0.15 and found[1] > 0.3
