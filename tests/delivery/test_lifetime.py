"""How a block is shared between the masters, and when it expires."""

import multiprocessing
import os
import random
import shutil
import signal
import sqlite3
from base64 import b64encode
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import count

import pytest

from harness.machine import Machine
from harness.released import recording, unpack_folders
from harness.table import Table
from qrecon import Amplification
from qrecon.lab.simulation import simulate_keys
from qrecon_alice.node import party as alice_party
from qrecon_common.base.errors import LimitError, NotFoundError
from qrecon_common.config.loading import load_config
from qrecon_common.engine.host import REAL
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.service.delivery.stock import Stock
from qrecon_common.service.runtime.key_delivery import KeyDelivery
from qrecon_common.store.database import Database
from qrecon_common.v1 import peer_pb2 as wire

PARTIES = {"master": "sender", "slave": "receiver"}


@pytest.fixture
def machine():
    return Machine()


def issue(key_store, number=1):
    return key_store.issue(**PARTIES, number=number, size_bits=256)


@pytest.mark.parametrize(
    ("alices", "bobs", "feature", "agreed"),
    [
        ("alice", "alice", True, "alice"),
        ("bob", "bob", True, "bob"),
        ("alice", "bob", True, None),
        ("both", "bob", True, None),
        ("alice", "both", True, None),
        ("bob", "bob", False, None),
    ],
)
def test_one_master_gets_the_whole_key_only_if_both_nodes_say_so(
    sides, tmp_path, monkeypatch, alices, bobs, feature, agreed
):
    if not feature:
        monkeypatch.setattr(alice_party, "CAPABILITIES", wire.Capabilities(version=2).SerializeToString())
    wishes = {"alice": alices, "bob": bobs}
    sections = {
        role: {"delivery": {"enabled": True, "listen": "127.0.0.1:1", "master": wish}}
        for role, wish in wishes.items()
    }
    table = Table(only=sections, auth={"refill_keys": 0})
    report = table.reconcile(
        simulate_keys(20_000, 0.02, 1), amplification=Amplification(min_entropy_bits=18_000)
    )
    secret_bits, keys = report["amplification"]["secret_bits"], {}
    with ExitStack() as cleanup:
        for side, seat in zip(sides, table.seats, strict=True):
            config = load_config(side.folder.parent)
            # As if each node had since been restarted as the only master.
            delivery = replace(config.delivery, listen=side.settings["listen"], master=side.role)
            (tmp_path / side.role).mkdir()
            handover = KeyDelivery(replace(config, folder=tmp_path / side.role, delivery=delivery), cleanup)
            handover.move(seat.party)
            assert any("in halves" in each for each in handover.warnings()) == (agreed is None)
            number = handover.stock.issuable_keys
            keys[side.role] = side.call(f"enc_keys?number={number}").json()["keys"] if number else []
            assert side.call("enc_keys").status_code == 503
        for issuer, collector in (sides, sides[::-1]):
            if issued := keys[issuer.role]:
                assert collector.call("dec_keys", "POST", json={"key_IDs": issued}).json() == {"keys": issued}
    both = [key["key"] for key in keys["alice"] + keys["bob"]]
    assert len(set(both)) == len(both) == (secret_bits - 128) // 256
    if agreed:
        assert 256 * len(keys[agreed]) == 256 * len(both) >= 0.95 * secret_bits
    else:
        assert abs(len(keys["alice"]) - len(keys["bob"])) <= 1


def test_issuing_stops_before_the_slave_erases_and_nothing_comes_back(tmp_path, machine):
    rng = random.Random(1)
    old, new = ((rng.randbytes(16), rng.randbytes(16 + 32 * 8)) for _ in range(2))
    with (
        closing(KeyStore(tmp_path / "a", "alice", host=machine.host)) as alice,
        closing(KeyStore(tmp_path / "b", "bob", host=machine.host)) as bob,
    ):
        for key_store in (alice, bob):
            key_store.deposit(*old, "alice")
        machine.wait(2999)
        assert alice.expire(3600) == 0
        prompt, late = issue(alice, 2)
        with pytest.raises(LimitError):
            issue(alice, 7)
        assert alice.stock == Stock(issuable_keys=6, stored_bits=6 * 256)
        machine.wait(600)
        assert alice.expire(3600) == bob.expire(3600) == 0
        with pytest.raises(LimitError):
            issue(alice)
        assert bob.collect([prompt.key_id], **PARTIES) == [prompt]
        bob.deposit(*new)
        assert late.secret in (tmp_path / "b").read_bytes()
        machine.wait(2)
        assert bob.expire(3600) == 7 * 256
        bob.deposit(*old, "bob")
        with pytest.raises(NotFoundError, match="expired"):
            bob.collect([late.key_id], **PARTIES)
        assert bob.stock == Stock(issuable_keys=4, stored_bits=8 * 256)
        assert not [path for path in tmp_path.glob("b*") if late.secret in path.read_bytes()]


def test_a_node_erases_what_expired_while_it_was_down_before_it_serves(sides, tmp_path):
    alice, _ = sides
    alice.key_store_path.rename(tmp_path / "vault.sqlite3")
    config = load_config(alice.folder.parent)
    later = REAL._replace(time=lambda: REAL.time() + 100, monotonic=lambda: REAL.monotonic() + 100)
    for seconds, stock in (
        (0, Stock(issuable_keys=1000, stored_bits=512_000)),
        (50, Stock(issuable_keys=0, stored_bits=0)),
    ):
        delivery = replace(config.delivery, listen=alice.settings["listen"], expire_seconds=seconds)
        with ExitStack() as cleanup:
            assert (
                KeyDelivery(replace(config, folder=tmp_path, delivery=delivery), cleanup, later).stock
                == stock
            )


def content(path):
    with closing(sqlite3.connect(path)) as file:
        assert file.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        return file.execute("PRAGMA user_version").fetchone()[0], list(file.iterdump())


def open_and_die(path, fatal_write):
    writes, begin = count(1), Database._begin

    def begin_or_die(database):
        database.rows("PRAGMA cache_size = 1")
        if next(writes) == fatal_write:
            os.kill(os.getpid(), signal.SIGKILL)
        begin(database)

    Database._begin = begin_or_die
    KeyStore(path, "bob").close()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="a new interpreter for each write would be slow")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_released_key_store_opens_whole_after_a_kill_at_any_write(tmp_path):
    recorded, formats = recording("folders")["vault"], set()
    key_ids = [key["key_ID"] for key in recorded["alice"]["uncollected"]]
    with unpack_folders(tmp_path):
        for write in count(1):
            path = shutil.copytree(tmp_path / "bob", tmp_path / str(write)) / "vault.sqlite3"
            old = content(path)
            child = multiprocessing.get_context("fork").Process(target=open_and_die, args=(path, write))
            child.start()
            child.join()
            left = content(shutil.copytree(path.parent, tmp_path / f"{write}-seen") / path.name)
            assert left == old or left[0] == 3
            formats.add(left[0])
            with closing(KeyStore(path, "bob")) as key_store:
                assert key_store.expire(60) == 0
                assert key_store.issuable_keys() == recorded["bob"]["stored_key_count"]
                keys = key_store.collect(key_ids, master="alice-app", slave="bob-app")
                assert [b64encode(key.secret).decode() for key in keys] == [
                    key["key"] for key in recorded["alice"]["uncollected"]
                ]
            if child.exitcode == 0:
                break
            assert child.exitcode == -signal.SIGKILL
    assert formats == {1, 3}
