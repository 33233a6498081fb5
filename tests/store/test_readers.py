"""Status comes from a snapshot, and no reader can hold up or break the link."""

import sqlite3
from concurrent.futures import Future

import pytest

from harness.table import Table
from qrecon import UnavailableError
from qrecon.lab.simulation import simulate_keys

KEYS = simulate_keys(4096, 0.02, seed=1)


@pytest.mark.parametrize(
    ("fault", "seen"),
    [(KeyError(), KeyError), (sqlite3.OperationalError("disk I/O error"), UnavailableError)],
)
def test_a_readers_fault_is_the_readers_alone(fault, seen):
    def fail(_):
        raise fault

    table = Table()
    table.submit("key", KEYS)
    table.run_until("alice", "syndromes")
    for seat in table.seats:
        party = seat.party
        seat.engine.read(fail, future := Future())
        assert isinstance(future.exception(), seen)
        assert seat.party is party and seat.connection.closed_because is None
    table.run()
    assert table.agreed("key")["verified_bits"] == 4096


def test_a_snapshot_shows_only_what_is_committed_and_never_changes():
    table = Table()
    table.alice.submit("key", KEYS[0])
    engine = table.alice.engine
    before = engine.snapshot
    engine.change(lambda party: party.cancel("key"), Future())
    assert not engine.snapshot.block("key").ended
    engine.flush()
    assert engine.snapshot.block("key").ended and not before.block("key").ended


def test_a_snapshot_needs_no_store():
    table = Table()
    table.reconcile(KEYS)
    table.bob.store.database.close()
    assert table.bob.engine.snapshot.block("key").verified_bits == 4096
