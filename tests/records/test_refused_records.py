"""Records that contradict their source, or that were used before."""

import re
from dataclasses import replace

import numpy as np
import pytest

from harness.records import CLEAN, distilled, rows, sift, simulated, submit, submit_one
from harness.table import Table
from harness.traffic import kind
from qrecon import ConflictError, InputError, LimitError
from qrecon.quantum.fibre import EAVESDROPPERS
from qrecon_common.base.bits import Key
from qrecon_common.base.records import DOUBLE_CLICK, Records


def recoded(change):
    return lambda records: replace(records, codes=change(records.codes).astype(np.uint8))


@pytest.mark.parametrize(
    ("role", "model", "change", "cause"),
    [
        ("alice", "bb84", recoded(lambda codes: np.where(codes & 2, 2, codes)), "test basis has one state"),
        ("bob", "bbm92", recoded(lambda codes: np.where(codes & 2, 2, codes)), "test basis has one state"),
        ("alice", "two decoys", recoded(lambda codes: codes & 7), "never use the source's intensity 0.0002"),
        ("alice", "bb84", recoded(lambda codes: np.r_[codes[:-1], 4]), "intensity level 1"),
        *(
            (role, model, recoded(lambda codes: np.r_[codes[:-1], 4]), "several intensities.*decoy-bb84")
            for role, model in (("alice", "bbm92"), ("bob", "bbm92"), ("bob", "bb84"))
        ),
        ("alice", "bb84", recoded(lambda codes: codes & 1), "the test basis, is missing"),
        ("bob", "bb84", recoded(lambda codes: codes | 2), "the key basis, is missing"),
        ("alice", "bb84", recoded(lambda codes: codes | DOUBLE_CLICK), "are these Bob's records"),
        ("bob", "bb84", recoded(lambda codes: codes | 128), "row 1 has a code"),
        ("bob", "bb84", lambda records: rows(records, np.r_[0:500, 499:900]), "index of row 501"),
        ("bob", "bb84", lambda records: rows(records, np.r_[1, 0, 2:900]), "index of row 2"),
        ("bob", "bb84", lambda records: rows(records, slice(255)), "hold 255 detections"),
    ],
)
def test_a_node_refuses_them_and_keeps_nothing(role, model, change, cause):
    (sides, source), seat = simulated(model), getattr(Table(), role)
    with pytest.raises(InputError, match=cause):
        submit_one(seat, "key", change(sides[role == "bob"]), source)
    assert seat.store.blocks.named("key") is None


def test_too_many_detections():
    with pytest.raises(LimitError, match="1,000 detections at most"):
        submit(Table(limits={"max_key_bits": 1000}), "key", *simulated("bb84"))


def assert_stopped(table, cause, before, key_id="key"):
    assert [seat.state(key_id) for seat in table.seats] == ["failed", "failed"]
    assert cause in " ".join(seat.report(key_id)["reason"] for seat in table.seats)
    session = table.bob.block(key_id).session
    assert before not in [kind(role, each) for role, each in table.traffic if each.session == session]


def test_unequal_lengths_without_an_index():
    (alice, bob), source = simulated("bb84")
    table = submit(Table(), "key", [Records(codes=alice.codes), Records(codes=bob.codes[1:])], source)
    table.run()
    assert_stopped(table, f"{alice.codes.size:,}", "detections")


def test_different_sources():
    (sides, source), table = simulated("bb84"), Table()
    submit_one(table.alice, "key", sides[0], source)
    submit_one(table.bob, "key", sides[1], replace(source, epsilon=0.1))
    table.run()
    assert_stopped(table, "source", "detections")


def test_pulses_that_lack_the_stated_probabilities():
    (alice, bob), source = simulated("one decoy")
    table = submit(Table(), "key", [alice, rows(bob, slice(None, None, 20))], source)
    table.run()
    assert_stopped(table, "of Alice's pulses have the intensity", "settings")


def test_a_looped_key_is_not_called_secret():
    codes = np.tile(np.random.default_rng(0).integers(4, size=2048, dtype=np.uint8), 40)
    table = submit(Table(), "key", 2 * [Records(codes=codes)], simulated("bb84")[1])
    table.run()
    assert_stopped(table, "repeat every 2,048 rounds", "announce")


def with_key_bits(bits, role="alice"):
    """One side's records, whose sifted key is `bits`. The two sides agree in the other sifted rounds too."""
    hers, his, codes = np.random.default_rng(1).integers(2, size=(3, 5 * bits.size))
    key = np.flatnonzero(hers + his == 0)[: bits.size]
    codes[key] = bits
    return Records(codes=(codes + 2 * (hers if role == "alice" else his))[: key[-1] + 1].astype(np.uint8))


@pytest.mark.parametrize("role", ["alice", "bob"])
def test_each_side_examines_its_own_key(role):
    fair, table = np.random.default_rng(0).integers(2, size=20_000), Table()
    sides = [
        with_key_bits(np.tile(fair[:5000], 4) if each == role else fair, each) for each in ("alice", "bob")
    ]
    submit(table, "key", sides, simulated("bb84")[1]).run()
    assert_stopped(table, "repeats", "probe")
    assert "repeats" in getattr(table, role).report("key")["reason"]


@pytest.mark.parametrize(("model", "state"), [("bb84", "failed"), ("bbm92", "done")])
def test_only_a_sender_must_choose_her_bits_evenly(model, state):
    generator = np.random.default_rng(0)
    bits = generator.random(100_000) < 0.513
    sides = [with_key_bits(bits), with_key_bits(bits ^ (generator.random(bits.size) < 0.01), "bob")]
    table = submit(Table(), "key", sides, simulated(model)[1])
    table.run()
    assert table.alice.state("key") == state


def test_a_block_that_can_give_no_key_is_not_reconciled():
    report = distilled(*simulated("one decoy", detections=3000))[1]
    assert (report["leakage"]["syndromes"], report["frames"]) == (0, [])


@pytest.mark.parametrize("attack", [None, *EAVESDROPPERS])
def test_an_attack_leaves_no_key(attack):
    fibre = replace(CLEAN, km=50, detector_efficiency=0.25, eavesdropper=attack)
    table, report = distilled(*simulated("two decoys", fibre=fibre, detections=200_000))
    assert table.bob.state("key") == ("failed" if attack else "done")
    assert bool(report["estimation"]["limited_by"]) == bool(report["reason"]) == bool(attack)


@pytest.mark.parametrize(
    ("change", "sourced", "cause"),
    [
        (lambda bob: replace(bob, index=bob.index + np.uint64(10**9)), True, "number the rounds alike"),
        (lambda bob: replace(bob, index=bob.index + np.uint64(10**9)), False, "number the rounds alike"),
        (recoded(lambda codes: codes ^ 2), True, "seem unrelated; check .* name the bases alike"),
        (recoded(lambda codes: codes ^ 1), True, "seem to be inverted"),
    ],
)
def test_records_that_do_not_line_up(change, sourced, cause):
    (alice, bob), source = simulated("bb84")
    assert re.search(cause, distilled([alice, change(bob)], source if sourced else None)[1]["reason"])


def test_a_short_block_says_how_long_one_would_do():
    estimation = distilled(*simulated("one decoy", detections=3000))[1]["estimation"]
    assert "block" in estimation["limited_by"]
    assert estimation["detections_needed"] > 1500


@pytest.mark.parametrize("change", ["nothing", "key basis", "source-less first"])
def test_the_same_file_cannot_serve_twice(change):
    sides, source = simulated("bb84")
    table, _ = distilled(sides, None if change == "source-less first" else source)
    for seat, records in zip(table.seats, sides, strict=True):
        with pytest.raises(ConflictError, match="already submitted as 'key'"):
            submit_one(seat, "again", records, replace(source, key_basis=int(change == "key basis")))


@pytest.mark.parametrize("first", ["source", "no source"])
@pytest.mark.parametrize("key_basis", [0, 1])
def test_a_filtered_copy_is_stopped_before_it_announces(first, key_basis):
    sides, source = simulated("bb84")
    table, _ = distilled(sides, source if first == "source" else None)
    same = (sides[0].codes ^ sides[1].codes) & 2 == 0
    with pytest.raises(ConflictError, match="some of these bits"):
        submit_one(table.bob, "again", rows(sides[1], same), source)
    # With some unsifted rounds left in, only sifting shows the overlap.
    kept = same | (np.random.default_rng(0).random(same.size) < 0.5)
    # A test key, since such records also make the bases seem dependent.
    again = [rows(each, kept) for each in sides]
    submit(table, "again", again, replace(source, key_basis=key_basis), test_key=True)
    table.run()
    assert_stopped(table, "already submitted as 'key'", "announce", "again")


@pytest.mark.parametrize("basis", [0, 1])
def test_one_basis_sifted_by_hand_is_recognised(basis):
    sides, _ = simulated("bb84")
    (table, _), sifted = distilled(sides), sift(sides)
    with pytest.raises(ConflictError, match="already submitted as 'key'"):
        table.alice.submit("again", Key.from_bits(sifted.alice[sifted.basis == basis]))


def test_records_without_a_source_are_warned_of_a_flaw():
    records = with_key_bits(np.zeros(20_000, np.uint8))
    assert "biased" in str(distilled([records, records])[1]["warnings"])


def test_a_retry_is_charged_what_was_announced():
    sides, source = simulated("bb84")
    table, first = distilled(sides, replace(source, epsilon=1e-200))
    spent = first["sifting"]["announced_bits"] + first["leaked_bits"]
    assert first["sifting"]["announced_bits"] > 2000
    with pytest.raises(ConflictError, match=f"after {spent:,} bits had leaked"):
        submit(table, "again", sides, source)
    _, again = distilled(sides, source, table=table, key_id="again", retry_of="key")
    assert again["leakage"]["earlier_attempts"] == spent


def test_a_retry_adds_the_earlier_attempts_epsilon():
    # A small test basis, since the retry is charged what was announced.
    sides, source = simulated("bb84", fibre=replace(CLEAN, key_basis_probability=0.8), detections=20_000)
    alone = distilled(sides, source)[1]["epsilon_total"]
    table = submit(Table(), "key", sides, replace(source, epsilon=0.01))
    table.run_until("bob", "announce")
    table.bob.party.cancel("key")
    table.run()
    _, again = distilled(sides, source, table=table, key_id="again", retry_of="key")
    assert again["epsilon_total"] == pytest.approx(alone + 0.01)


def test_a_second_sample_is_a_retry_even_if_the_first_never_arrived():
    sides, source = simulated(
        "one decoy", fibre=replace(CLEAN, key_basis_probability=0.8), detections=200_000
    )
    alone = distilled(sides, source)[1]["epsilon_total"]
    table = submit(Table(), "key", sides, replace(source, epsilon=0.01))
    table.run_until("bob", "sample")
    table.bob.call(lambda party: party.cancel("key"))
    table.reconnect()
    table.run()
    assert table.alice.block("key").disclosed == 0
    assert table.bob.report("key")["sifting"]["announced_bits"] == table.bob.block("key").disclosed > 0
    with pytest.raises(ConflictError, match="--retry-of key"):
        submit_one(table.bob, "again", sides[1], source)
    distilled(sides, source, table=table, key_id="again", retry_of="key")
    assert [seat.report("again")["epsilon_total"] for seat in table.seats] == 2 * [
        pytest.approx(alone + 0.01)
    ]


@pytest.mark.parametrize("role", ["alice", "bob"])
def test_the_stated_pulses_must_cover_the_records(role):
    (sides, source), seat = simulated("bb84"), getattr(Table(), role)
    records = replace(sides[role == "bob"], index=3 * sides[role == "bob"].index + 1000)
    spanned = int(records.index[-1] - records.index[0]) + 1
    with pytest.raises(InputError, match=f"span {spanned:,} rounds"):
        submit_one(seat, "key", records, replace(source, multi_photon_probability=1e-4, pulses=spanned - 1))
    assert seat.store.blocks.named("key") is None
    submit_one(seat, "key", records, replace(source, multi_photon_probability=1e-4, pulses=spanned))
