"""What record.py runs under 1536c2b. Its imports are that release's."""

import runpy
import tempfile
from dataclasses import asdict
from pathlib import Path

import numpy as np
from qrecon.recordfiles.writer import write_records
from qrecon.simulation import simulate_keys
from qrecon_common.bits import Key
from recorder import (
    AMPLIFIED,
    conversation,
    key_entry,
    outcome,
    record_folders,
    released,
    save,
    table_with,
    transcript,
)

from harness.records import simulated, submit
from qrecon_common.store.pool import new_batch


def records_transcript(model, detections):
    pool, (sides, source) = new_batch(1), simulated(model, detections=detections)
    table = submit(table_with(pool), "key", sides, source)
    gaps = np.diff(sides[0].index.astype(np.int64), prepend=0)
    assert gaps.max() < 2**16
    return {
        "records": {"codes": sides[0].codes.tobytes().hex(), "gaps": gaps.astype("<u2").tobytes().hex()},
        "source": asdict(source),
        "options": {},
        "pool": pool.hex(),
        **conversation(table, "key", ["detections", "bases", "announce", "bound", "seed"]),
        **outcome(table),
    }


def inverted(key):
    return Key.from_bits(1 - key.to_bits())


def retry_transcript():
    """Bob's bits are inverted at the first attempt."""
    table, (alice, bob) = table_with(pool := new_batch(2)), simulate_keys(12_001, 0.01, seed=3)

    def attempt(key_id, keys, **options):
        options["amplification"] = {"min_entropy_bits": 11_900}
        table.submit(key_id, keys, **released.recorded_options(options))
        return {"keys": list(map(key_entry, keys)), "options": options, **conversation(table, key_id)}

    earlier = attempt("earlier", (alice, inverted(bob)))
    retry = attempt("key", (alice, bob), retry_of="earlier")
    assert table.alice.report("key")["leakage"]["earlier_attempts"] > 0
    return {"earlier": earlier, **retry, "pool": pool.hex(), **outcome(table)}


def record_transcripts():
    lean = {"profile": "lean", "qber_hint": 0.001}
    transcripts = {
        "plain": transcript(simulate_keys(4003, 0.02, seed=1), {}, new_batch(1)),
        "lean": transcript(simulate_keys(20_000, 0.05, seed=2), lean, new_batch(1), steps=["probe", "more"]),
        "two decoys": records_transcript("two decoys", 30_000),
        "one decoy": records_transcript("one decoy", 30_000),
        "bb84": records_transcript("bb84", 4000),
        "bbm92": records_transcript("bbm92", 4000),
        "retry": retry_transcript(),
    }
    save("transcripts", transcripts)


def write_block(pair, name, seed):
    sides, source = simulated("bbm92", seed=seed, detections=4000)
    for node, records in zip(pair.nodes, sides, strict=True):
        write_records(node.folder / name, [records], intensity=False)
    return source


def name_a_source(pair):
    """Each node gets a source.toml, and a file of records that it never submits."""
    source = write_block(pair, "block.qrec", seed=2)
    for node in pair.nodes:
        (node.folder / "source.toml").write_text(source.to_toml())
        node.edit_config("[limits]", '[records]\nsource = "source.toml"\n\n[limits]')


def fail_and_stall(link):
    """A key fails because Bob's bits are inverted, and two blocks of records stop halfway."""
    alice, bob = simulate_keys(4003, 0.01, seed=5)
    link.keys["inverted"] = {"keys": [key_entry(alice), key_entry(bob)], "options": AMPLIFIED}
    link.pair.submit("inverted", (alice, inverted(bob)), **released.recorded_options(AMPLIFIED))
    assert [node.client.wait("inverted", timeout=200)["state"] for node in link.pair.nodes] == 2 * ["failed"]
    for key_id, reply, seed in (("sifting", "settings", 3), ("estimating", "bits", 4)):
        write_block(link.pair, "stalled.qrec", seed)
        with link.stalling(reply):
            for node in link.pair.nodes:
                node.client.submit_records(key_id, node.folder / "stalled.qrec")
                (node.folder / "stalled.qrec").unlink()


save("surface", runpy.run_path(str(Path(__file__).parents[1] / "harness/recorder_surface.py"))["surface"]())
record_transcripts()
with tempfile.TemporaryDirectory() as scratch:
    record_folders(Path(scratch), prepare=name_a_source, more=fail_and_stall)
