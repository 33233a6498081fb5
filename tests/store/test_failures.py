"""The real engines on real files, with a store that fails."""

import os
import sqlite3
import subprocess
import time
from contextlib import ExitStack
from functools import partial

import pytest

from harness.nodes import NodePair, eventually
from harness.table import stored_mac_keys
from harness.traffic import sent_bits
from qrecon import Amplification, InputError, LimitError, UnavailableError
from qrecon.inprocess import join, offline_config
from qrecon.lab.simulation import simulate_keys
from qrecon_alice.node.party import AliceParty
from qrecon_bob.node.party import BobParty
from qrecon_common.config.options import Options
from qrecon_common.engine import engine as engine_module
from qrecon_common.engine import loop as loop_module
from qrecon_common.engine import results
from qrecon_common.engine.connection import Connection
from qrecon_common.engine.engine import Engine
from qrecon_common.engine.loop import Loop
from qrecon_common.intake.keys import Upload
from qrecon_common.protocol.storage import Kind
from qrecon_common.store import Store
from qrecon_common.store.tables.pool import new_batch

KEYS = simulate_keys(3000, 0.04, seed=1)
OPTIONS = Options(amplification=Amplification(min_entropy_bits=2900))


class FailingConnection:
    """Fails the write with this number, commits included, and knows the ledger as last committed."""

    def __init__(self, connection, fail_at):
        self._connection, self._fail_at = connection, fail_at
        self.writes, self.durable = 0, (0, 0)

    def __getattr__(self, name):
        return getattr(self._connection, name)

    def execute(self, statement, *parameters, method="execute"):
        if statement.startswith(("INSERT", "UPDATE", "DELETE", "COMMIT", "PRAGMA wal")):
            self.writes += 1
            if self.writes == self._fail_at:
                raise sqlite3.OperationalError("disk I/O error")
        cursor = getattr(self._connection, method)(statement, *parameters)
        if statement == "COMMIT":
            self.durable = self._connection.execute(
                "SELECT total(bits * (category = 'syndromes')), total(bits * (category = 'verification')) "
                "FROM charges"
            ).fetchone()
        return cursor

    def executemany(self, statement, rows):
        return self.execute(statement, rows, method="executemany")


def persist(action):
    while True:
        try:
            return action()
        except UnavailableError:
            pass


def run_with_failure(folder, victim, fail_at, monkeypatch):
    """Reconcile, fetch and acknowledge one key. Returns whether the failure came."""
    pool, engines, connections, traffic, early = new_batch(2), {}, {}, [], []

    def send(connection, envelopes):
        role = "alice" if connection is engines["alice"].engine._connection else "bob"
        traffic.extend((role, envelope) for envelope in envelopes)
        sent, (syndromes, tags) = sent_bits(traffic), connections[role].durable
        early.append(sent["syndromes"] > syndromes or (role == "bob" and sent["verification"] > tags))
        original_send(connection, envelopes)

    with ExitStack() as cleanup, monkeypatch.context() as patch:
        original_send = Connection.send
        patch.setattr(Connection, "send", send)
        for role, party_type in (("alice", AliceParty), ("bob", BobParty)):
            (folder / role).mkdir(parents=True)
            store = Store(folder / role, role)
            cleanup.callback(store.database.close)
            store.pool.add(pool)
            store.database.commit()
            connections[role] = FailingConnection(
                store.database._connection, fail_at if role == victim else 0
            )
            store.database._connection = connections[role]
            engines[role] = Loop(Engine(party_type, offline_config(role, auth={"refill_keys": 2}), store))
            engines[role].start()
            cleanup.callback(engines[role].stop)
        for engine, key in zip(engines.values(), KEYS, strict=True):
            persist(
                lambda engine=engine, key=key: Upload("key", 3000, OPTIONS, None).receive(
                    engine, [key.packed.tobytes()]
                )
            )

        def ask(action):
            return [persist(partial(engine.call, action)) for engine in engines.values()]

        ends = []
        while not all(ask(lambda party: party.store.blocks.require("key").ended)):
            if not ends or any(end.closed_because for end in ends):
                ends[:] = join(*engines.values())
            time.sleep(0.001)
        secrets = []
        for engine in engines.values():
            block, report = persist(partial(results.read_report, engine, "key", with_key=True))
            secrets.append(
                persist(lambda found=(engine, block, report): b"".join(results.released_chunks(*found)))
            )
        ask(lambda party: party.acknowledge(party.store.blocks.require("key")))
        charges = ask(lambda party: party.store.blocks.require("key").charged)
        pools = ask(lambda party: stored_mac_keys(party.store))
        assert ask(lambda party: party.store.database.value("PRAGMA integrity_check")) == ["ok", "ok"]
    assert secrets[0] == secrets[1] and len(secrets[0]) > 100
    assert charges[0] == charges[1] and charges[0].syndromes == sent_bits(traffic)["syndromes"]
    assert pools[0] == pools[1] and len(pools[0]) == 2
    assert early and not any(early)
    assert not any(secrets[0][:16] in path.read_bytes() for path in folder.glob("*/store*"))
    return connections[victim].writes >= fail_at


@pytest.mark.parametrize("victim", ["alice", "bob"])
def test_a_failure_at_every_write(tmp_path, monkeypatch, victim):
    monkeypatch.setattr(engine_module, "_FIRST_PAUSE_SECONDS", 0.001)
    monkeypatch.setattr(engine_module, "_LONGEST_PAUSE_SECONDS", 0.01)
    monkeypatch.setattr(loop_module, "TICK_SECONDS", 0.005)
    fail_at = 1
    while run_with_failure(tmp_path / str(fail_at), victim, fail_at, monkeypatch):
        fail_at += 1
    assert fail_at > 25


@pytest.mark.privileged
@pytest.mark.skipif(os.geteuid() != 0, reason="mounting a small disk needs root")
def test_a_full_disk_refuses_new_work_and_corrupts_nothing(tmp_path):
    disk = tmp_path / "bob"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk], capture_output=True
    ).returncode:
        pytest.skip("this machine does not allow mounts")
    keys, late = simulate_keys(4_000_000, 0.02, seed=2), simulate_keys(4_000_000, 0.02, seed=3)
    try:
        with NodePair(tmp_path, settings={"limits": {"min_free_disk_bytes": 100_000}}) as pair:
            pair.start().bob.client.submit("accepted", keys[1])
            assert subprocess.run(
                ["dd", "if=/dev/zero", f"of={disk}/filler", "bs=4k"], capture_output=True
            ).returncode
            with pytest.raises(LimitError, match="disk is too full"):
                pair.bob.client.submit("late", late[1])
            pair.alice.client.submit("accepted", keys[0])
            eventually(lambda: any("disk is full" in event.get("reason", "") for event in pair.bob.events()))
            (disk / "filler").unlink()
            pair.assert_reconciled("accepted", keys)
            pair.submit("late", late)
            pair.assert_reconciled("late", late)
    finally:
        subprocess.run(["umount", disk], check=True)


def test_a_store_that_is_newer_damaged_or_the_other_partys_is_left_alone(tmp_path):
    Store(tmp_path, "alice").database.close()
    with pytest.raises(InputError, match="belongs to alice"):
        Store(tmp_path, "bob")
    path = tmp_path / "store.sqlite3"
    connection = sqlite3.connect(path)
    assert connection.execute("PRAGMA user_version").fetchone() == (3,)
    connection.execute("PRAGMA user_version = 99")
    connection.close()
    with pytest.raises(InputError, match="format 99, newer"):
        Store(tmp_path, "alice")
    path.write_bytes(damaged := b"no database" * 1000)
    with pytest.raises(InputError, match=r"cannot open .*store\.sqlite3: file is not a database"):
        Store(tmp_path, "alice")
    assert path.read_bytes() == damaged


def test_an_upload_cut_off_by_a_crash_is_erased_at_the_next_start(tmp_path):
    store = Store(tmp_path, "alice")
    store.pieces.put_whole(store.blocks.begin_upload(8000), Kind.SECRET, secret := os.urandom(1000))
    store.database.commit()
    store.database.close()
    store = Store(tmp_path, "alice")
    assert store.blocks.queued() == (0, 0)
    store.database.close()
    assert secret[:32] not in (tmp_path / "store.sqlite3").read_bytes()
