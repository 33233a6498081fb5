"""Refusals, warnings and retries, as the operator of a running link meets them."""

import numpy as np
import pytest

from harness.nodes import NodePair, eventually, run_cli
from qrecon import UnavailableError
from qrecon.formats.keys import write_key
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.bits import Key


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with NodePair(tmp_path_factory.mktemp("link")) as pair:
        yield pair.start()


def test_zeros_are_not_amplified_and_every_warning_is_in_the_report_the_log_and_the_status(pair, tmp_path):
    zeros = Key.from_bits(np.zeros(200_000))
    write_key(tmp_path / "zeros.txt", zeros)
    submit = ("submit", pair.bob.folder, tmp_path / "zeros.txt", "--id", "zeros", "--bit-order", "lsb")
    refusal = run_cli(*submit, "--model", "bb84-finite", "--sample-bits", 20_000, "--sample-qber", 0.02)
    assert refusal.returncode == 1 and "without amplification" in refusal.stderr
    assert any(event["event"] == "key refused" for event in pair.bob.events())
    said = run_cli(*submit).stderr
    pair.alice.client.submit("zeros", zeros)
    warnings = pair.assert_reconciled("zeros", (zeros, zeros))["warnings"]
    assert "--bit-order has no effect" in warnings[0] and "biased" in warnings[1]
    shown = " ".join(run_cli("status", pair.bob.folder).stdout.split())
    assert all(warning[:60] in shown and said.count(warning) == 1 for warning in warnings)
    eventually(lambda: any(event.get("warnings") == warnings for event in pair.bob.events()))


def test_an_inverted_block_is_saved_by_a_retry(pair, tmp_path):
    alice, bob = simulate_keys(200_000, 0.02, seed=1)
    pair.submit("inverted", (alice, Key.from_bits(1 - bob.to_bits())))
    leaked = pair.bob.client.wait("inverted")["leaked_bits"]
    pair.alice.client.wait("inverted")
    write_key(tmp_path / "alice.bin", alice)
    submit = ("submit", pair.alice.folder, tmp_path / "alice.bin", "--id", "mended", "--test-key")
    assert "--retry-of inverted" in run_cli(*submit).stderr
    assert run_cli(*submit, "--retry-of", "inverted").returncode == 0
    pair.bob.client.submit("mended", bob, retry_of="inverted")
    report = pair.assert_reconciled("mended", (alice, bob))
    assert (report["leakage"]["earlier_attempts"], report["test_key"]) == (leaked, True)


def test_a_link_for_demonstration_says_so_in_its_config(tmp_path):
    for flags, lines in (
        (["--delivery"], ["version = 2"]),
        (["--demonstration"], ["version = 2", "test_keys = true"]),
    ):
        run_cli("init", tmp_path / flags[0], *flags)
        config = (tmp_path / flags[0] / "alice/config.toml").read_text().splitlines()
        assert [line for line in config if line.startswith(("version", "test_keys"))] == lines


def test_a_node_whose_warm_up_fails_says_so_and_starts_no_key(tmp_path, monkeypatch):
    keys = simulate_keys(5000, 0.02, seed=2)
    with NodePair(tmp_path) as pair:
        pair.bob.start().client.submit("key", keys[1])
        pair.bob.stop()
        pair.alice.start().client.submit("key", keys[0])
        # Kernels cannot run as plain Python.
        monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
        bob = pair.bob.start().client
        eventually(lambda: not bob.status()["warming_up"])
        assert "the kernels failed to load" in bob.status()["warnings"][0]
        assert "the kernels failed to load" in bob.status("key")["detail"]
        with pytest.raises(UnavailableError, match="the kernels failed to load"):
            bob.submit("another", simulate_keys(5000, 0, seed=3)[0])
        pair.bob.stop()
        assert pair.alice.client.status("key")["leaked_bits"] == 0
        monkeypatch.delenv("NUMBA_DISABLE_JIT")
        pair.bob.start()
        pair.assert_reconciled("key", keys)
