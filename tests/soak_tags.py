"""Stream simulated time tags through two real nodes, and take every secret over ETSI GS QKD 014.

Usage: uv run python tests/soak_tags.py pairs|pulses [SIMULATED_MINUTES]

The link's clocks wander, it fades at random, and Bob's tagger restarts once. It runs as fast as the nodes
can.
"""

import http.client
import json
import ssl
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from harness.nodes import NodePair, eventually
from qrecon.quantum.tags import Restart, TagLink
from qrecon_common.base.records import Records
from qrecon_common.base.tags import Tags

KEY_BITS = 1024
#: The simulator's slices that make one write.
SLICES = 20


def write(link, stream, parts):
    if isinstance(parts[0], Records):
        for codes in (each.codes for each in parts):
            stream.write({"bit": codes & 1, "basis": codes >> 1 & 1, "intensity": codes >> 2})
    elif len(tags := Tags.joined(parts)):
        stream.write(link.table(tags))


def etsi(node, route):
    tls = node.folder / "tls"
    context = ssl.create_default_context(cafile=tls / "ca.pem")
    context.load_cert_chain(tls / "app.pem", tls / "app.key")
    port = int(node.config.delivery.listen.rpartition(":")[2])
    with closing(http.client.HTTPSConnection("localhost", port, context=context, timeout=60)) as connection:
        connection.request("GET", f"/api/v1/keys/{route}")
        return json.load(connection.getresponse())


def delivered_bits(pair):
    """Alice issues all that she has, and Bob must give the same keys."""
    total, number = 0, 64
    while number:
        if not (keys := etsi(pair.alice, f"bob-app/enc_keys?size={KEY_BITS}&number={number}").get("keys")):
            number //= 2
            continue
        named = "&".join(f"key_ID={each['key_ID']}" for each in keys)
        assert etsi(pair.bob, f"alice-app/dec_keys?{named}")["keys"] == keys
        total += KEY_BITS * len(keys)
    return total


def main(kind, minutes=60):
    seconds, began = 60 * float(minutes), time.monotonic()
    link = TagLink(
        kind=kind,
        seconds=seconds,
        pair_hz=3e4,
        pulse_hz=2e5,
        drift_ppm=165,
        wander_ppm=0.002,
        fade_hz=1 / 100,
        fade_seconds=3,
        fades=((seconds / 4, seconds / 30),),
        restarts=(Restart(at_seconds=0.61 * seconds, down_seconds=2),),
    )
    # The hardware is simulated, but the nodes are to treat its keys as secret, and deliver them.
    source = link.source(simulated=False)
    settings = {"delivery": {"master": "alice"}, "auth": {"refill_keys": 0}}
    with (
        tempfile.TemporaryDirectory() as root,
        NodePair(Path(root), delivery=True, settings=settings) as pair,
    ):
        pair.start()
        his = pair.bob.client.stream("qkd0", tags=link.tagger(), source=source)
        hers = pair.alice.client.stream(
            "qkd0", tags=link.tagger() if kind == "pairs" else None, source=source
        )
        with hers, his:
            batches = link.batches()
            while slices := [each for _, each in zip(range(SLICES), batches, strict=False)]:
                for stream, parts in zip((hers, his), zip(*slices, strict=True), strict=True):
                    write(link, stream, parts)
        with ThreadPoolExecutor() as pool:
            at_alice, reports = pool.map(lambda stream: [each.report for each in stream], (hers, his))
        secrets = [(each["amplification"] or {}).get("secret_bits", 0) for each in reports]
        assert secrets == [(each["amplification"] or {}).get("secret_bits", 0) for each in at_alice]
        for node in pair.nodes:
            eventually(lambda node=node: all(each["state"] != "done" for each in node.client.ledger()))
        delivered = delivered_bits(pair)
    print(f"Seed {link.seed}: {len(list(link.fade_times()))} fades in {seconds:,.0f} simulated seconds")
    print("".join("k" if each else "-" for each in secrets))
    for reason, blocks in Counter(each["reason"][:70] for each in reports if each["reason"]).items():
        print(f"{blocks} blocks: {reason}")
    print(f"{sum(map(bool, secrets))} of {len(secrets)} blocks gave {sum(secrets):,} secret bits")
    print(f"{delivered:,} bits were delivered, equal on both sides, after {time.monotonic() - began:.0f} s")
    assert delivered > 0.95 * sum(secrets) > 0 and any(secrets[-2:])


if __name__ == "__main__":
    main(*sys.argv[1:])
