"""A link on which only one node has been upgraded."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from harness.codes import quasi_cyclic
from harness.nodes import NodePair, running_from
from harness.released import checkout
from qrecon import Amplification, StateError
from qrecon.lab.simulation import simulate_keys
from qrecon_common.codes.library import SetLibrary

PACKAGES = """
import qrecon, qrecon_alice, qrecon_bob, qrecon_common
for package in (qrecon, qrecon_alice, qrecon_bob, qrecon_common):
    print(package.__file__)
"""


@pytest.fixture(scope="module")
def release():
    return checkout()


@pytest.fixture(scope="module", params=["alice", "bob"], ids=["old alice", "old bob"])
def old(request):
    return request.param


@pytest.fixture(scope="module")
def pair(old, release, tmp_path_factory):
    root, settings = tmp_path_factory.mktemp("mixed"), {"auth": {"refill_keys": 4}}
    with NodePair(root, pool_keys=4, older=(old, release), settings=settings) as pair:
        yield pair.start()


def test_the_old_node_runs_none_of_todays_code(release):
    printed = subprocess.check_output([sys.executable, "-c", PACKAGES], text=True, **running_from(release))
    assert [Path(line).is_relative_to(release) for line in printed.splitlines()] == 4 * [True]


def test_a_plain_key(pair):
    keys = simulate_keys(300_003, 0.03, seed=1)
    pair.submit("plain", keys)
    assert len(pair.assert_reconciled("plain", keys)["frames"]) > 1


def test_a_stream_waits_for_an_upgrade_and_holds_up_no_key(pair, old):
    keys, new = simulate_keys(5000, 0.02, seed=30), pair.bob if old == "alice" else pair.alice
    with new.client.stream("waiting") as stream:
        stream.write(simulate_keys(5000, 0.02, seed=31)[0])
    pair.submit("beside", keys)
    pair.assert_reconciled("beside", keys)
    assert "runs an older release" in stream.status()["detail"]
    assert not [event for event in new.events() if "broke the protocol" in str(event)]
    stream.cancel()


def test_a_key_under_the_papers_scheme(pair):
    keys = simulate_keys(130_700, 0.015, seed=2)
    pair.submit("paper", keys, scheme="paper", matrices=1)
    assert pair.assert_reconciled("paper", keys)["scheme"] == "paper"


def test_amplified_keys_outlast_the_first_pool(pair):
    terms = Amplification(model="bb84-finite", sample_bits=20_000, sample_qber=0.02)
    for number in range(4):
        pair.submit(str(number), simulate_keys(20_000, 0.02, seed=10 + number), amplification=terms)
        alice, bob = (node.client.fetch(str(number), timeout=200) for node in pair.nodes)
        assert alice.packed == bob.packed
        assert alice.bits == bob.bits == bob.report["amplification"]["secret_bits"] > 0
        assert alice.report["leakage"] == bob.report["leakage"]
    assert [node.client.status()["pool_keys"] for node in pair.nodes] == [4, 4]


def test_a_sample_far_cleaner_than_the_key_stops_it_on_both_sides(pair, old):
    terms = Amplification(model="bb84-finite", sample_bits=20_000, sample_qber=0.002)
    pair.submit("clean", simulate_keys(20_000, 0.02, seed=19), amplification=terms)
    assert [node.client.wait("clean", timeout=200)["state"] for node in pair.nodes] == ["failed", "failed"]
    report = (pair.bob if old == "alice" else pair.alice).client.report("clean")
    assert "far below the key's own" in report["reason"]
    assert report["leakage"]["error_count"] > 0


def test_a_hopeless_key_ends_on_both_sides(pair):
    pair.submit("noise", simulate_keys(100_000, 0.5, seed=20))
    for node in pair.nodes:
        with pytest.raises(StateError, match="not released"):
            node.client.fetch("noise", timeout=200)
    assert len({node.client.report("noise")["leaked_bits"] for node in pair.nodes}) == 1


def test_a_key_that_needs_more_discloses_nothing_and_names_the_side_to_upgrade(pair, old):
    for node, key in zip(pair.nodes, simulate_keys(20_000, 0.02, seed=21), strict=True):
        node.client.submit("newer", key, test_key=node.folder.name != old)
    new = pair.bob if old == "alice" else pair.alice
    with pytest.raises(StateError, match=f"upgrade qrecon on {old.title()}'s node"):
        new.client.fetch("newer", timeout=200)
    for node in pair.nodes:
        status = node.client.wait("newer", timeout=200)
        assert (status["state"], status["leaked_bits"]) == ("failed", 0)
        assert "under attack" not in status["detail"]


def test_records_name_the_side_to_upgrade(pair, old):
    new, older = (pair.bob, pair.alice) if old == "alice" else (pair.alice, pair.bob)
    bases, bits = np.random.default_rng(22).integers(2, size=(2, 2000))
    older.client.submit("records", simulate_keys(2000, 0, seed=22)[0])
    new.client.submit_records("records", {"basis": bases, "bit": bits})
    with pytest.raises(StateError, match=f"upgrade qrecon on {old.title()}'s node"):
        new.client.fetch("records", timeout=200)
    assert new.client.status("records")["leaked_bits"] == 0


def test_a_set_too_large_for_the_old_node_discloses_nothing(pair, old):
    matrices = quasi_cyclic(10, [3] * 40, 2**13)
    for node, key in zip(pair.nodes, simulate_keys(matrices.columns, 0.01, seed=27), strict=True):
        SetLibrary(node.folder / "matrices").add(matrices)
        node.client.submit("large", key, matrix_set=None if node.folder.name == old else matrices.id)
    for node in pair.nodes:
        status = node.client.wait("large", timeout=200)
        assert (status["state"], status["leaked_bits"]) == ("failed", 0)
        assert "unknown to one node" in status["detail"]


def reconciled_under(pair, old, key_id, seed, profile=None):
    """Only the new node is told the profile."""
    keys = simulate_keys(20_000, 0.02, seed=seed)
    for node, key in zip(pair.nodes, keys, strict=True):
        node.client.submit(key_id, key, profile=None if node.folder.name == old else profile)
    return pair.assert_reconciled(key_id, keys)["profile"]


def test_auto_falls_back(pair, old):
    assert reconciled_under(pair, old, "auto", 23, "auto") == ("efficient" if old == "alice" else "balanced")


def test_lean_by_name_names_the_side_to_upgrade(pair, old):
    for node, key in zip(pair.nodes, simulate_keys(20_000, 0.02, seed=24), strict=True):
        node.client.submit("lean", key, profile=None if node.folder.name == old else "lean")
    new = pair.bob if old == "alice" else pair.alice
    with pytest.raises(StateError, match=f"upgrade qrecon on {old.title()}'s node"):
        new.client.fetch("lean", timeout=200)
    assert new.client.status("lean")["leaked_bits"] == 0


def test_an_old_config_keeps_its_profile_and_a_configs_lean_falls_back(pair, old):
    assert reconciled_under(pair, old, "kept", 25) == "balanced"
    if old == "alice":
        pair.bob.stop()
        text = (path := pair.bob.folder / "config.toml").read_text().replace("version = 1", "version = 2")
        path.write_text(text.replace('profile = "balanced"', 'profile = "lean"'))
        pair.bob.start()
        assert reconciled_under(pair, old, "configured", 26) == "efficient"
