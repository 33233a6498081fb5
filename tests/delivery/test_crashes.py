"""kill -9 of a process that holds a key store."""

import json
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest
import requests

from qrecon_common.service.delivery.key_store import KeyStore

SERVE = """
import json, sys
from qrecon_common.service.delivery.server import DeliveryServer
from qrecon_common.service.delivery.key_store import KeyStore
settings = json.loads(sys.argv[2])
DeliveryServer(KeyStore(sys.argv[1], settings["role"]), **settings).start()
print("serving", flush=True)
sys.stdin.read()
"""

DIE_WHILE_ISSUING = """
import os, signal, sys
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.store import database
opened = KeyStore(sys.argv[1], "alice")
die = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
if sys.argv[2] == "before the commit":
    opened._database._connection.execute("PRAGMA cache_size = 1")  # spills changed pages into the file
    opened._database._connection.set_trace_callback(lambda sql: sql == "COMMIT" and die())
else:
    database.Database.finish_erasure = die
opened.issue(master="alice-app", slave="bob-app", number=128, size_bits=256)
"""


@contextmanager
def serving(side):
    command = [sys.executable, "-c", SERVE, side.key_store_path, json.dumps(side.settings, default=str)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"serving\n"
            yield process
        finally:
            process.kill()


def test_no_key_is_repeated_across_kills_under_load(sides):
    alice, bob = sides
    with closing(KeyStore(bob.key_store_path, "bob")) as key_store:
        waiting = key_store.issue(master="bob-app", slave="alice-app", number=128, size_bits=256)
    issued, collected = [], []

    def ask(routes, received, enough):
        with requests.Session() as session:
            for route in routes:
                try:
                    reply = alice.call(route, session=session)
                except requests.RequestException:
                    return
                received += reply.json().get("keys", [])
                if len(received) >= enough:
                    progress.release()

    # Each life starts again from the first key ID, so it is asked for what earlier lives delivered.
    fetches = [f"dec_keys?key_ID={key.key_id}" for key in waiting]
    for _ in range(3):
        progress = threading.Semaphore(0)
        with ThreadPoolExecutor(3) as pool, serving(alice):
            work = [pool.submit(ask, fetches, collected, len(collected) + 8)]
            work += [pool.submit(ask, ["enc_keys"] * 150, issued, float("inf")) for _ in range(2)]
            assert progress.acquire(timeout=60)
        for each in work:
            each.result()

    assert len(collected) >= 24
    assert len({key["key"] for key in issued + collected}) == len(issued) + len(collected)
    with closing(KeyStore(alice.key_store_path, "alice")) as key_store:
        lost = 2000 - key_store.stored_bits() // 256 - len(issued) - len(collected)
        assert 0 <= lost <= 9  # at most the three requests in flight at each kill
    with serving(bob):
        sample = issued[-128:]
        request = {"key_IDs": [{"key_ID": key["key_ID"]} for key in sample]}
        assert bob.call("dec_keys", "POST", json=request).json() == {"keys": sample}


@pytest.mark.parametrize(("moment", "spent"), [("before the commit", 0), ("before the wipe", 128)])
def test_a_kill_inside_a_request_spends_all_or_nothing(sides, moment, spent):
    alice, bob = sides
    run = subprocess.run([sys.executable, "-c", DIE_WHILE_ISSUING, alice.key_store_path, moment], check=False)
    assert run.returncode == -signal.SIGKILL
    journal = alice.key_store_path.with_name("alice.db-journal")
    assert any(journal.read_bytes())
    with (
        closing(KeyStore(alice.key_store_path, "alice")) as key_store,
        closing(KeyStore(bob.key_store_path, "bob")) as other,
    ):
        assert not journal.exists() or not any(journal.read_bytes())
        assert key_store.issuable_keys() == 1000 - spent
        parties = {"master": "alice-app", "slave": "bob-app"}
        keys = key_store.issue(**parties, number=128, size_bits=256)
        assert other.collect([key.key_id for key in keys], **parties) == keys
