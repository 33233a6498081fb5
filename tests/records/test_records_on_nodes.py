"""Records through real nodes and the command line."""

import json
import ssl
import urllib.request
from pathlib import Path

import numpy as np
import pytest

import qrecon
from harness.nodes import NodePair, run_cli
from qrecon.quantum import Fibre, default_source, pulses_for, simulate_block


def test_real_entangled_pairs():
    folder = Path(__file__).parents[3] / "shared/records/kwiat-bbm92"
    if not folder.exists():
        pytest.skip("the real records are not at hand")
    source = qrecon.Source(protocol="bbm92", detector_mismatch=0)
    with pytest.raises(qrecon.StateError, match="detectors are uneven"):
        qrecon.distill(folder / "alice.csv", folder / "bob.csv", source=source)
    source = qrecon.Source(protocol="bbm92", detector_mismatch=0, assume=["biased-source"])
    result = qrecon.distill(folder / "alice.csv", folder / "bob.csv", source=source)
    counts = [(each["detections"], each["errors"]) for each in result.report["sifting"]["counts"]]
    assert counts == [(7365, 375), (1723, 19)]
    assert result.alice.size > 0
    assert np.array_equal(result.alice, result.bob)
    assert "biased-source" in result.report["assumptions"]


def test_a_bare_eavesdropper_ends_the_demo_with_no_key():
    finished = run_cli("demo", "--km", 50, "--detections", 50_000, "--seed", 1, "--eavesdropper", "--json")
    report = json.loads(finished.stdout)
    assert report["estimation"]["min_entropy_bits"] == 0
    assert "error" in report["estimation"]["limited_by"]


def etsi(node, route):
    config, tls = node.config, node.folder / "tls"
    context = ssl.create_default_context(cafile=tls / "ca.pem")
    context.load_cert_chain(tls / "app.pem", tls / "app.key")
    port, remote = config.delivery.listen.rpartition(":")[2], config.delivery.remote_applications[0]
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    )
    with opener.open(f"https://localhost:{port}/api/v1/keys/{remote}/{route}", timeout=20) as answer:
        return json.load(answer)["keys"][0]


def test_a_50_km_link_with_its_source_in_the_config_delivers_over_etsi(tmp_path):
    fibre, run = Fibre(km=50), tmp_path / "run"
    source = default_source(fibre)
    settings = {"delivery": {"enabled": True}, "auth": {"refill_keys": 0}}
    pair = NodePair(tmp_path / "link", pool_keys=8, settings=settings)
    for node in pair.nodes:
        (node.folder / "source.toml").write_text(source.to_toml())
        path = node.folder / "config.toml"
        text = path.read_text().replace("version = 1", "version = 2").replace("[records]\n", "")
        path.write_text(text.replace('\nsource = ""', "") + '\n[records]\nsource = "source.toml"\n')
    block = simulate_block(fibre, source, pulses=pulses_for(fibre, source, 300_000), seed=1)
    (inbox := run / "in").mkdir(parents=True)
    his = np.concatenate([np.c_[each.index, each.codes >> 1 & 1, each.codes & 1] for each in block.bob()])
    with (inbox / "block").open("wb") as file:
        np.savez(file, index=his[:, 0], basis=his[:, 1], bit=his[:, 2])
    codes, index = (
        np.concatenate([getattr(each, name) for each in block.alice()]) for name in ("codes", "index")
    )
    np.savez(run / "hers.npz", index=index, basis=codes >> 1 & 1, bit=codes & 1, intensity=codes >> 2 & 3)
    with pair:
        pair.start()
        finished = run_cli("submit", pair.alice.folder, run / "hers.npz", "--id", "block", "--records")
        assert finished.returncode == 0, finished.stderr
        finished = run_cli("folder", pair.bob.folder, inbox, run / "out", "--records", "--once")
        assert finished.returncode == 0, finished.stderr
        report = json.loads((run / "out/block.json").read_text())
        assert report["estimation"]["model"] == "decoy-bb84"
        issued = etsi(pair.alice, "enc_keys")
        assert etsi(pair.bob, f"dec_keys?key_ID={issued['key_ID']}") == issued
