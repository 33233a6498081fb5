"""A key from submission to erasure, with restarts and broken links on the way."""

import time

import pytest

from harness.table import Table
from harness.traffic import sent_bits
from qrecon import Amplification, ConflictError, InputError, LimitError, NotFoundError, StateError
from qrecon.lab.simulation import simulate_keys
from qrecon_common.codes.library import SetLibrary
from qrecon_common.codes.paper import paper_set
from qrecon_common.config.options import Options
from qrecon_common.intake.keys import Upload

KEYS, OTHER_KEYS = simulate_keys(60_000, 0.04, seed=1), simulate_keys(60_000, 0.04, seed=2)


@pytest.mark.parametrize("victim", ["alice", "bob", "both", "link"])
def test_a_crash_after_any_message_discloses_nothing_twice(victim):
    for steps in range(1, 100):
        table = Table()
        table.submit("key", KEYS, amplification=Amplification(min_entropy_bits=50_000))
        unfinished = all(table.step() for _ in range(steps))
        for seat in table.seats:
            if victim in (seat.config.role, "both"):
                seat.crash()
        table.reconnect()
        table.run()
        report = table.agreed("key")
        assert report["verified_bits"] == 60_000
        assert sent_bits(table.traffic).items() <= report["leakage"].items()
        assert [seat.store.pool.available() for seat in table.seats] == [7, 7]
        if not unfinished:
            break
    assert 10 < steps < 99


def test_halves_pair_in_either_order():
    table = Table()
    table.alice.submit("first", KEYS[0])
    table.bob.submit("second", OTHER_KEYS[1])
    table.run()
    assert table.alice.state("first") == table.bob.state("second") == "waiting"
    table.bob.submit("first", KEYS[1])
    table.alice.submit("second", OTHER_KEYS[0])
    table.run()
    assert (table.bob.key("first"), table.bob.key("second")) == (KEYS[0], OTHER_KEYS[0])


def test_a_submission_can_be_repeated_but_not_changed():
    table = Table()
    charged = table.reconcile(KEYS)["leaked_bits"]
    assert table.alice.submit("key", KEYS[0]).charged.total == charged
    with pytest.raises(ConflictError, match="in use for other bits"):
        table.alice.submit("key", OTHER_KEYS[0])
    with pytest.raises(ConflictError, match="other options"):
        table.alice.submit("key", KEYS[0], profile="fast")
    assert table.alice.key("key") == KEYS[0]


def test_the_same_bits_are_refused_under_a_second_id_even_once_erased():
    table = Table()
    table.reconcile(KEYS)
    for seat, key in zip(table.seats, KEYS, strict=True):
        seat.party.acknowledge(seat.block("key"))
        with pytest.raises(ConflictError, match="already submitted as 'key'"):
            seat.submit("again", key)
        assert seat.store.blocks.queued() == (0, 0)


def test_halves_of_different_length_fail_and_can_be_submitted_again():
    table = Table()
    table.submit("key", (KEYS[0], simulate_keys(59_000, 0, seed=3)[1]))
    table.run()
    assert "60,000 bits here and 59,000" in table.alice.block("key").detail
    assert "59,000 bits here and 60,000" in table.bob.block("key").detail
    assert table.reconcile(KEYS)["verified_bits"] == 60_000
    assert table.bob.store.pool.available() == 7


@pytest.mark.parametrize(
    ("alices", "bobs", "cause"),
    [
        ({"scheme": "paper"}, {"scheme": "nested"}, "different scheme"),
        ({"scheme": "paper", "matrices": 2}, {"scheme": "paper", "matrices": 3}, "different scheme"),
        ({"amplification": Amplification(min_entropy_bits=9)}, {}, "different privacy amplification"),
    ],
)
def test_options_that_disagree_are_named(alices, bobs, cause):
    table = Table()
    table.alice.submit("key", KEYS[0], **alices)
    table.bob.submit("key", KEYS[1], **bobs)
    table.run()
    assert cause in table.agreed("key")["reason"]


def test_one_side_alone_can_give_the_options():
    table = Table()
    table.alice.submit("key", KEYS[0], profile="fast")
    table.bob.submit("key", KEYS[1])
    table.run()
    assert table.agreed("key")["profile"] == "fast"


@pytest.mark.parametrize("holder", [0, 1])
def test_an_imported_set_must_be_on_both_nodes(tmp_path, holder):
    table, keys = Table(folders=tmp_path), simulate_keys(10_000, 0.01, seed=4)
    libraries = [SetLibrary(tmp_path / role / "matrices") for role in ("alice", "bob")]
    set_id = libraries[holder].add(paper_set(1))
    with pytest.raises(NotFoundError, match="no matrix set"):
        table.seats[1 - holder].submit("key", keys[1 - holder], matrix_set=set_id)
    table.seats[holder].submit("key", keys[holder], matrix_set=set_id[:8])
    table.seats[1 - holder].submit("key", keys[1 - holder])
    table.run()
    assert "unknown to one node" in table.agreed("key")["reason"]
    libraries[1 - holder].add(paper_set(1))
    report = table.reconcile(keys, matrix_set=set_id[:8])
    assert (report["scheme"], report["frames"][0]["matrix_set_id"]) == ("imported", set_id)
    assert table.bob.key("key") == keys[0]


@pytest.mark.parametrize("heard", [True, False])
@pytest.mark.parametrize("canceller", [0, 1])
def test_a_cancelled_key_ends_on_both_sides_and_stays_charged(canceller, heard):
    table = Table()
    table.submit("key", KEYS)
    table.run_until("bob", "verify")
    table.seats[canceller].party.cancel("key")
    if not heard:
        table.reconnect()
    table.run()
    assert (table.seats[canceller].state("key"), table.seats[1 - canceller].state("key")) == (
        "cancelled",
        "failed",
    )
    for seat in table.seats:
        assert seat.block("key").charged.syndromes >= sent_bits(table.traffic)["syndromes"] > 0
        assert seat.store.pool.available() == 8
        assert seat.store.database.value("SELECT count(*) FROM pieces") == 0
        with pytest.raises(ConflictError):
            seat.submit("key", OTHER_KEYS[0])


def test_a_half_outlives_a_partner_that_was_cancelled_before_it_started():
    table = Table()
    table.submit("key", (OTHER_KEYS[0], KEYS[1]))
    table.run_until("bob", "start")
    table.alice.party.cancel("key")
    table.alice.submit("key", KEYS[0])
    table.run()
    assert table.bob.key("key") == KEYS[0]


def test_only_a_half_without_a_partner_expires():
    table = Table(limits={"unpaired_seconds": 100})
    table.submit("paired", KEYS)
    table.bob.submit("alone", OTHER_KEYS[1])
    table.run_until("bob", "open")
    table.bob.party.expire(time.time() + 99)
    assert table.bob.state("alone") == "waiting"
    for seat in table.seats:
        seat.party.expire(time.time() + 101)
    table.run()
    assert (table.bob.state("alone"), table.bob.state("paired")) == ("expired", "done")
    with pytest.raises(StateError, match="did not come within 100 s"):
        table.bob.key("alone")


@pytest.mark.parametrize("limit", [{"max_queued_keys": 1}, {"max_queued_bits": 100_000}])
def test_the_queue_is_bounded_until_keys_are_acknowledged(limit):
    table = Table(limits=limit)
    table.reconcile(KEYS)
    with pytest.raises(LimitError, match="queue is full"):
        table.alice.submit("next", OTHER_KEYS[0])
    table.alice.submit("key", KEYS[0])
    table.alice.party.acknowledge(table.alice.block("key"))
    assert table.alice.submit("next", OTHER_KEYS[0]).key_bits == 60_000


def test_no_more_frames_are_open_than_alice_allows():
    table = Table(limits={"frames_in_flight": 2})
    table.submit("key", simulate_keys(2_000_000, 0.02, seed=5), profile="fast")
    most = 0
    while table.step():
        most = max([most, *(len(each.protocol.stage.open) for each in table.bob.party.sessions.values())])
    assert (most, table.bob.state("key")) == (2, "done")


@pytest.mark.parametrize(
    ("bits", "data", "cause"),
    [
        (255, bytes(32), "from 256 to 2"),
        (2**30 + 1, b"", "from 256 to 2"),
        (256, bytes(31), "only 31 bytes came"),
        (256, bytes(33), "more than 32 bytes"),
        (257, bytes(32) + b"\x01", "padding is not zero"),
        (2**24, bytes(2**21 - 1), "bytes came"),
    ],
    ids=["short", "long", "cut", "overlong", "padding", "cut late"],
)
def test_a_bad_upload_leaves_nothing_behind(bits, data, cause):
    seat = Table().alice
    with pytest.raises(InputError, match=cause):
        Upload("key", bits, Options(), seat.party.library).receive(seat, [data])
    assert seat.store.blocks.queued() == (0, 0)
    assert seat.store.database.value("SELECT count(*) FROM pieces") == 0
