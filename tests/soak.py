"""A soak of two real nodes with random kills: `uv run python tests/soak.py --help`. CI does not run it.

Testbeds submit keys, and one more feeds a stream that has gaps and slips.

The middle third has no kills, so that growth in one process's memory or descriptors would show. A node's
memory of earlier keys grows up to a limit, so the stores start at that limit, and any growth is a leak.
"""

import argparse
import random
import statistics
import tempfile
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from harness.nodes import NodePair, eventually
from harness.relay import Relay
from harness.traffic import sent_bits
from qrecon import Amplification
from qrecon.formats.ledgers import compare
from qrecon.lab.simulation import simulate_keys
from qrecon_common.config.options import MIN_KEY_BITS
from qrecon_common.store import Store
from qrecon_common.store.tables.fingerprints import MOST_FINGERPRINTS, THINNED_ROW, WHOLE_FINGERPRINTS

TESTBEDS = 3
STREAM, STREAM_BLOCK_BITS, STREAM_PIECE_BITS = "soak", 1 << 18, 1 << 17
#: Bob's side of the stream lacks a few bits in one piece of so many: in turn a stated gap, and a slip.
PIECES_BETWEEN_LOSSES = 20
MEAN_SECONDS_BETWEEN_KILLS = 8


class Soak:
    def __init__(self, pair, relay, settings):
        self.pair, self.began, self.seconds = pair, time.monotonic(), 60 * settings.minutes
        self.settings = settings
        self.counts, self.samples, self.lock = Counter(), defaultdict(list), threading.Lock()
        self.sessions, self.traffic = {}, defaultdict(list)
        #: Until they are checked: the stream's blocks as Alice described them, and her pieces, by number.
        self.cuts, self.pieces = {}, {}
        self.relay = relay
        relay.reset(self.record)

    @property
    def share(self):
        return (time.monotonic() - self.began) / self.seconds

    def record(self, role, envelope):
        self.relay.traffic.clear()
        if envelope.HasField("offer"):
            self.sessions[envelope.offer] = envelope.session
        if envelope.HasField("stream"):
            for cut in envelope.stream.cuts:
                if cut.number >= self.counts["stream blocks"]:
                    self.cuts[cut.number] = cut
        else:
            self.traffic[envelope.session].append((role, envelope))
        return [envelope]

    def testbed(self, number):
        chance = random.Random(number)
        while self.share < 1:
            bits, seed = int(2 ** chance.uniform(8.1, 23)), chance.getrandbits(60)
            keys = simulate_keys(bits, chance.uniform(0, 0.09 if bits > 5000 else 0.04), seed)
            options = {
                "profile": chance.choice(["lean"] * (bits < 1 << 18) + ["efficient", "balanced", "fast"])
            }
            if bits > 20_000 and chance.random() < 0.3:
                options["amplification"] = Amplification(min_entropy_bits=bits)
            self.one_key(f"{number}-{seed}", keys, options)
            time.sleep(self.settings.pause)

    def one_key(self, key_id, keys, options):
        clients = [node.client for node in self.pair.nodes]
        for client, key in zip(clients, keys, strict=True):
            eventually(lambda client=client, key=key: client.submit(key_id, key, **options))
        alice, bob = (
            eventually(lambda client=client: client.fetch(key_id, timeout=300)) for client in clients
        )
        assert alice.packed == bob.packed, "the two sides released different keys"
        assert bob.report["verified_bits"] == keys[0].length, f"bits were lost: {bob.report['reason']}"
        assert "amplification" in options or alice.packed == keys[0].packed.tobytes()
        sent = sent_bits(self.traffic.pop(self.sessions.pop(key_id)))
        for client in clients:
            assert sent.items() <= eventually(lambda client=client: client.status(key_id))["leakage"].items()
            eventually(lambda client=client: client.acknowledge(key_id) is None)
        with self.lock:
            self.counts.update(keys=1, bits=keys[0].length, frames=len(bob.report["frames"]))

    def write_stream(self):
        chance, number, his_position = random.Random(STREAM), 0, 0
        hers, his = (node.client.stream(STREAM, block_bits=STREAM_BLOCK_BITS) for node in self.pair.nodes)
        with hers, his:
            while self.share < 1:
                keys = simulate_keys(STREAM_PIECE_BITS, chance.uniform(0.01, 0.05), chance.getrandbits(60))
                self.pieces[number], bits = (key.to_bits() for key in keys)
                hers.write(self.pieces[number])
                number += 1
                if number % PIECES_BETWEEN_LOSSES == 0:
                    lost, kind = (
                        chance.randint(1, 50_000),
                        ("slips", "gaps")[number // PIECES_BETWEEN_LOSSES % 2],
                    )
                    bits, his_position = bits[lost:], his_position + lost * (kind == "gaps")
                    self.count({f"stream {kind}": 1, "stream bits that Bob lacked": lost})
                his.write(bits, position=his_position)
                his_position += bits.size
                self.count({"stream bits written": STREAM_PIECE_BITS})
                time.sleep(max(self.settings.pause, 0.1))
                # A long backlog would starve the keys, and outlast the soak.
                while len(self.pieces) > PIECES_BETWEEN_LOSSES and self.share < 1:
                    time.sleep(0.1)

    def read_stream(self):
        taken_until = 0
        streams = [node.client.stream(STREAM) for node in self.pair.nodes]
        for number, (alice, bob) in enumerate(zip(*streams, strict=True)):
            assert alice.packed == bob.packed, "the two sides released different blocks of the stream"
            assert alice.report["leakage"] == bob.report["leakage"]
            self.count({"stream blocks": 1, "stream bits released": bob.bits})
            cut, key_id = self.cuts.pop(number), f"{STREAM}:{number}"
            sent = sent_bits(self.traffic.pop(self.sessions.pop(key_id, None), []))
            sent["syndromes"] += 8 * len(cut.parities)
            assert sent.items() <= bob.report["leakage"].items()
            assert cut.spans[0].start >= taken_until, "two blocks of the stream overlap"
            first, last = taken_until // STREAM_PIECE_BITS, (cut.spans[-1].end - 1) // STREAM_PIECE_BITS
            written = np.concatenate([self.pieces[at] for at in range(first, last + 1)])
            base, taken_until = first * STREAM_PIECE_BITS, cut.spans[-1].end
            expected = np.concatenate([written[span.start - base : span.end - base] for span in cut.spans])
            assert not bob.bits or np.array_equal(bob.key, expected), "a block is not what Alice wrote"
            for at in range(first, taken_until // STREAM_PIECE_BITS):
                del self.pieces[at]
        had = self.counts["stream bits written"] - self.counts["stream bits that Bob lacked"]
        allowed = 2 * STREAM_BLOCK_BITS * self.counts["stream slips"] + MIN_KEY_BITS
        assert had - self.counts["stream bits released"] < allowed, "bits of the stream were lost"

    def count(self, counts):
        with self.lock:
            self.counts.update(counts)

    def disturb(self):
        chance = random.Random(0)
        while self.share < 1:
            time.sleep(1)
            if self.settings.no_kills or 1 / 3 < self.share < 2 / 3:
                for node in self.pair.nodes:
                    process = psutil.Process(node.process.pid)
                    self.samples[node.folder.name].append(
                        (process.memory_info().rss / 1e6, process.num_fds())
                    )
            elif chance.random() < 1 / MEAN_SECONDS_BETWEEN_KILLS:
                node = chance.choice(self.pair.nodes)
                node.stop()
                node.start()
                with self.lock:
                    self.counts.update(kills=1)


def fill_with_fingerprints(node):
    store, chance = Store(node.folder, node.config.role), np.random.default_rng(0)
    thinned = [THINNED_ROW] * ((MOST_FINGERPRINTS - WHOLE_FINGERPRINTS) // THINNED_ROW)
    for earlier, size in enumerate(thinned + [256] * (WHOLE_FINGERPRINTS // 256), 1):
        store.fingerprints.add(-earlier, np.frombuffer(chance.bytes(8 * size), np.uint64))
    store.database.commit()
    store.database.close()


def main(settings):
    with (
        tempfile.TemporaryDirectory() as root,
        NodePair(Path(root), pool_keys=2000, settings={"auth": {"refill_keys": 2000}}) as pair,
        Relay(pair) as relay,
    ):
        for node in pair.nodes:
            fill_with_fingerprints(node)
        soak = Soak(pair.start(), relay, settings)
        with ThreadPoolExecutor(TESTBEDS + 3) as threads:
            for running in [
                *map(threads.submit, (soak.read_stream, soak.write_stream, soak.disturb)),
                *(threads.submit(soak.testbed, n) for n in range(TESTBEDS)),
            ]:
                running.result()
        ledgers = [eventually(node.client.ledger) for node in pair.nodes]
        entries = soak.counts["keys"] + soak.counts["stream blocks"]
        comparison = compare(*ledgers)
        assert comparison.agreed == entries == len(ledgers[0]) == len(ledgers[1]), comparison
        assert not [event for node in pair.nodes for event in node.events() if event["level"] == "error"]
        print(dict(soak.counts), "pools:", [node.client.status()["pool_keys"] for node in pair.nodes])
    grew = False
    for role, samples in soak.samples.items():
        tenth = len(samples) // 10
        for column, name in enumerate(("MB", "descriptors")):
            medians = [
                statistics.median(each[column] for each in samples[at * tenth :][:tenth]) for at in range(10)
            ]
            print(f"{role}: {name} while no node was killed, by tenths: {[round(each) for each in medians]}")
            grew |= medians[-1] > 1.05 * max(medians[:7])
    assert not grew, "it has not levelled off"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("minutes", nargs="?", type=float, default=15)
    parser.add_argument("--no-kills", action="store_true", help="watch memory throughout")
    parser.add_argument("--pause", type=float, default=0, help="seconds that each testbed rests after a key")
    main(parser.parse_args())
