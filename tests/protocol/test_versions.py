"""Nodes of different versions agree on what both can do, and each kind of fault has its own words."""

import sqlite3
from functools import partial

import pytest

from harness.table import Table
from harness.traffic import bodies, once, sent_bits
from qrecon.lab.simulation import simulate_keys
from qrecon_alice.node import party as alice_party
from qrecon_bob.schemes.rate_adaptive.planning import Planner
from qrecon_common.protocol.peer.versions import FEATURES, VERSION
from qrecon_common.v1 import peer_pb2 as wire

KEYS = simulate_keys(4096, 0.02, seed=1)
#: Field 99, holding the number 1.
NEW_FIELD = b"\x98\x06\x01"


def test_a_later_start_with_a_new_field_names_the_side_to_upgrade():
    def from_the_future(_, request):
        request.start.version = VERSION + 1
        request.start.MergeFromString(NEW_FIELD)

    table = Table()
    table.submit("key", KEYS)
    assert table.run_through_faults(tamper=once("bob", "start", from_the_future)) == []
    for seat in table.seats:
        assert "upgrade qrecon on Alice's node" in seat.block("key").detail
        assert not seat.block("key").charged.total


def test_bob_agrees_with_a_later_alice_on_what_he_knows(monkeypatch):
    later = wire.Capabilities(version=VERSION + 5, features=["teleport", *FEATURES]).SerializeToString()
    monkeypatch.setattr(alice_party, "CAPABILITIES", later + NEW_FIELD)
    table = Table()
    assert table.reconcile(KEYS)["verified_bits"] == 4096
    start = next(iter(bodies(table.traffic, "bob").values())).start
    assert (start.version, tuple(start.features), start.offered) == (VERSION, FEATURES, later + NEW_FIELD)


def test_an_offer_stripped_of_its_capabilities_starts_nothing():
    def strip(role, envelope):
        envelope.ClearField("capabilities")
        return [envelope]

    table = Table()
    table.submit("key", KEYS)
    assert set(table.run_through_faults(tamper=strip)) == {"an offer was stripped of its capabilities"}
    assert not bodies(table.traffic, "bob")


def test_a_bug_in_bobs_planner_is_not_called_an_attack(monkeypatch, caplog):
    monkeypatch.setattr(Planner, "next_frame", lambda *_: wire.Request(open={"bits": 5}))
    table = Table()
    table.submit("key", KEYS)
    assert table.run_through_faults() == []
    assert "an internal error (InternalError)" in table.bob.block("key").detail
    assert "an internal error on the other node" in table.alice.block("key").detail
    assert not sent_bits(table.traffic)["syndromes"]
    caplog.clear()


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (sqlite3.OperationalError("disk I/O error"), "this node cannot write to its store"),
        (sqlite3.IntegrityError(), "this node had an internal error"),
        (None, "the peer broke the protocol"),
    ],
)
def test_a_disk_a_bug_and_the_peer_each_drop_the_connection_in_their_own_words(fault, words, caplog):
    def fail():
        raise fault

    seat = Table().alice
    seat.engine.handle(fail if fault else partial(seat.engine.receive, seat.connection, [wire.Envelope()]))
    assert seat.connection.closed_because.startswith(words)
    assert seat.connection.at_fault == (fault is None)
    caplog.clear()
