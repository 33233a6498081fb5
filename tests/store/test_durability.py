"""Nothing leaves a node before it is on the disk: committed, and then synced."""

import os
import re
import shutil
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from harness import documented
from harness.engines import reconcile_on_disk
from harness.traffic import kind
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.store import Store

#: Each time that something leaves, it writes the name of the folder that must be durable by then.
TRACED = """
import os, sys
from pathlib import Path
from harness.engines import reconcile_on_disk
from qrecon_common.service.delivery.key_store import KeyStore

root, parties = Path(sys.argv[1]), {"master": "a", "slave": "b"}
leaves = lambda folder, *_: os.write(1, f"leaves {folder};".encode())
reconcile_on_disk(root, leaves)
vaults = {}
for role, folder in (("alice", "issuer"), ("bob", "collector")):
    (root / folder).mkdir()
    vaults[folder] = KeyStore(root / folder / "vault", role)
    vaults[folder].deposit(bytes(16), bytes(range(208)))
    leaves(folder)
(key,) = vaults["issuer"].issue(**parties, number=1, size_bits=256)
leaves("issuer")
vaults["collector"].collect([key.key_id], **parties)
leaves("collector")
"""


def test_a_crash_as_a_message_leaves_finds_it_charged(tmp_path):
    traffic, crashes = [], []

    def copy_the_files(role, envelopes):
        traffic.extend((role, envelope) for envelope in envelopes)
        copy = shutil.copytree(tmp_path / role, tmp_path / f"crash-{role}-{len(traffic)}")
        crashes.append((role, copy, list(traffic), {kind(role, envelope) for envelope in envelopes}))

    reconcile_on_disk(tmp_path, copy_the_files)
    assert {"open", "more", "verify", "seed", "commit", "mac"} <= {kind(*sent) for sent in traffic}
    for role, copy, so_far, leaving in crashes:
        session, exchanges = documented.transcript(so_far, "key")
        disclosed = documented.charges(each for each in exchanges if role == "bob" or each.reply_bytes)
        store = Store(copy, role)
        with closing(store.database):
            block = store.blocks.require("key")
            assert block.session == session
            assert Counter(block.charged._asdict()) >= disclosed, f"{role} sent {leaving} before its charge"
            assert block.ended or "mac" not in leaving


def test_every_write_is_synced_before_a_message_or_a_key_leaves(tmp_path):
    if not shutil.which("strace") or subprocess.run(["strace", "true"], capture_output=True).returncode:
        pytest.skip("strace is missing, or may not trace here")
    root, trace = tmp_path.resolve(), tmp_path / "trace"
    calls = "trace=write,pwrite64,pwritev,fsync,fdatasync"
    path = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
    subprocess.run(
        ["strace", "-f", "--seccomp-bpf", "-y", "-e", calls, "-o", trace, sys.executable, "-c", TRACED, root],
        env={**os.environ, "PYTHONPATH": path},
        stdout=subprocess.DEVNULL,
        check=True,
    )
    unsynced, written, departures = set(), set(), Counter()
    for call, file, rest in re.findall(r"^\d+ +(\w+)\(\d+<([^>]*)>(.*)", trace.read_text(), re.MULTILINE):
        if leaving := re.match(r'[^"]*"leaves (\w+);', rest):
            folder = root / leaving[1]
            departures[folder.name] += 1
            assert any(each.parent == folder for each in written)
            assert not [each for each in unsynced if each.parent == folder]
        elif call.endswith("sync"):
            unsynced.discard(Path(file))
        else:
            unsynced.add(Path(file))
            written.add(Path(file))
    assert departures >= Counter(alice=6, bob=6, issuer=2, collector=2)


@pytest.mark.parametrize(
    "opened",
    [lambda folder: Store(folder, "alice").database, lambda folder: KeyStore(folder / "vault", "alice")],
    ids=["store", "vault"],
)
def test_sqlite_is_told_to_sync_every_commit(tmp_path, monkeypatch, opened):
    connections, connect = [], sqlite3.connect

    def record(*arguments, **options):
        connections.append(connect(*arguments, **options))
        return connections[-1]

    monkeypatch.setattr(sqlite3, "connect", record)
    with closing(opened(tmp_path)):
        (connection,) = connections
        full, extra = 2, 3
        assert connection.execute("PRAGMA synchronous").fetchone()[0] in (full, extra)
        assert connection.execute("PRAGMA journal_mode").fetchone()[0] not in ("off", "memory")
