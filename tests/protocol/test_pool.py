"""The authentication pool, and the amplified key that refills it."""

import time

import pytest

from harness.table import Table, stored_mac_keys
from harness.traffic import bodies, kind
from qrecon import Amplification, ConflictError, InputError
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.bits import Key
from qrecon_common.crypto.toeplitz import toeplitz_hash
from qrecon_common.protocol.stages import amplify
from qrecon_common.store.tables.pool import new_batch

BOUND = {"amplification": Amplification(min_entropy_bits=18_000)}


def keys(seed):
    return simulate_keys(20_000, 0.02, seed)


def holdup(seat, key_id):
    return seat.status(key_id).detail


def pool_rows(seat):
    return stored_mac_keys(seat.store)


def test_an_empty_pool_stops_work_until_it_is_topped_up():
    table = Table(pool_keys=1)
    table.reconcile(keys(1), key_id="first")
    table.submit("second", keys(2))
    table.run()
    assert all("pool is empty" in holdup(seat, "second") for seat in table.seats)
    batch = new_batch(3)
    table.bob.store.pool.add(batch)
    table.run()
    assert "Alice's authentication pool lacks" in holdup(table.bob, "second")
    assert table.bob.store.pool.available() == 3
    table.alice.store.pool.add(batch)
    table.bob.skipped = 10
    table.run()
    assert table.agreed("second")["verified_bits"] == 20_000
    assert [seat.party.pool_fault for seat in table.seats] == ["", ""]


def test_a_pool_file_goes_in_once_and_must_be_whole():
    pool, batch = Table().alice.store.pool, new_batch(2)
    pool.add(batch, replace=True)
    with pytest.raises(ConflictError, match="added before"):
        pool.add(batch, replace=True)
    with pytest.raises(InputError, match="not a pool file"):
        pool.add(new_batch(2)[:-1], replace=True)
    assert pool.available() == 2


def test_no_segment_signs_two_messages():
    table = Table()
    for number in range(4):
        table.submit(str(number), keys(number))
    table.run_until("bob", "commit")
    table.bob.crash()
    table.reconnect()
    table.run()
    requests = bodies(table.traffic, "bob").values()
    assert len({request.start.segment for request in requests if request.HasField("start")}) == 4
    assert sum(request.HasField("commit") for request in requests) == 4
    assert pool_rows(table.alice) == pool_rows(table.bob)
    assert len(pool_rows(table.bob)) == 4


def test_a_segment_that_signed_is_not_used_again_though_its_key_failed():
    table = Table()
    table.submit("key", keys(1))
    table.run_until("bob", "commit")
    table.alice.party.cancel("key")
    table.reconnect()
    table.run()
    assert (table.bob.state("key"), len(pool_rows(table.bob))) == ("failed", 7)


def test_bob_restored_from_a_backup_signs_nothing_with_a_spent_segment():
    table = Table()
    backup = pool_rows(table.bob)
    table.reconcile(keys(1), key_id="first")
    table.replace_bob(backup[0][0][:16] + b"".join(secret for _, secret in backup))
    table.traffic.clear()
    table.submit("second", keys(2))
    table.run()
    assert {kind(*sent) for sent in table.traffic} == {"offer", "start", "stop"}
    assert all("old copy" in holdup(seat, "second") for seat in table.seats)


def test_replacing_the_pool_ends_a_key_that_rested_on_the_old_one():
    table = Table()
    table.submit("key", keys(1))
    table.run_until("bob", "open")
    table.bob.store.pool.add(new_batch(1), replace=True)
    table.run()
    assert "commit" not in {kind(*sent) for sent in table.traffic}
    assert [seat.state("key") for seat in table.seats] == ["failed", "failed"]


@pytest.mark.parametrize("piece_bits", [2**20, 256], ids=["one piece of seed", "several reads of pieces"])
def test_the_secret_is_the_toeplitz_hash_and_the_account_adds_up(monkeypatch, piece_bits):
    monkeypatch.setattr(amplify, "_PIECE_BITS", piece_bits)
    table, pair = Table(), keys(1)
    report = table.reconcile(pair, **BOUND)
    account = report["amplification"]
    assert account["secret_bits"] == 18_000 - report["leaked_bits"] - account["hash_penalty_bits"]
    spent = ("discarded_bits", "leaked_bits", "removed_bits", "authentication_bits", "secret_bits")
    assert sum(account[name] for name in spent) == account["sifted_bits"] == 20_000
    assert account == table.alice.report("key")["amplification"]
    seed = b"".join(reply.seed for reply in bodies(table.traffic, "alice").values())
    assert table.bob.key("key") == toeplitz_hash(
        pair[0], Key.from_bytes(seed, 19_999), account["secret_bits"]
    )


def test_a_link_sustains_itself_on_its_own_amplified_key():
    table = Table(pool_keys=1, auth={"refill_keys": 3})
    reports = [table.reconcile(keys(number), key_id=str(number), **BOUND) for number in range(6)]
    assert [report["amplification"]["authentication_bits"] for report in reports] == [3 * 512] + 5 * [512]
    assert pool_rows(table.alice) == pool_rows(table.bob)
    assert len(pool_rows(table.bob)) == 3
    assert all(secret not in table.bob.key("5").packed.tobytes() for _, secret in pool_rows(table.bob))


def test_nothing_is_released_when_nothing_remains():
    table = Table()
    report = table.reconcile(keys(1), amplification=Amplification(min_entropy_bits=2000))
    assert "nothing remains after privacy amplification" in report["reason"]
    for seat in table.seats:
        assert seat.state("key") == "failed"
        assert seat.store.database.value("SELECT count(*) FROM pieces") == 0


def test_discarded_frames_lower_the_bound_by_their_length():
    alice, bob = simulate_keys(3 << 20, 0.01, seed=1)
    bob.packed[-(1 << 17) :] ^= 0x5A
    report = Table().reconcile((alice, bob), amplification=Amplification(min_entropy_bits=3 << 20))
    account = report["amplification"]
    assert report["discarded_bits"] > 500_000
    assert (
        account["secret_bits"]
        == report["verified_bits"] - report["leaked_bits"] - account["hash_penalty_bits"]
        > 0
    )


@pytest.mark.parametrize("quitter", [0, 1])
def test_keys_expire_again_once_the_key_that_met_unequal_pools_is_cancelled(quitter):
    table = Table(pool_keys=0, limits={"unpaired_seconds": 100})
    for seat in table.seats:
        seat.store.pool.add(new_batch(1))
    table.submit("key", keys(1))
    other, began = table.seats[1 - quitter], time.time()

    def state_after(seconds):
        for seat in table.seats:
            seat.skipped = seconds
        table.run()
        other.party.expire(began + seconds)
        return other.state("key")

    assert [state_after(seconds) for seconds in (0, 200, 400)] == ["waiting"] * 3
    assert "Alice's authentication pool lacks" in holdup(other, "key")
    table.seats[quitter].party.cancel("key")
    assert state_after(600) == "expired"
    assert other.party.pool_fault == ""
