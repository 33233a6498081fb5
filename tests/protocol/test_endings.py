"""Both sides end a key alike, and neither waits for good, when one of them falters."""

import time

import pytest

from harness.table import Table
from qrecon import Amplification, StateError
from qrecon.lab.simulation import simulate_keys
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.store.tables.pool import new_batch
from qrecon_common.v1 import peer_pb2 as wire

KEYS = simulate_keys(4096, 0.02, seed=1)
DAY = 86_400


def test_a_pool_replaced_after_the_commit_does_not_cost_bob_the_key():
    table = Table()
    table.submit("key", KEYS)
    table.run_until("alice", "mac")
    table.bob.call(lambda party: party.store.pool.add(new_batch(4), replace=True))
    table.run()
    assert table.agreed("key")["verified_bits"] == 4096
    assert table.bob.store.database.value("SELECT count(*) FROM pool") == 4


@pytest.mark.parametrize("fault", [MemoryError(), StopKey(wire.CAUSE_UNKNOWN_SET)])
def test_bob_keeps_a_committed_key_through_a_fault_of_his_own(fault, caplog):
    def fail():
        raise fault

    table = Table()
    table.submit("key", KEYS, amplification=Amplification(min_entropy_bits=3500))
    table.run_until("alice", "mac")
    table.bob.party.run(*table.bob.party.sessions.values(), fail)
    table.run()
    assert (table.alice.state("key"), table.bob.state("key")) == ("done", "running")
    assert "restart this node" in table.bob.status("key").detail
    with pytest.raises(StateError, match="too late to cancel"):
        table.bob.party.cancel("key")
    caplog.clear()
    table.bob.crash()
    table.reconnect()
    table.run()
    assert table.agreed("key")["amplification"]["secret_bits"] > 0


def test_alice_ends_a_key_that_bob_has_lost():
    table = Table()
    table.submit("key", KEYS)
    table.run_until("alice", "syndromes")
    table.replace_bob(new_batch(4))
    table.run()
    assert table.alice.state("key") == "failed"
    assert table.alice.block("key").charged.total > 0
    assert not table.alice.party.awaits_peer


def test_a_half_cancelled_and_resubmitted_behind_a_lost_accept_can_start_afresh():
    table = Table()
    table.submit("key", KEYS)
    table.run_until("alice", "accept")
    table.bob.call(lambda party: party.cancel("key"))
    table.bob.submit("key", KEYS[1], qber_hint=0.02)
    table.reconnect()
    table.run()
    assert "no longer has this key" in table.alice.block("key").detail
    table.alice.submit("key", KEYS[0])
    table.run()
    assert table.agreed("key")["verified_bits"] == 4096


def test_halves_do_not_expire_for_want_of_a_pool():
    table, batch, later = Table(pool_keys=0), new_batch(4), time.time() + 2 * DAY
    table.submit("key", KEYS)
    table.run()
    for seat in table.seats:
        seat.party.expire(later)
        seat.store.pool.add(batch)
        seat.party.expire(later + 1)
    table.run()
    assert table.agreed("key")["verified_bits"] == 4096


def test_halves_get_time_to_pair_after_a_long_stop():
    table = Table()
    table.submit("key", KEYS)
    for seat in table.seats:
        seat.store.blocks.update(seat.block("key").number, waiting_since=time.time() - 2 * DAY)
        seat.store.database.commit()
        seat.crash()
        seat.party.expire(time.time())
    table.reconnect()
    table.run()
    assert table.agreed("key")["verified_bits"] == 4096
