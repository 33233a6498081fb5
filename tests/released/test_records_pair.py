"""Records, a retry and key delivery on a link where one node still runs 1536c2b."""

import subprocess
import sys
from pathlib import Path

import pytest

from harness.nodes import NodePair, eventually, running_from
from harness.passive_links import passive_link
from harness.records import simulated
from harness.released import SECOND, call_delivery, checkout
from qrecon import Amplification, ConflictError, InputError
from qrecon.formats.records.writer import write_records
from qrecon.lab.simulation import simulate_keys

PACKAGES = ["qrecon", "qrecon_alice", "qrecon_bob", "qrecon_common"]


@pytest.fixture(scope="module", params=["alice", "bob"], ids=["old alice", "old bob"])
def pair(request, tmp_path_factory):
    older, settings = (request.param, checkout(SECOND)), {"auth": {"refill_keys": 0}}
    with NodePair(tmp_path_factory.mktemp("mixed"), older=older, delivery=True, settings=settings) as pair:
        yield pair.start()


def delivered(pair, key_id):
    """Bob's report, once both nodes have moved the same number of secret bits to their key stores."""
    for node in pair.nodes:
        status = node.client.wait(key_id, timeout=200)
        assert status["state"] != "failed", status["detail"]
        eventually(lambda node=node: node.client.status(key_id)["state"] == "acknowledged")
    alice, bob = (node.client.report(key_id) for node in pair.nodes)
    assert alice["leakage"] == bob["leakage"]
    assert alice["amplification"]["secret_bits"] == bob["amplification"]["secret_bits"] > 0
    return bob


def assert_both_deliver_the_same_keys(pair):
    """This empties the stock, so the next call sees only newer keys."""
    for issuer, collector in (pair.nodes, pair.nodes[::-1]):
        count = eventually(lambda node=issuer: call_delivery(node, "status").json()["stored_key_count"])
        issued = call_delivery(issuer, "enc_keys", number=count).json()["keys"]
        assert len({key["key"] for key in issued}) == count
        for key in issued:
            assert call_delivery(collector, "dec_keys", key_ID=key["key_ID"]).json() == {"keys": [key]}
        assert call_delivery(collector, "dec_keys", key_ID=issued[0]["key_ID"]).status_code == 400


def test_the_old_node_runs_none_of_todays_code():
    release, script = checkout(SECOND), f"for name in {PACKAGES}: print(__import__(name).__file__)"
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, **running_from(release))
    assert [Path(line).is_relative_to(release) for line in printed.splitlines()] == 4 * [True]


@pytest.mark.parametrize("model", ["two decoys", "bb84", "bbm92"])
def test_records_become_delivered_keys(pair, model, tmp_path):
    sides, source = simulated(model, seed=len(model))
    for node, records in zip(pair.nodes, sides, strict=True):
        path = tmp_path / f"{node.folder.name}.qrec"
        write_records(path, [records], intensity=model == "two decoys" and node is pair.alice)
        node.client.submit_records(model, path, source=source)
    assert delivered(pair, model)["estimation"]
    assert_both_deliver_the_same_keys(pair)


def old_and_new(pair, request):
    return pair.nodes if request.node.callspec.params["pair"] == "alice" else pair.nodes[::-1]


def test_unequal_detectors_keep_the_published_bound(pair, request):
    sides, source = simulated("two decoys", seed=31, detector_mismatch=0.005, dark_count_probability=1e-6)
    assert source.model.own_proof
    for node, records in zip(pair.nodes, sides, strict=True):
        node.client.submit_records("unequal", records, source=source)
    delivered(pair, "unequal")
    assert old_and_new(pair, request)[1].client.report("unequal")["estimation"]["proof"] == "published"
    assert_both_deliver_the_same_keys(pair)


def test_a_passive_block_fails_before_any_disclosure(pair, request):
    """The old node's user can only describe the receiver as an active one."""
    (old, new), (sides, source) = old_and_new(pair, request), passive_link("bb84")
    records = dict(zip(pair.nodes, sides, strict=True))
    with pytest.raises(InputError, match=r"too old to know the source's receiver.*upgrade"):
        old.client.submit_records("passive", records[old], source=source)
    old.client.submit_records("passive", records[old], source=simulated("bb84")[1])
    new.client.submit_records("passive", records[new], source=source)
    for node in pair.nodes:
        status = node.client.wait("passive", timeout=200)
        assert (status["state"], status["leaked_bits"], status["announced_bits"]) == ("failed", 0, 0)
        assert "upgrade qrecon" in status["detail"]
    assert not (new.client.report("passive")["sifting"] or {}).get("paired")


def test_the_old_node_refuses_cross_clicks(pair, request, monkeypatch):
    client, crossed = old_and_new(pair, request)[0].client, passive_link("bbm92", pulses=50_000)[0][1]
    with pytest.raises(InputError, match="too old to know cross clicks; upgrade"):
        client.submit_records("crossed", crossed)
    # Another program may send the code without asking first.
    monkeypatch.setattr(client, "_require", lambda *_: None)
    with pytest.raises(InputError, match="has a code that means nothing"):
        client.submit_records("crossed", crossed)


def test_a_retry_is_charged_the_failed_attempt_too(pair):
    keys, terms = simulate_keys(12_001, 0.01, seed=3), Amplification(min_entropy_bits=11_900)
    pair.submit("inverted", (keys[0], 1 - keys[1].to_bits()), amplification=terms)
    failed = [node.client.wait("inverted", timeout=200) for node in pair.nodes]
    assert [status["state"] for status in failed] == ["failed", "failed"]
    for node, key in zip(pair.nodes, keys, strict=True):
        with pytest.raises(ConflictError):
            node.client.submit("unnamed", key, amplification=terms)
    pair.submit("mended", keys, amplification=terms, retry_of="inverted")
    earlier = delivered(pair, "mended")["leakage"]["earlier_attempts"]
    assert earlier >= max(status["leaked_bits"] for status in failed) > 0
    assert_both_deliver_the_same_keys(pair)


def test_a_stream_waits_for_an_upgrade_and_holds_up_no_key(pair, request):
    new = pair.bob if request.node.callspec.params["pair"] == "alice" else pair.alice
    with new.client.stream("waiting") as stream:
        stream.write(simulate_keys(5000, 0.02, seed=31)[0])
    pair.submit("beside", keys := simulate_keys(5000, 0.02, seed=30))
    pair.assert_reconciled("beside", keys)
    assert "runs an older release" in stream.status()["detail"]
