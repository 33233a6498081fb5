"""What record.py runs. Its imports are the release's, so it need not follow today's code."""

import gzip
import json
import os
import runpy
import signal
import tarfile
import tempfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import qrecon_bob.frames
from qrecon_common.protocol.authentication import new_batch

from harness.nodes import NodePair, eventually
from harness.relay import Relay
from harness.table import Table
from harness.traffic import kind
from qrecon.simulation import simulate_keys
from qrecon_common.codes.interleave import span_order
from qrecon_common.store import Store

TESTS = Path(__file__).resolve().parents[1]
# The release's harness has no such module.
released = SimpleNamespace(**runpy.run_path(str(TESTS / "harness/released.py")))
AMPLIFIED = {"amplification": {"min_entropy_bits": 3900}}


def save(name, content):
    text = json.dumps(content, indent=1)
    (released.RECORDINGS / f"{name}.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))


def key_entry(key):
    return {"bits": key.length, "hex": key.packed.tobytes().hex()}


def pool_entry(store):
    rows = store.database.rows("SELECT name, secret FROM pool WHERE job IS NULL ORDER BY position")
    return {name.hex(): secret.hex() for name, secret in rows}


def transcript(keys, options, *, steps=(), refill_keys=0):
    table, pool = Table(pool_keys=0, auth={"refill_keys": refill_keys}), new_batch(1)
    for seat in table.seats:
        seat.store.pool.add(pool)
    table.submit("key", keys, **released.recorded_options(options))
    exchanges, asked = [], {}

    def note(role, envelope):
        place = envelope.frame, envelope.step
        if role == "bob":
            asked[place] = envelope.body.hex()
        elif envelope.HasField("body"):
            exchange = {
                "frame": place[0],
                "step": place[1],
                "request": asked[place],
                "reply": envelope.body.hex(),
            }
            exchanges.append({**exchange, "charged": table.alice.job("key").charged._asdict()})
        return [envelope]

    table.run(tamper=note)
    table.agreed("key")
    assert set(steps) <= {kind(*sent) for sent in table.traffic}
    return {
        "keys": list(map(key_entry, keys)),
        "options": options,
        "pool": pool.hex(),
        "session": table.alice.job("key").session.hex(),
        "exchanges": exchanges,
        "report": table.alice.report("key"),
        "released": key_entry(table.alice.key("key")),
        "refill": pool_entry(table.alice.store),
    }


def troubled_transcript():
    """Four short frames: one sound, one repaired, one of noise, and one that no repair saves."""
    alice, bob = simulate_keys(4 * 4096, 0.03, seed=3)
    bob.packed[span_order(bob.length)[1024:1536]] = np.random.default_rng(3).integers(0, 256, 512)
    decoded = qrecon_bob.frames.Frames._decoded

    def spoil_tags(frames, number, result):
        decoder, found = result
        if found.verify and (number == 4 or (number == 2 and not frames._talk.frames[1].repairs)):
            found = replace(found, verify=type(found.verify)(seed=found.verify.seed, tag=1))
        decoded(frames, number, (decoder, found))

    with (
        patch.object(qrecon_bob.frames, "next_frame_bits", lambda *_, **__: 4096),
        patch.object(qrecon_bob.frames.Frames, "_decoded", spoil_tags),
    ):
        return transcript((alice, bob), {"qber_hint": 0.01}, steps=["more", "repair", "abandon"])


def record_transcripts():
    model = {"amplification": {"model": "bb84-finite", "sample_bits": 20_000, "sample_qber": 0.01}}
    transcripts = {
        "plain": transcript(simulate_keys(4003, 0.02, seed=1), {}),
        "refill": transcript(simulate_keys(12_001, 0.01, seed=2), model, steps=["seed"], refill_keys=2),
        "troubled": troubled_transcript(),
        "paper": transcript(simulate_keys(10_700, 0.015, seed=4), {"scheme": "paper", "matrices": 2}),
    }
    save("transcripts", transcripts)


class Link:
    """Two real nodes, and a note of every key that they are given."""

    def __init__(self, pair, relay):
        self.pair, self.relay, self.keys = pair, relay, {}

    def submit(self, key_id, options, *, qber=0.02, roles=("alice", "bob")):
        keys = simulate_keys(4003, qber, seed=100 + len(self.keys))
        self.keys[key_id] = {"keys": list(map(key_entry, keys)), "options": options, "submitted_to": roles}
        for node, key in zip(self.pair.nodes, keys, strict=True):
            if node.folder.name in roles:
                node.client.submit(key_id, key, **released.recorded_options(options))

    def finish(self, key_id, options, **how):
        self.submit(key_id, options, **how)
        for node in self.pair.nodes:
            node.client.wait(key_id, timeout=200)

    def stall(self, key_id, options, reply):
        """Run a key until Alice sends this reply, and lose it."""
        lost = []

        def lose(role, envelope):
            if role == "alice" and kind(role, envelope) == reply:
                lost.append(envelope)
                return []
            return [envelope]

        self.relay.reset(lose)
        self.submit(key_id, options)
        eventually(lambda: lost)

    def use_vaults(self):
        """Each side issues three keys, and the other collects the first."""
        vault = {}
        for issuer, collector in (self.pair.nodes, self.pair.nodes[::-1]):
            issued = released.call_delivery(issuer, "enc_keys", number=3).json()["keys"]
            released.call_delivery(collector, "dec_keys", key_ID=issued[0]["key_ID"]).raise_for_status()
            vault[issuer.folder.name] = {
                "collected": issued[:1],
                "uncollected": issued[1:],
                "stored_key_count": released.call_delivery(issuer, "status").json()["stored_key_count"],
            }
        return vault


def holdings(client):
    ledger = client.ledger()
    ended = [entry["key_id"] for entry in ledger if entry["state"] not in ("waiting", "running")]
    done = [entry["key_id"] for entry in ledger if entry["state"] == "done"]
    return {
        "ledger": ledger,
        "reports": {key_id: client.report(key_id) for key_id in ended},
        "released": {key_id: key_entry(client.fetch(key_id)._key) for key_id in done},
        "pool_keys": client.status()["pool_keys"],
    }


def fill_folders(link):
    pair = link.pair.start()
    link.finish("refilling", AMPLIFIED)
    link.finish("plain", {})
    link.finish("failed", {}, qber=0.3)
    link.finish("acknowledged", {})
    for node in pair.nodes:
        node.client.acknowledge("acknowledged")
        node.stop(signal.SIGTERM)
        node.edit_config("enabled = false", "enabled = true")
        node.edit_config("refill_keys = 16", "refill_keys = 0")
    pair.start()
    link.finish("delivered", AMPLIFIED)
    for node in pair.nodes:
        eventually(lambda node=node: node.client.status("delivered")["state"] == "acknowledged")
    vault = link.use_vaults()
    link.submit("waiting on alice", {}, roles=["alice"])
    link.submit("waiting on bob", {}, roles=["bob"])
    link.stall("decoding", {}, "syndromes")
    link.stall("seeding", AMPLIFIED, "seed")
    link.stall("committed", {}, "mac")
    return {
        "keys": link.keys,
        "vault": vault,
        **{node.folder.name: holdings(node.client) for node in pair.nodes},
    }


def record_folders(root):
    # A waiting key must not expire, however old the recording is.
    settings = {"auth": {"refill_keys": 16}, "limits": {"unpaired_seconds": 10**9, "idle_seconds": 600}}
    settings["delivery"] = {"enabled": False}
    with NodePair(root, pool_keys=7, settings=settings) as pair, Relay(pair) as relay:
        contents = fill_folders(Link(pair, relay))
        # So Alice's store is one file, and Bob's still has its write-ahead log.
        pair.alice.stop(signal.SIGTERM)
        pair.bob.stop(signal.SIGKILL)
    with tarfile.open(released.RECORDINGS / "folders.tar.xz", "w:xz") as archive:
        for path in sorted([*root.glob("*/config.toml"), *root.glob("*/*.sqlite3*")]):
            member = tarfile.TarInfo(os.path.relpath(path, root))
            member.size, member.mode = path.stat().st_size, 0o600
            with path.open("rb") as file:
                archive.addfile(member, file)
    for role in ("alice", "bob"):
        store = Store(root / role, role)
        contents[role]["pool"] = pool_entry(store)
        store.database.close()
    save("folders", contents)


assert released.COMMIT in qrecon_bob.frames.__file__
released.RECORDINGS.mkdir(exist_ok=True)
record_transcripts()
with tempfile.TemporaryDirectory() as scratch:
    record_folders(Path(scratch))
