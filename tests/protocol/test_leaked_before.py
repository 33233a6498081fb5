"""Bits that have leaked are recognised, and serve again only with that leakage added."""

import numpy as np
import pytest

from harness.table import Table
from harness.traffic import kind, once
from qrecon import Amplification, ConflictError, InputError, NotFoundError
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.bits import Key
from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.store.tables import fingerprints

ALICE, BOB = (key.to_bits() for key in simulate_keys(100_000, 0.02, seed=1))
BOUND = {"amplification": Amplification(min_entropy_bits=95_000)}


def pair(alice, bob):
    return Key.from_bits(alice), Key.from_bits(bob)


def fresh(bits, seed):
    return np.random.default_rng([7, seed]).integers(0, 2, bits, np.uint8)


def failed(alice=ALICE, bob=BOB):
    table = Table()
    assert table.reconcile(pair(alice, 1 - bob), key_id="first", **BOUND)["verified_bits"] == 0
    return table


REUSES = {
    "the same": lambda bits: bits,
    "inverted": lambda bits: 1 - bits,
    "one bit dropped": lambda bits: np.delete(bits, 40_000),
    **{f"offset by {shift}": lambda bits, shift=shift: bits[shift:] for shift in (1, 7, 8, 33, 64)},
    "a short stretch": lambda bits: np.concatenate([fresh(70_003, 1), bits[51_234:53_234], fresh(9000, 2)]),
    "late in a long key": lambda bits: np.concatenate([fresh(9 * SPAN_BITS + 5, 3), bits[:5000]]),
}


@pytest.mark.parametrize("reuse", REUSES)
@pytest.mark.parametrize("outcome", ["failed", "released"])
def test_a_shared_stretch_is_refused_even_after_erasure_and_a_restart(outcome, reuse):
    table = failed() if outcome == "failed" else Table()
    if outcome == "released":
        table.reconcile(pair(ALICE, BOB), key_id="first")
    for seat, bits in zip(table.seats, (ALICE, BOB), strict=True):
        if outcome == "released":
            seat.call(lambda party, seat=seat: party.acknowledge(seat.block("first")))
        seat.crash()
        remedy = "--retry-of first" if outcome == "failed" else "was released"
        with pytest.raises(ConflictError, match=f"already submitted as 'first'.*{remedy}"):
            seat.submit("second", Key.from_bits(REUSES[reuse](bits)))
        assert seat.store.blocks.queued() == (0, 0)
        seat.submit("second", Key.from_bits(fresh(100_000, 4)))


@pytest.mark.parametrize("amplified", [False, True])
@pytest.mark.parametrize("qber", [0.02, 0.06])
def test_swapped_sides_are_refused(qber, amplified):
    alice, bob = (key.to_bits() for key in simulate_keys(100_000, qber, seed=2))
    table = failed(alice, bob)
    for seat, bits in zip(table.seats, (bob, alice), strict=True):
        with pytest.raises(ConflictError, match="already submitted as 'first'"):
            seat.submit("second", Key.from_bits(bits[3:]))
    table = Table()
    table.reconcile(pair(alice, bob), key_id="first", **(BOUND if amplified else {}))
    with pytest.raises(ConflictError, match="was released"):
        table.bob.submit("second", Key.from_bits(alice[3:]))


def test_a_waiting_key_holds_its_bits_until_it_ends_with_nothing_disclosed():
    seat = Table().alice
    seat.submit("first", Key.from_bits(ALICE))
    with pytest.raises(ConflictError, match="add up their leakage"):
        seat.submit("second", Key.from_bits(ALICE[1:]))
    seat.party.cancel("first")
    assert seat.submit("second", Key.from_bits(ALICE[1:])).key_bits == 99_999


@pytest.mark.parametrize("named", ["first", "second"])
def test_a_retry_carries_every_earlier_attempt(named):
    table = failed()
    first = table.bob.block("first").charged.total
    second = table.reconcile(pair(ALICE[1:], BOB[:-1]), key_id="second", retry_of="first", **BOUND)
    assert (second["verified_bits"], second["leakage"]["earlier_attempts"]) == (0, first)
    table.submit("third", pair(ALICE, BOB), retry_of=named, **BOUND)
    table.run_until("bob", "verify")
    for seat in table.seats:
        seat.crash()
    table.reconnect()
    table.run()
    third = table.agreed("third")
    assert third["leakage"]["earlier_attempts"] == second["leaked_bits"] > first > 0
    assert third["amplification"]["secret_bits"] == 95_000 - third["leaked_bits"] - 67 > 0
    for retried in ("first", "third"):
        with pytest.raises(ConflictError, match="was released"):
            table.alice.submit("fourth", Key.from_bits(ALICE), retry_of=retried, **BOUND)
    assert not any(seat.store.fingerprints.any_short for seat in table.seats)


@pytest.mark.parametrize("outcome", ["released", "waiting", "cancelled"])
def test_another_retry_counts_though_no_mark_shows_it(outcome):
    def swapped(bits):
        return bits.reshape(-1, 8)[:, ::-1].ravel()

    # Bob's bit order is wrong. One retry mends his side, and the other alters Alice's to match.
    table, other_way = Table(), pair(swapped(ALICE), swapped(BOB))
    assert table.reconcile(pair(ALICE, swapped(BOB)), key_id="first", **BOUND)["verified_bits"] == 0
    table.submit("second", pair(ALICE, BOB), retry_of="first", **BOUND)
    if outcome == "cancelled":
        table.run_until("bob", "verify")
        table.bob.call(lambda party: party.cancel("second"))
        table.reconnect()
        table.run()
        third = table.reconcile(other_way, key_id="third", retry_of="first", **BOUND)
        assert third["leakage"]["earlier_attempts"] == table.bob.block("second").charged.total
        assert table.bob.block("second").charged.own > 10_000
        return
    if outcome == "released":
        table.run()
    obstacle = (
        f"'second', another attempt on those bits, {'was released' if outcome == 'released' else 'has not'}"
    )
    for seat, key in zip(table.seats, other_way, strict=True):
        with pytest.raises(ConflictError, match=obstacle):
            seat.submit("third", key, retry_of="first", **BOUND)
    with pytest.raises(ConflictError, match=f"as 'first'; that key failed, and {obstacle}"):
        table.bob.submit("third", other_way[1], **BOUND)


def test_a_retry_that_disclosed_nothing_can_be_submitted_again_under_its_id():
    table = failed()
    table.alice.submit("second", Key.from_bits(ALICE), retry_of="first", test_key=True)
    table.alice.party.cancel("second")
    report = table.reconcile(pair(ALICE, BOB), key_id="second", retry_of="first")
    assert report["leakage"]["earlier_attempts"] == table.bob.block("first").charged.total
    assert report["verified_bits"] == ALICE.size


def test_a_retry_takes_the_larger_of_the_two_ledgers():
    table = Table()
    table.submit("first", pair(ALICE, BOB))
    table.run_until("bob", "verify")
    table.bob.call(lambda party: party.cancel("first"))
    table.reconnect()
    table.run()
    charges = [seat.block("first").charged.total for seat in table.seats]
    report = table.reconcile(pair(ALICE, BOB), retry_of=["first"])
    assert report["leakage"]["earlier_attempts"] == charges[1] > charges[0]


def test_so_it_does_when_the_larger_ledger_is_alices():
    def one_more_row(_, request):
        request.open.rows += 1

    table, keys = Table(), pair(ALICE[:4000], BOB[:4000])
    table.submit("first", keys)
    table.run_through_faults(tamper=once("bob", "open", one_more_row))
    alices, bobs = (seat.block("first").charged.total for seat in table.seats)
    assert table.reconcile(keys, retry_of="first")["leakage"]["earlier_attempts"] == alices > bobs


def test_a_retry_that_one_side_does_not_declare_discloses_nothing():
    table = failed()
    table.alice.submit("second", Key.from_bits(ALICE), retry_of="first")
    table.bob.submit("second", Key.from_bits(fresh(100_000, 5)))
    table.run()
    report = table.agreed("second")
    assert "--retry-of" in report["reason"] and report["leaked_bits"] == 0


def test_what_cannot_be_retried_is_named():
    table, key = Table(), Key.from_bits(ALICE)
    table.reconcile(pair(ALICE, 1 - BOB), key_id="test", test_key=True)
    table.alice.submit("waiting", Key.from_bits(fresh(1000, 6)))
    for retried, error, cause in (
        ("absent", NotFoundError, "no such key"),
        ("waiting", ConflictError, "has not ended"),
        ("new", InputError, "needs a new ID"),
        ("test", InputError, "needs --test-key too"),
        (7, InputError, "takes a key ID"),
    ):
        with pytest.raises(error, match=cause):
            table.alice.submit("new", key, retry_of=retried)


def test_old_keys_are_thinned_and_then_forgotten(monkeypatch):
    monkeypatch.setattr(fingerprints, "WHOLE_FINGERPRINTS", 400)
    monkeypatch.setattr(fingerprints, "_ROWS_AT_ONCE", 2)
    monkeypatch.setattr(fingerprints, "MOST_FINGERPRINTS", 550)
    seat, keys = Table().alice, [fresh(100_000, 10 + number) for number in range(4)]
    for number, bits in enumerate(keys):
        seat.submit(str(number), Key.from_bits(bits))
    seat.crash()
    with pytest.raises(ConflictError, match="as '3'"):
        seat.submit("part of a new one", Key.from_bits(keys[3][5000:7000]))
    with pytest.raises(ConflictError, match="as '0'"):
        seat.submit("half of an old one", Key.from_bits(keys[0][1:50_000]))
    seat.submit("part of an old one", Key.from_bits(keys[1][5000:7000]))
    monkeypatch.setattr(fingerprints, "MOST_FINGERPRINTS", 400)
    seat.crash()
    seat.submit("most of a forgotten one", Key.from_bits(keys[0][1:]))
    for key_id in ("most of a forgotten one", "part of an old one"):
        seat.party.cancel(key_id)
    with pytest.raises(ConflictError, match="these bits were already submitted as '0'"):
        seat.submit("all of it", Key.from_bits(keys[0]))


@pytest.mark.parametrize(
    ("options", "share"),
    [({}, 0.012), ({"qber_hint": 0.02}, 0.04), ({"scheme": "paper", "matrices": 1}, 0.04)],
    ids=["blind", "hinted", "paper"],
)
def test_a_hopeless_key_is_cheap(options, share):
    alice, bob = (key.to_bits() for key in simulate_keys(3 * SPAN_BITS + 1, 0.02, seed=3))
    table = Table()
    report = table.reconcile(pair(alice[1:], bob[:-1]), **options)
    assert report["verified_bits"] == 0 < report["leaked_bits"] < share * alice.size
    assert [kind(*sent) for sent in table.traffic].count("skip") == 3
    assert sum(frame["bits"] for frame in report["frames"]) == report["discarded_bits"]


def steady_link(bits, **options):
    table = Table()
    for seed in (11, 12):
        table.reconcile(simulate_keys(bits, 0.02, seed=seed), key_id=str(seed), **options)
    return table


@pytest.mark.parametrize(
    "fault", [lambda bits: 1 - bits, lambda bits: np.roll(bits, 1)], ids=["inverted", "offset"]
)
@pytest.mark.parametrize("link", ["new", "steady"])
@pytest.mark.parametrize("profile", ["lean", "fast"])
def test_so_is_one_of_a_single_frame_on_any_link(profile, link, fault):
    table = steady_link(70_000, profile=profile) if link == "steady" else Table()
    report = table.reconcile(pair(ALICE, fault(BOB)), profile=profile)
    assert report["verified_bits"] == 0 < report["leaked_bits"] < 0.025 * ALICE.size


def test_a_dropout_at_the_start_costs_its_span_alone():
    alice, bob = (key.to_bits() for key in simulate_keys(2 * SPAN_BITS, 0.02, seed=4))
    bob[:SPAN_BITS] = fresh(SPAN_BITS, 7)
    table = Table()
    assert table.reconcile(pair(alice, bob))["efficiency"] < 1.3
    assert table.bob.key("key") == Key.from_bits(alice[SPAN_BITS:])
