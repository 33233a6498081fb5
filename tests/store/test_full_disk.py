"""A node whose disk has filled: it cancels, restarts, delivers its stock, and tells its peer the cause."""

import errno
import os
import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing, contextmanager, suppress

import pytest

from harness.nodes import NodePair, eventually
from harness.released import call_delivery, checkout
from qrecon import Amplification, LimitError
from qrecon.lab.simulation import simulate_keys
from qrecon_bob.node.service import BobNode
from qrecon_common.codes.interleave import span_order
from qrecon_common.protocol.storage import Kind
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.store import Store
from qrecon_common.store import reserve as reserve_module
from qrecon_common.store.database import Database
from qrecon_common.store.reserve import Reserve

SETTINGS = {"limits": {"min_free_disk_bytes": 100_000}, "auth": {"refill_keys": 0}}
PARTIES = {"master": "sender", "slave": "receiver"}


@contextmanager
def small_disk(folder, kind):
    """A file system of 32 MiB, on which the reserve is 4 MiB at most."""
    folder.mkdir()
    if os.geteuid() or (kind == "ext4" and not shutil.which("mkfs.ext4")):
        pytest.skip("mounting a small disk needs root, and the file system's tools")
    source = ["-t", "tmpfs", "-o", "size=32m", "tmpfs"]
    if kind == "ext4":
        image = folder.with_suffix(".img")
        subprocess.run(["mkfs.ext4", "-q", "-m0", "-b4096", image, "32M"], check=True, capture_output=True)
        source = ["-o", "loop", image]
    if subprocess.run(["mount", *source, folder], capture_output=True).returncode:
        pytest.skip("this machine does not allow the mount")
    try:
        with suppress(FileNotFoundError):
            (folder / "lost+found").rmdir()
        yield folder
    finally:
        subprocess.run(["umount", folder], check=True)


def fill(disk):
    with (disk / "filler").open("ab", buffering=0) as filler:
        for size in (1 << 20, 1 << 12):
            with pytest.raises(OSError, match="No space"):
                while True:
                    filler.write(bytes(size))
            os.fsync(filler.fileno())


def on_disk(node):
    return b"".join(path.read_bytes() for path in node.folder.glob("store*"))


def issue(node, number):
    reply = call_delivery(node, "enc_keys", number=number)
    assert reply.ok, reply.text
    return reply.json()["keys"]


def collect(node, key):
    return call_delivery(node, "dec_keys", key_ID=key["key_ID"]).json().get("keys")


@pytest.mark.privileged
@pytest.mark.parametrize(
    ("role", "kind", "how"), [("alice", "tmpfs", signal.SIGTERM), ("bob", "ext4", signal.SIGKILL)]
)
def test_a_node_on_a_full_disk_cancels_restarts_and_delivers(tmp_path, role, kind, how):
    with (
        small_disk(tmp_path / role, kind) as disk,
        NodePair(tmp_path, delivery=True, settings=SETTINGS) as pair,
    ):
        side = int(role == "bob")
        node, other = pair.start().nodes[side], pair.nodes[1 - side]
        terms = Amplification(min_entropy_bits=380_000)
        pair.submit("stock", simulate_keys(400_000, 0.01, seed=1), amplification=terms)
        eventually(lambda: all(each.client.status("stock")["state"] == "acknowledged" for each in pair.nodes))
        pair.submit("fetched", fetched := simulate_keys(100_000, 0.01, seed=2))
        pair.assert_reconciled("fetched", fetched)
        # Longer than the reserve, so that no one commit can overwrite it.
        node.client.submit("long", long := simulate_keys(5 << 23, 0, seed=3)[0])
        node.client.submit("accepted", (accepted := simulate_keys(2_000_000, 0.02, seed=4))[side])
        trace = long.packed[-(1 << 17) :][span_order(1 << 20)][:32].tobytes()
        # This empties the store's log, whose free end could otherwise serve the writes below.
        node.client.submit("short", simulate_keys(1000, 0, seed=5)[0])
        node.client.cancel("short")
        assert trace in on_disk(node)

        fill(disk)
        other.client.submit("accepted", accepted[1 - side])
        told = f"{role.title()} says: the node's disk is full"
        eventually(lambda: other.client.status()["peer_detail"] == told, 30)
        node.client.cancel("long")
        assert node.client.status("long")["state"] == "cancelled" and trace not in on_disk(node)
        fill(disk)
        keys = issue(node, 128)
        node.stop(how)
        fill(disk)
        node.start().client.status()
        fill(disk)
        node.client.acknowledge("fetched")
        while (stock := call_delivery(node, "status").json()["stored_key_count"]) > 0:
            fill(disk)
            keys += issue(node, min(stock, 128))
        assert len({key["key"] for key in keys}) == len({key["key_ID"] for key in keys}) == len(keys) > 600
        assert all(collect(other, key) == [key] for key in keys[::100])
        for key in issue(other, 128)[::-40]:
            fill(disk)
            assert collect(node, key) == [key] and not collect(node, key)

        (disk / "filler").unlink()
        pair.assert_reconciled("accepted", accepted)
        assert (disk / "reserve").stat().st_size == Reserve(disk).size


class FullDisk:
    """Stands in for a disk with no free space: a commit in `folder` fails unless the reserve is lent."""

    def __init__(self, folder, monkeypatch):
        self.full, self.refused, real_usage, real_commit = False, 0, shutil.disk_usage, Database.commit

        def free():
            return Reserve(folder).size - (folder / "reserve").stat().st_size

        def usage(path):
            return real_usage(path)._replace(free=0) if self.full else real_usage(path)

        def commit(database):
            if self.full and database._connection.in_transaction and not free():
                self.refused += 1
                error = sqlite3.OperationalError("database or disk is full")
                error.sqlite_errorname = "SQLITE_FULL"
                raise error
            return real_commit(database)

        monkeypatch.setattr(shutil, "disk_usage", usage)
        monkeypatch.setattr(Database, "commit", commit)


def test_bob_cancels_on_a_full_disk_and_even_a_released_alice_hears_why_he_stopped(tmp_path, monkeypatch):
    with NodePair(tmp_path, older=("alice", checkout()), settings=SETTINGS) as pair:
        alice, bob, disk = pair.alice.start(), pair.bob, FullDisk(pair.bob.folder, monkeypatch)
        node, keys = BobNode(bob.config), simulate_keys(5000, 0.02, seed=1)
        try:
            bob.client.submit("accepted", keys[1])
            bob.client.submit("unwanted", simulate_keys(5000, 0, seed=2)[1])
            disk.full = True
            alice.client.submit("accepted", keys[0])
            eventually(lambda: alice.client.status()["peer_detail"] == "Bob says: the node's disk is full")
            assert "the node's disk is full" in bob.client.status()["warnings"]
            bob.client.cancel("unwanted")
            assert bob.client.status("unwanted")["state"] == "cancelled"
            assert node.loop.read(lambda store: store.database.value("SELECT count(*) FROM pieces")) == 1
            with pytest.raises(LimitError, match="disk is too full"):
                bob.client.submit("late", simulate_keys(5000, 0, seed=3)[1])
            disk.full = False
            pair.assert_reconciled("accepted", keys)
        finally:
            node.stop()


def test_a_key_whose_first_try_found_the_disk_full_is_issued_once(tmp_path, monkeypatch):
    (reserve := Reserve(tmp_path)).refill()
    disk, secret = FullDisk(tmp_path, monkeypatch), os.urandom(16 + 32 * 6)
    with closing(KeyStore(tmp_path / "vault", "alice", reserve=reserve)) as key_store:
        key_store.deposit(bytes(16), secret, "alice")
        disk.full = True
        keys = [key for _ in range(3) for key in key_store.issue(**PARTIES, number=2, size_bits=256)]
        assert b"".join(key.secret for key in keys) == secret[16:] and disk.refused == 3
        with pytest.raises(LimitError, match="enough key for 0"):
            key_store.issue(**PARTIES, number=1, size_bits=256)
    assert (tmp_path / "reserve").stat().st_size == reserve.size


def test_an_erasure_in_steps_that_a_crash_cut_short_is_finished_at_the_next_start(tmp_path, monkeypatch):
    store, secret = Store(tmp_path, "alice"), os.urandom(1000)
    store.pieces.put_whole(number := store.blocks.begin_upload(8000), Kind.SIFTED, secret)
    monkeypatch.setattr(store, "erase_leftovers", store.database.close)
    with store.erasing_in_steps():
        store.drop_upload(number)
    assert secret[:32] in (tmp_path / "store.sqlite3").read_bytes()
    with closing(Store(tmp_path, "alice").database):
        assert not any(secret[:32] in path.read_bytes() for path in tmp_path.iterdir())


def test_the_reserve_takes_what_the_disk_has_and_the_rest_later(tmp_path, monkeypatch):
    room, real_extend = [100_000], reserve_module._extend

    def extend(descriptor, start, size):
        if start + size > room[0]:
            raise OSError(errno.ENOSPC, "No space left on device")
        real_extend(descriptor, start, size)

    monkeypatch.setattr(reserve_module, "_extend", extend)
    monkeypatch.delattr(os, "posix_fallocate", raising=False)
    (reserve := Reserve(tmp_path)).refill()
    assert 90_000 < (tmp_path / "reserve").stat().st_size <= 100_000
    room[0] = 1 << 30
    reserve.refill()
    assert (tmp_path / "reserve").stat().st_size == reserve.size
