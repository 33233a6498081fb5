"""What a node will call secret, what it warns of, and what that spends of the pool."""

import numpy as np
import pytest

from harness.table import Table
from harness.traffic import kind
from qrecon import Amplification, InputError
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.bits import Key
from qrecon_common.crypto import mac_keys as pool
from qrecon_common.store.tables.pool import new_batch

MODEL = Amplification(model="bb84-finite", sample_bits=20_000, sample_qber=0.02)
BOUND = {"amplification": Amplification(min_entropy_bits=18_000)}
RANDOM = np.random.default_rng(1)
FLAWED = {
    "zeros": np.zeros(200_000, np.uint8),
    "repeating": np.resize(RANDOM.integers(0, 2, 1754), 200_000) ^ (RANDOM.random(200_000) < 0.01),
    "biased": RANDOM.random(200_000) < 0.45,
}


def keys(seed, qber=0.02):
    return simulate_keys(20_000, qber, seed)


def delivering(**settings):
    return {"delivery": {"enabled": True, "listen": "127.0.0.1:1", **settings}}


@pytest.mark.parametrize("flaw", FLAWED)
def test_a_key_without_the_entropy_claimed_is_reconciled_with_a_warning_but_not_amplified(flaw):
    table, key = Table(), Key.from_bits(FLAWED[flaw])
    for seat in table.seats:
        with pytest.raises(InputError, match="without amplification"):
            seat.submit("key", key, amplification=MODEL)
        assert seat.store.blocks.queued() == (0, 0)
    table.run()
    assert not table.traffic
    report = table.reconcile((key, key))
    assert report["verified_bits"] == 200_000
    assert report["warnings"] and report["warnings"] == table.alice.report("key")["warnings"]


def test_a_biased_key_may_have_a_bound_of_its_own_that_fits():
    table, key = Table(), Key.from_bits(FLAWED["biased"])
    with pytest.raises(InputError):
        table.alice.submit("key", key, amplification=Amplification(min_entropy_bits=199_500))
    report = table.reconcile((key, key), amplification=Amplification(min_entropy_bits=170_000))
    assert report["amplification"]["secret_bits"] > 0


def sampled(qber, bits=5000):
    return {"amplification": Amplification(model="bb84-finite", sample_bits=bits, sample_qber=qber)}


@pytest.mark.parametrize("sample_qber", [0, 0.004])
def test_a_sample_far_cleaner_than_the_key_stops_it_and_spares_the_pool(sample_qber):
    table = Table(auth={"refill_keys": 12})
    before = table.bob.store.pool.available()
    table.reconcile(keys(1, 0.04), **sampled(sample_qber))
    for seat in table.seats:
        report = seat.report("key")
        assert (seat.state("key"), seat.store.pool.available()) == ("failed", before)
        assert "far below the key's own" in report["reason"]
        assert report["amplification"]["secret_bits"] == 0 < report["leakage"]["error_count"]


def test_a_test_key_is_only_warned_of_such_a_sample():
    report = Table().reconcile(keys(1, 0.04), test_key=True, **sampled(0.004))
    assert report["amplification"]["secret_bits"] > 0
    assert "far below the key's own" in report["warnings"][0]


@pytest.mark.parametrize(("sample_qber", "bits"), [(0.025, 5000), (0, 1500)])
def test_a_sample_that_differs_by_little_or_by_chance_passes(sample_qber, bits):
    report = Table().reconcile(keys(1, sample_qber * 1.6 or 0.01), **sampled(sample_qber, bits))
    assert report["amplification"]["secret_bits"] > 0
    assert report["warnings"] == []


def test_the_model_is_refused_a_key_that_repeats_in_part():
    bits = np.random.default_rng(2).integers(2, size=200_000)
    bits[-5000:] = bits[:5000]
    with pytest.raises(InputError, match=r"repeats itself.*needs independent bits"):
        Table().alice.submit("key", Key.from_bits(bits), amplification=MODEL)


EMPTY = {
    "noise": (0.5, {}, "above the threshold"),
    "noise, to be amplified": (0.5, BOUND, "above the threshold"),
    "too low a bound": (0.02, {"amplification": Amplification(min_entropy_bits=2000)}, "does not cover"),
}


@pytest.mark.parametrize("case", EMPTY)
def test_a_key_that_releases_nothing_spends_nothing(case):
    (qber, options, cause), table = EMPTY[case], Table(pool_keys=1)
    for number in range(3):
        report = table.reconcile(keys(number, qber), key_id=str(number), **options)
        assert cause in report["reason"] and cause in table.alice.report(str(number))["reason"]
        assert (report["authentication"]["pool_bits_used"], report["epsilon_total"]) == (0, None)
    assert not {"commit", "mac", "seed"} & {kind(*sent) for sent in table.traffic}
    assert table.reconcile(keys(9))["verified_bits"] == 20_000


@pytest.mark.parametrize(
    ("spare", "refill_keys", "pool_keys", "secret"),
    [(511, 8, 8, 0), (512, 8, 8, 0), (513, 8, 8, 1), (511, 0, 7, 511), (1, 0, 7, 1), (0, 0, 8, 0)],
)
def test_nothing_is_released_ahead_of_a_refill_that_is_due(spare, refill_keys, pool_keys, secret):
    bound = Table().reconcile(keys(1))["leaked_bits"] + 67 + spare
    table = Table(auth={"refill_keys": refill_keys})
    report = table.reconcile(keys(1), amplification=Amplification(min_entropy_bits=bound))
    assert report["amplification"]["secret_bits"] == secret
    assert bool(report["reason"]) == (table.bob.state("key") == "failed") == (spare < 512 and not secret)
    assert ("[auth] refill_keys" in report["reason"]) == (spare == 511 and refill_keys > 0)
    assert [seat.store.pool.available() for seat in table.seats] == [pool_keys] * 2


@pytest.mark.parametrize("marker", [0, 1])
@pytest.mark.parametrize("demonstration", [False, True])
def test_a_test_key_refills_nothing_and_is_delivered_only_for_demonstration(marker, demonstration):
    table = Table(auth={"refill_keys": 12}, **delivering(test_keys=demonstration))
    for number, (seat, key) in enumerate(zip(table.seats, keys(1), strict=True)):
        seat.submit("key", key, test_key=number == marker, **BOUND)
    table.run()
    for seat in table.seats:
        report = seat.report("key")
        assert report["test_key"] and report["amplification"]["secret_bits"] > 0
        assert report["amplification"]["delivered"] == bool(seat.block("key").deliver) == demonstration
        assert seat.store.pool.available() == 7
    real = table.reconcile(keys(2), key_id="real", **BOUND)
    assert real["amplification"]["delivered"] and not real["test_key"]
    assert table.bob.store.pool.available() == 12


def test_one_node_alone_cannot_make_a_link_a_demonstration():
    for sections in ({"alice": delivering(test_keys=True)}, {"bob": delivering(test_keys=True)}):
        table = Table(only=sections, **delivering())
        assert not table.reconcile(keys(1), test_key=True, **BOUND)["amplification"]["delivered"]


def test_each_refill_hands_its_epsilon_on():
    table, totals = Table(pool_keys=1, auth={"refill_keys": 1}), []
    for number, epsilon in enumerate([1e-9, 1e-10, 1e-12]):
        terms = Amplification(min_entropy_bits=18_000, epsilon=epsilon)
        totals.append(table.reconcile(keys(number), key_id=str(number), amplification=terms)["epsilon_total"])
        assert table.alice.report(str(number))["epsilon_total"] == totals[-1]
    # Four tags on each of at most five frames, and 1,024 tries at each party's MAC.
    fixed = 4 * (358 + 5) / (2**64 - 59) + 2 * 1024 * 2**-70
    assert np.diff([0, *totals]) - [1e-9, 1e-10, 1e-12] == pytest.approx([fixed] * 3, rel=1e-6, abs=0)


def test_neither_party_checks_more_tags_than_that_total_allows(monkeypatch):
    def forge(forger):
        def tamper(role, envelope):
            if role == forger and kind(role, envelope) in ("mac", "commit"):
                envelope.body = envelope.body[:-16] + bytes(16)
            return [envelope]

        return tamper

    monkeypatch.setattr(pool, "MAX_TAG_CHECKS", 3)
    table = Table()
    table.submit("key", keys(1))
    assert len(table.run_through_faults(tamper=forge("alice"))) == 2
    assert "failed authentication" in table.bob.block("key").detail
    table = Table(pool_keys=0)
    batch = new_batch(1)
    table.alice.store.pool.add(batch)
    for number in range(4):
        table.replace_bob(batch)
        table.submit(str(number), keys(number))
        table.run(tamper=forge("bob"))
    assert [table.alice.state(str(number)) for number in range(4)] == ["failed"] * 3 + ["waiting"]


@pytest.mark.parametrize("batch_keys", [50, 1])
def test_alice_notices_that_she_was_restored_alone(batch_keys):
    table = Table(pool_keys=0)
    for _ in range(50 // batch_keys):
        batch = new_batch(batch_keys)
        for seat in table.seats:
            seat.store.pool.add(batch)
    table.reconcile(keys(1), key_id="before")
    assert not table.alice.store.pool.passed_over
    # What Bob spent on the keys that her backup does not know.
    for _ in range(41 if batch_keys == 1 else 8):
        table.bob.store.pool.spend(table.bob.store.pool.reserve(999), 999)
    table.reconcile(keys(2), key_id="after")
    table.alice.crash()
    assert table.alice.store.pool.passed_over
    table.alice.store.pool.add(new_batch(1), replace=True)
    assert not table.alice.store.pool.passed_over


def test_segments_lost_to_failed_keys_are_no_sign_of_a_restore():
    table = Table(pool_keys=12)
    for number in range(10):
        table.submit(str(number), simulate_keys(1000, 0.02, number))
        table.run_until("bob", "commit")
        table.alice.party.cancel(str(number))
        table.run()
    table.reconcile(keys(20))
    assert (table.bob.store.pool.available(), table.alice.store.pool.passed_over) == (1, False)
