"""One pair of real nodes under ordinary use."""

import json
import random
import re
import signal
import ssl
import stat
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.nodes import NodePair, eventually
from qrecon import Amplification, NotFoundError, StateError
from qrecon.lab.simulation import simulate_keys
from qrecon.provision import renew_certificates
from qrecon_common.base.errors import ConflictError, OtherOptionsError
from qrecon_common.codes.interleave import span_order
from qrecon_common.v1.local_pb2 import FetchRequest

DIRECT = urllib.request.ProxyHandler({})


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    settings = {"log": {"level": "debug"}, "auth": {"refill_keys": 0}}
    with NodePair(tmp_path_factory.mktemp("link"), delivery=True, settings=settings) as pair:
        yield pair.start()


def metrics(node):
    with urllib.request.build_opener(DIRECT).open(f"http://{node.config.metrics.listen}/metrics") as reply:
        return {
            name: float(value) for name, value in re.findall(r"^(\w\S*) (\S+)$", reply.read().decode(), re.M)
        }


def on_disk(node):
    return b"".join(path.read_bytes() for path in node.folder.rglob("*") if path.is_file())


def test_a_fetch_waits_and_is_compact_only_if_asked(pair):
    halves, (alice, bob) = simulate_keys(2000, 0.02, seed=77), pair.nodes
    alice.client.submit("awaited", halves[0])
    with pytest.raises(StateError, match="not ready"):
        alice.client._fetch("awaited", report_only=False, wait_seconds=0.01)
    with ThreadPoolExecutor(1) as thread:
        request = FetchRequest(key_id="awaited", wait_seconds=120, compact=True)
        waiting = thread.submit(lambda: list(alice.client._stub.Fetch(request)))
        bob.client.submit("awaited", halves[1])
        [whole] = waiting.result()
    header, frames, chunk = alice.client._stub.Fetch(FetchRequest(key_id="awaited"))
    assert (whole.header.key, whole.header.report.frames) == (chunk.chunk, frames.frames.frames)
    assert (len(chunk.chunk), header.header.key, len(header.header.report.frames)) == (250, b"", 0)
    pair.assert_reconciled("awaited", halves)


def test_fifty_keys_at_once_in_different_orders(pair):
    keys = {f"key {n}": simulate_keys(300 + 4999 * n, 0.005 + n / 600, seed=n) for n in range(50)}
    blocks = [
        (node, key_id, halves[side])
        for side, node in enumerate(pair.nodes)
        for key_id, halves in keys.items()
    ]
    random.Random(1).shuffle(blocks)
    with ThreadPoolExecutor(100) as threads:
        list(
            threads.map(
                lambda block: (block[0].client.submit(*block[1:]), block[0].client.wait(block[1])), blocks
            )
        )
    for key_id, halves in keys.items():
        pair.assert_reconciled(key_id, halves)


def test_a_key_is_fetched_until_acknowledged_and_then_gone_from_the_disk(pair):
    keys = simulate_keys(200_000, 0.02, seed=100)
    traces = [
        key.packed[span_order(key.length)][at : at + 24].tobytes()
        for key in keys
        for at in range(9, 24_000, 997)
    ]
    pair.submit("erased", keys)
    report = pair.assert_reconciled("erased", keys)
    for node in pair.nodes:
        assert node.client.fetch("erased").packed == keys[0].packed.tobytes()
        before = on_disk(node)
        assert any(trace in before for trace in traces)
        node.client.acknowledge("erased")
        node.client.acknowledge("erased")
        after = on_disk(node)
        assert not any(trace in after for trace in traces)
        with pytest.raises(StateError, match="acknowledged and erased"):
            node.client.fetch("erased")
        assert (
            node.client.report("erased")["leakage"]
            == node.client.status("erased")["leakage"]
            == report["leakage"]
        )


def test_files_are_private_and_the_pool_has_one_copy(pair):
    for node in pair.nodes:
        files = [path for path in node.folder.rglob("*") if path.is_file()]
        assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}
        assert not list(node.folder.glob("pool/*"))


def test_logs_and_metrics_tell_of_a_key_and_hold_none_of_it(pair):
    key_id, keys = '"; DROP TABLE jobs; ../[red]%s{0} é', simulate_keys(100_000, 0.03, seed=101)
    before = metrics(pair.bob)
    pair.submit(key_id, keys)
    report = pair.assert_reconciled(key_id, keys)
    pair.submit("noise", simulate_keys(5000, 0.5, seed=102))
    failed = pair.bob.client.wait("noise")
    after = metrics(pair.bob)
    grown = {name: value - before.get(name, 0) for name, value in after.items()}
    assert grown["qrecon_verified_bits_total"] == 100_000
    assert grown['qrecon_keys_total{state="failed"}'] == 1
    leaked = sum(value for name, value in grown.items() if name.startswith("qrecon_leaked_bits_total"))
    assert leaked == report["leaked_bits"] + failed["leaked_bits"]
    assert (grown["qrecon_pool_keys"], grown["qrecon_queued_keys"], after["qrecon_peer_connected"]) == (
        -1,
        1,
        1,
    )
    assert (after["qrecon_qber"], after["qrecon_efficiency"]) == (
        report["qber_measured"],
        report["efficiency"],
    )
    for node in pair.nodes:
        done = next(
            event for event in node.events() if event["event"] == "key done" and event["key_id"] == key_id
        )
        assert done["leaked_bits"] == report["leaked_bits"]
        assert not re.search(r"[0-9a-fA-F]{24}|[A-Za-z0-9+/]{40}|\\\\x", node.log_path.read_text())


def test_the_client_tells_other_options_from_other_bits_by_class(pair):
    client, (bits, others) = pair.alice.client, simulate_keys(1000, 0.5, seed=977)
    client.submit("twice", bits)
    with pytest.raises(OtherOptionsError):
        client.submit("twice", bits, profile="fast")
    with pytest.raises(ConflictError) as refusal:
        client.submit("twice", others)
    assert type(refusal.value) is ConflictError
    client.cancel("twice")


def test_waiting_and_asking_for_the_wrong_thing(pair):
    client = pair.alice.client
    with pytest.raises(NotFoundError, match="no key 'nowhere'"):
        client.fetch("nowhere")
    client.submit("lonely", simulate_keys(1000, 0, seed=103)[0])
    with pytest.raises(StateError, match="waiting for the other side's key"):
        client.fetch("lonely", timeout=0.1)
    with pytest.raises(StateError, match="not been released"):
        client.acknowledge("lonely")
    client.cancel("lonely")
    assert client.wait("lonely")["state"] == "cancelled"


def test_only_amplified_keys_go_to_applications(pair):
    def ask(node, path):
        tls = node.folder / "tls"
        context = ssl.create_default_context(cafile=tls / "ca.pem")
        context.load_cert_chain(tls / "app.pem", tls / "app.key")
        opener = urllib.request.build_opener(DIRECT, urllib.request.HTTPSHandler(context=context))
        with opener.open(f"https://{node.config.delivery.listen}/api/v1/keys/{path}") as reply:
            return json.load(reply)

    plain = simulate_keys(50_000, 0.02, seed=104)
    pair.submit("plain", plain)
    pair.assert_reconciled("plain", plain)
    assert ask(pair.alice, "bob-app/status")["stored_key_count"] == 0
    pair.submit(
        "secret", simulate_keys(50_000, 0.02, seed=105), amplification=Amplification(min_entropy_bits=40_000)
    )
    for node in pair.nodes:
        result = node.client.fetch("secret")
        assert result.bits == 0 and result.report["amplification"]["delivered"]
        eventually(lambda node=node: node.client.status("secret")["state"] == "acknowledged")
    (issued,) = ask(pair.alice, "bob-app/enc_keys")["keys"]
    assert ask(pair.bob, f"alice-app/dec_keys?key_ID={issued['key_ID']}")["keys"] == [issued]


def test_sigterm_in_mid_key_and_new_certificates_lose_nothing(pair):
    keys, ledger = simulate_keys(20_000_000, 0.02, seed=106), pair.bob.client.ledger()
    pair.submit("interrupted", keys)
    while not pair.bob.client.status("interrupted")["leaked_bits"]:
        time.sleep(0.001)
    for node in pair.nodes[::-1]:
        assert node.stop(signal.SIGTERM) == 0
        assert node.events()[-1]["event"] == "stopped"
        renew_certificates(node.folder)
    pair.start()
    pair.assert_reconciled("interrupted", keys)
    assert pair.bob.client.ledger()[:-1] == ledger
