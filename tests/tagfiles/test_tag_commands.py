"""Time tags through the commands, the Python interface and the status page."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from typer.testing import CliRunner

import qrecon
from harness.nodes import NodePair, eventually
from qrecon.cli import app
from qrecon.formats.tags import as_tagger, read_tagger
from qrecon.formats.tags.sides import holds_vendors_tags
from qrecon.lab.throwaway import free_ports
from qrecon.quantum.tag_files import LinkFiles, write_link
from qrecon.quantum.tags import TagLink
from qrecon_common.base.errors import InputError
from qrecon_common.base.tags import SECOND, Tags
from qrecon_common.pairing import lock
from qrecon_common.pairing.beacon import find_beacon

PAIRS = TagLink(seconds=0.8, pair_hz=1e5, seed=1, beacon_hz=2000, late_seconds=0.1)
PULSES = TagLink(kind="pulses", seconds=0.3, pulse_hz=1e6, opening_seconds=0.05, seed=2)
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def written(link, factory):
    write_link(link, files := LinkFiles.of(link, factory.mktemp(link.kind)))
    return files


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    return written(PAIRS, tmp_path_factory)


@pytest.fixture(scope="module")
def pulses(tmp_path_factory):
    return written(PULSES, tmp_path_factory)


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def tables(link):
    return [link.table(Tags.joined(parts)) for parts in zip(*link.batches(), strict=True)]


def test_two_files_give_the_clock_the_beacon_and_settings_that_make_a_key(tmp_path):
    link = replace(PAIRS, jitter_seconds=1e-9)
    alice, bob = tables(link)
    # Bob's cables are in another order.
    bob["channel"] = np.array([0, 7, 5, 8, 6])[bob["channel"]]
    for name, table in ("a.npz", alice), ("b.npz", bob):
        np.savez(tmp_path / name, **table)
    files, hers, his = [tmp_path / "a.npz", tmp_path / "b.npz"], tmp_path / "t.toml", tmp_path / "t-bob.toml"
    found = json.loads(run("tags", *files, "--json", "--write", hers))["pairing"]
    assert found["drift_ppm"] == pytest.approx(link.drift_ppm, abs=0.01)
    assert found["offset_seconds"] == pytest.approx(link.offset_seconds, abs=1e-8)
    assert found["settings"]["beacon_hz"] == 2000 and found["qber"] < 0.03
    for side in "alice", "bob":
        assert list(found[side]["delay_seconds"].values()) == pytest.approx(link.delay_seconds, abs=3e-10)
    assert read_tagger(his).channels == {"H": 7, "V": 5, "D": 8, "A": 6}
    assert not read_tagger(hers).timing.delays_stated and "never becomes key" in hers.read_text()
    result = qrecon.distill(*files, tags=hers, bob_tags=his)
    assert np.array_equal(result.alice, result.bob) and result.report["qber_measured"] < 0.03
    assert result.report["amplification"] is None


def test_delays_far_wider_than_the_peak_are_found_and_drawn(pairs, tmp_path):
    pytest.importorskip("matplotlib")
    shown = run("tags", pairs.bob, pairs.alice, "--plot", tmp_path / "peak.svg")
    assert "channels = { H = 1, V = 2, D = 3, A = 4 }" in shown and "At Bob's: channels" not in shown
    assert "A = 2.5" in shown or "A = 2.4" in shown
    assert "once the clocks agree" in (tmp_path / "peak.svg").read_text(encoding="utf-8")


def test_unrelated_files_get_a_plain_message(pairs, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_MOST_POINTS", 1 << 20)
    np.savez(other := tmp_path / "other.npz", **tables(replace(PAIRS, seed=3))[1])
    with pytest.raises(InputError, match="no coincidence peak"):
        run("tags", pairs.alice, other, "--write", tmp_path / "tagger.toml")
    assert not (tmp_path / "tagger.toml").exists()


@pytest.mark.parametrize("phase", [0.1, 0.45, 0.8])
def test_a_slow_beacon_is_predicted_at_any_phase(phase):
    period = SECOND / 100
    flashes = np.rint((np.arange(100) + phase) * period * (1 + 200e-6)).astype(np.int64)
    times = np.sort(np.concatenate([[0], flashes, flashes + 1000, flashes - 1000]))
    predicted = find_beacon(times, period).line.inverse().forward(flashes)
    assert np.abs(predicted - np.rint(predicted / period) * period).max() < 1000


@pytest.mark.parametrize("argument", ["tags", "bob_tags"])
def test_a_transmitters_records_pair_with_bobs_tags(pulses, argument):
    result = qrecon.distill(pulses.alice, pulses.bob, **{argument: PULSES.tagger()})
    assert np.array_equal(result.alice, result.bob) and result.report["qber_measured"] < 0.03
    assert result.report["pairing"]["drift_ppm"] == pytest.approx(PULSES.drift_ppm, abs=0.05)


def test_options_that_do_not_fit_are_refused_before_any_node_starts(pairs, pulses, tmp_path):
    (wide := tmp_path / "wide.toml").write_text(
        as_tagger(PAIRS.tagger() | {"window_seconds": 1e-7}).to_toml()
    )
    np.savez(table := tmp_path / "table.npz", **tables(PAIRS)[0])
    both, sent, tags = pairs[:2], pulses[:2], ["--tags", pairs.tagger]
    for arguments, message in [
        (both, "holds time tags; give --tags"),
        ([table, table], "If these are time tags, give --tags"),
        ([*both, "--bob-tags", pairs.tagger], "is for Bob's alone; add --tags"),
        ([*both, "--bob-tags", pairs.tagger, "--source", pairs.source], "both sides give time tags"),
        ([*both, *tags, "--source", pulses.source], "she gives records"),
        ([*both, *tags, "--bob-tags", wide], "differ in how tags become rounds"),
        ([*both, *tags, "--columns", "bit=1"], "are for records"),
        ([*both, *tags, "--bob-columns", "bit=1"], "are for records"),
        ([pairs.bob, pairs.bob, *tags], "same channels of one file"),
        ([*sent, *tags], "state pulse_hz"),
        ([*sent, *tags, "--source", pairs.source], "holds records"),
        ([*sent, *tags, "--bob-tags", pulses.tagger], "leave out --tags"),
    ]:
        with pytest.raises(InputError, match=message):
            run("distill", *arguments, "--out", tmp_path / "result")
    with pytest.raises(InputError, match="holds time tags; give tags and"):
        qrecon.distill(*both)


@pytest.mark.parametrize("ones", [0, 0.001, 0.5, 0.999, 1])
def test_no_key_passes_for_tags(ones, tmp_path):
    bits = (np.random.default_rng(1).random(1 << 16) < ones).astype(np.uint8)
    for content in bits, np.packbits(bits), bits.astype("<i8"), bits.astype("<u2"):
        content.tofile(tmp_path / "key")
        assert not holds_vendors_tags(tmp_path / "key")


@pytest.fixture(scope="module")
def nodes(pairs, tmp_path_factory):
    """One block, which Alice submits and Bob's folder takes."""
    root = tmp_path_factory.mktemp("nodes")
    (root / "in").mkdir()
    shutil.copy(pairs.bob, root / "in/one")
    with NodePair(root, ports=free_ports(10)) as nodes:
        nodes.start()
        options = ["--tags", pairs.tagger, "--test-key"]
        assert "tags, waiting" in run("submit", nodes.alice.folder, pairs.alice, "--id", "one", *options)
        run("folder", nodes.bob.folder, root / "in", root / "out", "--once", "--settle", "0", *options)
        nodes.out = root / "out"
        yield nodes


def test_submit_and_folder_give_one_key_and_fetch_sums_up_the_pairing(nodes, tmp_path):
    shown = run("fetch", nodes.alice.folder, "--id", "one", "--wait", "--out", tmp_path / "key.bin")
    assert (tmp_path / "key.bin").read_bytes() == (nodes.out / "one.key").read_bytes() != b""
    found = nodes.bob.client.report("one")["pairing"]
    assert f"{found['drift_ppm']:.3f}" in shown and f"{found['coincidences']:,}" in shown


def test_submit_refuses_options_that_do_not_fit(nodes, pairs, pulses):
    for options, message in [
        ([], "holds time tags"),
        (["--records"], "holds time tags"),
        (["--tags", pairs.tagger, "--records"], "give one of them"),
        (["--tags", pairs.tagger, "--format", "a1"], "--format is not for time tags"),
        (["--tags", pairs.tagger, "--source", pulses.source], "use --records here"),
    ]:
        with pytest.raises(InputError, match=message):
            run("submit", nodes.alice.folder, pairs.alice, "--id", "two", *options)


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_page_plots_the_peak_and_the_clock(nodes):
    report = nodes.bob.client.report("one")
    with sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE).new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        expect.set_options(timeout=60_000)
        page.goto(f"http://{nodes.bob.config.page.listen}/#block=one")
        expect(page.locator("#pairing canvas")).to_have_count(2)
        expect(page.locator("#block")).to_contain_text(f"drift {report['pairing']['drift_ppm']:.3f} ppm")
        unpaired = report["sifting"]["detections"] - report["pairing"]["coincidences"]
        expect(page.locator(".step", has_text="Pairing")).to_contain_text(f"{unpaired:,}")
        # The middle of the first plot is the top of the peak.
        page.locator("#pairing .u-over").first.hover()
        counts = report["pairing"]["peak_counts"]
        middle = "|".join(f"{count:,}" for count in counts[len(counts) // 2 - 1 :][:2])
        expect(page.locator("#pairing .u-value").nth(1)).to_have_text(re.compile(f"^({middle})$"))
        page.set_viewport_size({"width": 380, "height": 800})
        eventually(lambda: page.evaluate("block.scrollWidth <= block.clientWidth"), 20)
        assert not faults


def test_a_real_run_needs_no_settings(tmp_path):
    if not (folder := Path(__file__).parents[3] / "shared/tags/beacon").is_dir():
        pytest.skip("the real recordings are not beside this checkout")
    files = sorted(folder.glob("*5_kHZ*"))
    assert "beacon_hz = 5000\n" in run("tags", *files, "--write", tmp_path / "tagger.toml")
    result = qrecon.distill(*files, tags=tmp_path / "tagger.toml", qber_threshold=0.15)
    assert np.array_equal(result.alice, result.bob) and result.alice.size >= 1400
    assert result.report["pairing"]["drift_ppm"] == pytest.approx(-165.259, abs=0.05)
