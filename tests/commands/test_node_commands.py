"""The commands that drive a running node."""

import csv
import io
import json
import signal
import subprocess

import pytest

from harness.nodes import QRECON, NodePair, eventually, run_cli
from qrecon import Client
from qrecon.folder_mode.inbox import Watcher
from qrecon.formats import ledgers
from qrecon.formats.keys import read_key, write_key
from qrecon.lab.simulation import simulate_keys

ODD_ID = '=cmd|[bold]../x,"y" :smile:'


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with NodePair(tmp_path_factory.mktemp("link"), pool_keys=50) as pair:
        yield pair.start()


def succeed(*arguments, **options):
    finished = run_cli(*arguments, **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def test_init_never_overwrites(tmp_path):
    assert "qrecon bob" in succeed("init", tmp_path, "--bob-host", "bob.example.org", "--base-port", 7000)
    config = (tmp_path / "alice/config.toml").read_text()
    assert 'address = "bob.example.org:7004"' in config
    assert "never overwritten" in run_cli("init", tmp_path).stderr
    assert "valid until" in succeed("renew", tmp_path / "alice")
    assert "vpn.pem" in succeed("issue", tmp_path / "alice", "vpn", "--out", tmp_path / "certs")
    assert (tmp_path / "alice/config.toml").read_text() == config


def test_submit_fetch_and_acknowledge(pair, tmp_path):
    keys, (alice, bob) = simulate_keys(70_001, 0.02, seed=1), (node.folder for node in pair.nodes)
    for folder, key in zip((alice, bob), keys, strict=True):
        write_key(tmp_path / "key.txt", key)
        assert ODD_ID in succeed("submit", folder, tmp_path / "key.txt", "--id", ODD_ID)
    assert "in use for other bits" in run_cli("submit", alice, tmp_path / "key.txt", "--id", ODD_ID).stderr
    report = json.loads(
        succeed("fetch", bob, "--id", ODD_ID, "--out", tmp_path / "b.txt", "--wait", "--json")
    )
    assert (report["key_id"], read_key(tmp_path / "b.txt").key) == (ODD_ID, keys[0])
    unwritable = run_cli("fetch", alice, "--id", ODD_ID, "--out", tmp_path / "no/such.bin", "--acknowledge")
    assert unwritable.returncode == 1
    assert (
        succeed("fetch", alice, "--id", ODD_ID, "--out", "-", "--acknowledge", text=False)
        == keys[0].packed.tobytes()
    )
    succeed("acknowledge", bob, "--id", ODD_ID)
    assert "erased" in run_cli("fetch", bob, "--id", ODD_ID, "--out", tmp_path / "again.bin").stderr
    assert ODD_ID in succeed("status", bob)


def test_ledgers_are_exported_and_compared(pair, tmp_path):
    keys, (alice, bob) = simulate_keys(5000, 0.02, seed=2), (node.folder for node in pair.nodes)
    pair.submit("-compared", keys)
    leaked = pair.assert_reconciled("-compared", keys)["leaked_bits"]
    pair.alice.client.submit("'dropped", simulate_keys(5000, 0, seed=3)[0])
    assert "cancelled" in succeed("cancel", alice, "--id", "'dropped")
    assert f"{leaked:,}" in succeed("ledger", alice)
    rows = {row["key_id"]: row for row in csv.DictReader(io.StringIO(succeed("ledger", alice, "--csv")))}
    assert rows["'-compared"]["leaked_bits"] == str(leaked) and "''dropped" in rows
    succeed("ledger", alice, "--out", tmp_path / "alice.csv")
    assert (
        ledgers.compare(ledgers.read_export(tmp_path / "alice.csv"), pair.alice.client.ledger()).unreleased
        == []
    )
    assert "'dropped (released by neither side)" in succeed(
        "ledger", bob, "--compare", tmp_path / "alice.csv"
    )
    entries = json.loads(succeed("ledger", bob, "--json"))
    entries[-1]["leakage"]["verdicts"] += 1
    (tmp_path / "bob.json").write_text(json.dumps(entries))
    differing = run_cli("ledger", tmp_path / "alice.csv", "--compare", tmp_path / "bob.json")
    assert differing.returncode == 1 and "-compared: verdicts: 1 against 2" in differing.stdout
    assert "not a ledger export" in run_cli("ledger", alice, "--compare", alice / "config.toml").stderr


def test_status_warns_of_a_low_pool_and_follows_a_top_up(pair, tmp_path):
    command = [*QRECON, "status", pair.bob.folder, "--watch", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as watch:
        try:
            before = json.loads(watch.stdout.readline())
            succeed("pool", "make", tmp_path / "new.pool", "--keys", 2000)
            for node in pair.nodes:
                succeed("pool", "add", node.folder, tmp_path / "new.pool")
            after = next(
                now for now in map(json.loads, watch.stdout) if now["pool_keys"] != before["pool_keys"]
            )
        finally:
            watch.send_signal(signal.SIGINT)
        assert "Traceback" not in watch.stderr.read()
    assert "pool covers fewer than 1,000" in before["warnings"][0]
    assert (after["pool_keys"] - before["pool_keys"], after["warnings"]) == (2000, [])
    assert "added before" in run_cli("pool", "add", pair.bob.folder, tmp_path / "new.pool").stderr


def test_a_pool_is_replaced_before_a_restored_node_starts(tmp_path):
    succeed("init", tmp_path)
    succeed("pool", "make", tmp_path / "new.pool", "--keys", 7)
    assert "covers 7 keys" in succeed("pool", "add", tmp_path / "bob", tmp_path / "new.pool", "--replace")
    assert not list(tmp_path.glob("bob/pool/*"))


def test_folder_mode(pair, tmp_path):
    keys, inbox, outbox = simulate_keys(9000, 0.02, seed=4), tmp_path / "in", tmp_path / "out"
    inbox.mkdir()
    write_key(inbox / "5f3a09c1", keys[1], format="text")
    for name in ("empty", ".hidden", "later.tmp"):
        (inbox / name).touch()
    pair.alice.client.submit("5f3a09c1", keys[0])
    finished = run_cli("folder", pair.bob.folder, inbox, outbox, "--once", "--settle", 0)
    assert finished.returncode == 1
    assert sorted(path.name for path in outbox.iterdir()) == ["5f3a09c1.json", "5f3a09c1.key", "empty.error"]
    assert (outbox / "5f3a09c1.key").read_bytes() == keys[0].packed.tobytes()
    assert pair.bob.client.status("5f3a09c1")["state"] == "acknowledged"
    (outbox / "5f3a09c1.json").unlink()
    (inbox / "empty").unlink()
    succeed("folder", pair.bob.folder, inbox, outbox, "--once", "--settle", 0)
    assert json.loads((outbox / "5f3a09c1.json").read_text())["verified_bits"] == 9000


def test_a_file_is_not_read_while_it_is_written(pair, tmp_path):
    keys, inbox = simulate_keys(8000, 0.02, seed=5), tmp_path / "in"
    inbox.mkdir()
    pair.alice.client.submit("slow.bin", keys[0])
    with Client(pair.bob.folder) as client:
        folders = {"inbox": inbox, "outbox": tmp_path, "out_format": "packed"}
        watcher = Watcher(client=client, read=read_key, options={}, settle_seconds=0, **folders)
        with (inbox / "slow.bin").open("wb", buffering=0) as file:
            file.write(keys[1].packed[:500].tobytes())
            assert list(watcher.poll()) == list(watcher.poll()) == []
            file.write(keys[1].packed[500:].tobytes())
        watcher.settle_seconds = 1000
        assert list(watcher.poll()) == []
        watcher.settle_seconds = 0
        eventually(lambda: list(watcher.poll()) and watcher.idle)
    assert (tmp_path / "slow.bin.key").read_bytes() == keys[0].packed.tobytes()
