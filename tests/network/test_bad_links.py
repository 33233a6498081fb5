"""Real nodes over links that delay, lose, cut and stall."""

import json
import subprocess

import pytest

from harness import namespaces
from harness.nodes import QRECON, NodePair, eventually
from harness.proxy import Proxy
from qrecon.formats.keys import write_key
from qrecon.lab.simulation import simulate_keys

IMPATIENT = {"limits": {"idle_seconds": 1.5}}


@pytest.fixture(scope="module")
def proxied(tmp_path_factory):
    with NodePair(tmp_path_factory.mktemp("link"), settings=IMPATIENT) as pair, Proxy(pair, 0.002) as proxy:
        pair.start()
        eventually(lambda: not any(node.client.status()["warming_up"] for node in pair.nodes))
        yield pair, proxy


@pytest.mark.parametrize(("fault", "after_bytes"), [("cut", 40_000), ("stall", 70_000)])
def test_a_key_gets_through_a_connection_that_keeps_failing(proxied, fault, after_bytes):
    pair, proxy = proxied
    proxy.fault, proxy.after_bytes, proxy.faults = fault, after_bytes, 0
    keys = simulate_keys(6_000_000, 0.02, seed=after_bytes)
    pair.submit(fault, keys, profile="balanced")
    eventually(lambda: proxy.faults >= 2 or pair.bob.client.status(fault)["state"] == "done")
    proxy.fault = None
    assert pair.assert_reconciled(fault, keys)["efficiency"] < 1.25
    assert proxy.faults
    reasons = " ".join(event.get("reason", "") for node in pair.nodes for event in node.events())
    assert ("silent for 1.5 s" if fault == "stall" else "broke") in reasons


@pytest.mark.privileged
def test_two_namespaces_with_delay_loss_and_a_partition(tmp_path):
    if reason := namespaces.why_unavailable():
        pytest.skip(reason)
    keys, (alice_host, bob_host) = simulate_keys(3_000_000, 0.03, seed=1), namespaces.HOSTS
    with (
        namespaces.Cable(delay=0.02, loss=0.05) as cable,
        NodePair(
            tmp_path, alice_host=alice_host, bob_host=bob_host, settings={"limits": {"idle_seconds": 3}}
        ) as pair,
    ):

        def command(side, name, *arguments):
            line = [*cable.prefix(side), *QRECON, name, pair.nodes[side].folder, *arguments, "--json"]
            return json.loads(subprocess.run(line, capture_output=True, check=True, timeout=200).stdout)

        for side, node in enumerate(pair.nodes):
            node.prefix = cable.prefix(side)
            node.start()
            write_key(tmp_path / f"{side}.bin", keys[side])
        eventually(lambda: all('"peer connected"' in node.log_path.read_text() for node in pair.nodes))
        cable.part_after = cable.carried + 40_000
        for side in (0, 1):
            command(side, "submit", tmp_path / f"{side}.bin", "--id", "key")
        eventually(lambda: cable.partitioned and not command(1, "status")["peer_connected"])
        halfway = command(1, "ledger")[0]
        assert halfway["state"] == "running" and halfway["verified_bits"] < keys[0].length
        cable.partitioned = False
        reports = [
            command(side, "fetch", "--id", "key", "--wait", "--out", tmp_path / f"{side}.key")
            for side in (0, 1)
        ]
    assert (tmp_path / "0.key").read_bytes() == (tmp_path / "1.key").read_bytes() == keys[0].packed.tobytes()
    assert reports[0]["leakage"] == reports[1]["leakage"]
    assert cable.lost > 5
    assert reports[1]["leakage"]["syndromes"] < 8 * cable.carried
