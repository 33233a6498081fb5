"""The ledger against the traffic, and verification against a wrong decode."""

import numpy as np
import pytest

from harness import parities
from harness.table import Table
from harness.traffic import bodies, kind, sent_bits
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.bits import Key
from qrecon_common.codes import interleave
from qrecon_common.codes.paper import paper_set
from qrecon_common.crypto import polyhash
from qrecon_common.protocol.schemes.rate_adaptive import Scheme


def disclosed_rank(table, key, matrix_set=None):
    return parities.disclosed_rank(
        key, bodies(table.traffic, "bob"), bodies(table.traffic, "alice"), matrix_set
    )


@pytest.mark.parametrize(("bits", "qber"), [(256, 0.05), (3001, 0.1), (10_000, 0.3), (20_003, 0.02)])
def test_the_syndrome_charge_is_the_rank_within_one_percent(bits, qber):
    table, keys = Table(), simulate_keys(bits, qber, seed=1)
    charged = table.reconcile(keys)["leakage"]["syndromes"]
    assert 0.99 * charged - 2 <= disclosed_rank(table, keys[0]) <= charged


@pytest.mark.parametrize(("bits", "matrices"), [(10_000, 2), (10_700, 1)])
def test_so_it_is_for_the_papers_scheme(bits, matrices):
    table, keys = Table(), simulate_keys(bits, 0.015, seed=2)
    charged = table.reconcile(keys, scheme="paper", matrices=matrices)["leakage"]["syndromes"]
    assert 0.99 * charged <= disclosed_rank(table, keys[0], paper_set(matrices)) <= charged


def test_every_choice_of_bobs_is_charged():
    table = Table()
    report = table.reconcile(simulate_keys(20_000, 0.05, seed=3), profile="efficient")
    probes = [each.probe.rows for each in bodies(table.traffic, "bob").values() if each.HasField("probe")]
    steps = [kind(role, envelope) for role, envelope in table.traffic if role == "bob"]
    assert probes and steps.count("more") > 0
    # 20,000 bits make 640 base columns, so a count of base-graph rows takes 10 bits.
    assert report["leakage"] == {
        **sent_bits(table.traffic),
        "requests": 20 * steps.count("open")
        + 12 * steps.count("more")
        + 2 * steps.count("verify")
        + sum(4 + 2 * rows.bit_length() for rows in probes),
        "error_count": 15,
        "earlier_attempts": 0,
    }


def test_no_run_of_key_bytes_is_on_the_link():
    table, keys = Table(), simulate_keys(50_000, 0.02, seed=5)
    table.reconcile(keys)
    traffic = b"".join(envelope.SerializeToString() for _, envelope in table.traffic)
    for key in keys:
        for data in (key.packed.tobytes(), key.packed[interleave.span_order(key.length)].tobytes()):
            assert not any(data[start : start + 6] in traffic for start in range(len(data) - 6))


def light_codeword(checks, bits):
    """A light error pattern that no check sees, by elimination over the columns in several orders."""
    columns = [sum((check >> bit & 1) << row for row, check in enumerate(checks)) for bit in range(bits)]
    found = []
    for seed in range(40):
        pivots = {}
        for bit in np.random.default_rng(seed).permutation(bits).tolist():
            syndrome, pattern = columns[bit], 1 << bit
            while syndrome and (top := syndrome.bit_length()) in pivots:
                syndrome, pattern = syndrome ^ pivots[top][0], pattern ^ pivots[top][1]
            if syndrome:
                pivots[syndrome.bit_length()] = syndrome, pattern
            else:
                found.append(pattern)
    lightest = min(found, key=int.bit_count)
    return np.array([lightest >> bit & 1 for bit in range(bits)], np.uint8)


def deceptive():
    """Keys that differ, yet agree on every check that Bob probes and opens with."""
    alice, _ = simulate_keys(2048, 0, seed=6)
    rehearsal = Table()
    rehearsal.reconcile((alice, alice), qber_hint=0.003)
    checks = []
    for request in bodies(rehearsal.traffic, "bob").values():
        if request.HasField("probe"):
            checks += parities.probe_checks(request.probe, len(checks) // 32)
        elif request.HasField("open"):
            checks += parities.rate_adaptive_checks(request.open, 0, request.open.rows)
    errors = np.empty_like(alice.packed)
    shuffled = light_codeword(checks, alice.length)
    errors[interleave.span_order(alice.length)] = np.packbits(shuffled)
    return alice, Key(packed=alice.packed ^ errors, length=alice.length)


@pytest.fixture(scope="module")
def deceptive_keys():
    return deceptive()


def test_verification_catches_a_wrong_decode_and_the_frame_is_repaired(deceptive_keys):
    table = Table()
    report = table.reconcile(deceptive_keys, qber_hint=0.003)
    steps = [kind(role, envelope) for role, envelope in table.traffic if role == "bob"]
    assert [step for step in steps if step != "probe"][:4] == ["start", "open", "verify", "repair"]
    verdicts = [attempt["equal"] for attempt in report["frames"][0]["verifications"]]
    assert not verdicts[0] and verdicts[-1]
    assert table.bob.key("key") == deceptive_keys[0] != deceptive_keys[1]
    assert report["leakage"]["verification"] == 64 * len(verdicts)
    assert report["epsilon_correctness"] == pytest.approx(
        len(verdicts) * 37 / polyhash.PRIME, rel=1e-9, abs=0
    )
    assert disclosed_rank(table, deceptive_keys[0]) <= report["leakage"]["syndromes"]


def test_a_repair_survives_a_restart(deceptive_keys):
    table = Table()
    table.submit("key", deceptive_keys, qber_hint=0.003)
    table.run_until("bob", "repair")
    table.bob.crash()
    table.reconnect()
    table.run()
    assert table.agreed("key")["verified_bits"] == 2048


def test_a_wrong_decode_with_no_budget_left_is_discarded(monkeypatch):
    # Probes shrink with the budget, so the rehearsal would have other checks.
    monkeypatch.setattr(Scheme, "allows_probes", False)
    deceptive_keys, rehearsal = deceptive(), Table()
    opened = rehearsal.reconcile(deceptive_keys[:1] * 2, qber_hint=0.003)["leakage"]["syndromes"]
    table = Table(reconcile={"leak_budget": (opened + 1) / 2048})
    report = table.reconcile(deceptive_keys, qber_hint=0.003)
    assert [frame["outcome"] for frame in report["frames"]] == ["unverified"]
    assert table.bob.state("key") == "failed"


@pytest.mark.parametrize("bits", [256, 257, 448, 1003])
def test_the_tag_is_the_polynomial_that_the_docs_give(bits):
    key, _ = simulate_keys(bits, 0, seed=bits)
    data = key.packed.tobytes()
    for seed in (0, 1, 2**63 + 12345, polyhash.PRIME - 1):
        expected = 0
        for start in range(0, len(data), 7):
            expected = (expected + int.from_bytes(data[start : start + 7], "little")) * seed % (2**64 - 59)
        assert polyhash.tag(key, seed) == expected
