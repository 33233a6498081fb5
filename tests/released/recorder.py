"""What both releases' recorders do. Its imports are the releases', so it need not follow today's code."""

import gzip
import json
import os
import runpy
import signal
import tarfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from qrecon.simulation import simulate_keys

import qrecon
from harness.nodes import NodePair, eventually
from harness.relay import Relay
from harness.table import Table
from harness.traffic import kind
from qrecon_common.store import Store

# Here `harness` is the release's, which lacks this module.
released = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "harness/recorder_shared.py")))
#: A release's checkout is named after its commit.
RECORDINGS = released.RECORDINGS / Path(qrecon.__file__).parents[1].name[:7]
AMPLIFIED = {"amplification": {"min_entropy_bits": 3900}}


def save(name, content):
    text = json.dumps(content, indent=1)
    (RECORDINGS / f"{name}.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))


def key_entry(key):
    return {"bits": key.length, "hex": key.packed.tobytes().hex()}


def pool_entry(store):
    rows = store.database.rows("SELECT name FROM pool WHERE job IS NULL ORDER BY position").fetchall()
    return {name.hex(): store.pool.find(name, 0).secret.hex() for (name,) in rows}


def transcript(keys, options, pool, *, steps=(), refill_keys=0):
    table = table_with(pool, refill_keys)
    table.submit("key", keys, **released.recorded_options(options))
    given = {"keys": list(map(key_entry, keys)), "options": options, "pool": pool.hex()}
    return {**given, **conversation(table, "key", steps), **outcome(table)}


def table_with(pool, refill_keys=0):
    table = Table(pool_keys=0, auth={"refill_keys": refill_keys})
    for seat in table.seats:
        seat.store.pool.add(pool)
    return table


def conversation(table, key_id, steps=()):
    """Run a submitted key to its end, which must take these steps."""
    exchanges, asked, offer = [], {}, {}

    def note(role, envelope):
        place = {name: getattr(envelope, name, 0) for name in ("stage", "frame", "step")}
        if role == "bob":
            asked[*place.values()] = envelope.body.hex()
        elif envelope.HasField("body"):
            bodies = {"request": asked[*place.values()], "reply": envelope.body.hex()}
            exchanges.append({**place, **bodies, "charged": table.alice.job(key_id).charged._asdict()})
        elif envelope.offer:
            offer.update(session=envelope.session.hex())
            offer.update(capabilities=getattr(envelope, "capabilities", b"").hex())
        return [envelope]

    table.run(tamper=note)
    table.agreed(key_id)
    assert set(steps) <= {kind(*sent) for sent in table.traffic}
    return {**offer, "exchanges": exchanges}


def outcome(table):
    return {
        "report": table.alice.report("key"),
        "released": key_entry(table.alice.key("key")),
        "refill": pool_entry(table.alice.store),
    }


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

    @contextmanager
    def stalling(self, reply):
        """Run the key that is submitted meanwhile until Alice sends this reply, and lose it."""
        lost = []

        def lose(role, envelope):
            if role == "alice" and kind(role, envelope) == reply:
                lost.append(envelope)
                return []
            return [envelope]

        self.relay.reset(lose)
        yield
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


def fill_folders(link, more):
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
    for key_id, options, reply in (
        ("decoding", {}, "syndromes"),
        ("seeding", AMPLIFIED, "seed"),
        ("committed", {}, "mac"),
    ):
        with link.stalling(reply):
            link.submit(key_id, options)
    more(link)
    return {
        "keys": link.keys,
        "vault": vault,
        **{node.folder.name: holdings(node.client) for node in pair.nodes},
    }


def record_folders(root, *, prepare=lambda pair: None, more=lambda link: None):
    """`prepare` comes before the nodes start, and `more` before they stop."""
    # A waiting key must not expire, however old the recording is.
    settings = {"auth": {"refill_keys": 16}, "limits": {"unpaired_seconds": 10**9, "idle_seconds": 600}}
    settings["delivery"] = {"enabled": False}
    with NodePair(root, pool_keys=7, settings=settings) as pair, Relay(pair) as relay:
        prepare(pair)
        contents = fill_folders(Link(pair, relay), more)
        # So Alice's store is one file, and Bob's still has its write-ahead log.
        pair.alice.stop(signal.SIGTERM)
        pair.bob.stop(signal.SIGKILL)
    with tarfile.open(RECORDINGS / "folders.tar.xz", "w:xz") as archive:
        for path in sorted(
            path for name in ("*.toml", "*.qrec", "*.sqlite3*") for path in root.glob(f"*/{name}")
        ):
            member = tarfile.TarInfo(os.path.relpath(path, root))
            member.size, member.mode = path.stat().st_size, 0o600
            with path.open("rb") as file:
                archive.addfile(member, file)
    for role in ("alice", "bob"):
        store = Store(root / role, role)
        contents[role]["pool"] = pool_entry(store)
        store.database.close()
    save("folders", contents)
