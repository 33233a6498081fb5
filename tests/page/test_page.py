"""The status page of real nodes, over HTTP and in Chromium, and the same figures elsewhere."""

import base64
import csv
import io
import json
import re
import shutil
import socket
import time
from dataclasses import replace
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest
from playwright.sync_api import expect, sync_playwright
from typer.testing import CliRunner

from harness.nodes import NodePair, eventually, run_cli
from harness.passive_links import passive_link
from qrecon.cli import app
from qrecon.cli.summary import print_summary
from qrecon.formats import ledgers
from qrecon.formats.records import write_records
from qrecon.lab.simulation import simulate_keys
from qrecon.lab.throwaway import free_ports
from qrecon.provision import init_link
from qrecon.quantum import Fibre, default_source, pulses_for, record_files, simulate_block
from qrecon_common.base.records import CROSS_CLICK
from qrecon_common.config.loading import load_config

MARKUP = "=<img src=x onerror=alert(1)>&#é"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def get(url, **headers):
    with build_opener(ProxyHandler({})).open(Request(url, headers=headers), timeout=60) as response:
        return response.read().decode()


def page_of(node):
    return f"http://{node.config.page.listen}/"


def view(node, path):
    return json.loads(get(f"{page_of(node)}api/{path}"))


def metrics(node):
    lines = get(f"http://{node.config.metrics.listen}/metrics").splitlines()
    return {line.split()[0]: float(line.split()[1]) for line in lines if line.startswith("qrecon_")}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two blocks that gave key, then one under attack."""
    options = {"ports": free_ports(10), "delivery": True, "settings": {"delivery": {"test_keys": True}}}
    with NodePair(tmp_path_factory.mktemp("page"), **options) as pair:
        pair.start()
        pair.first_metrics, pair.verdicts = metrics(pair.bob), [view(pair.bob, "status")["verdict"]]
        for seed, (key_id, attack) in enumerate([("one", None), (MARKUP, None), ("eve", "intercept-resend")]):
            # The plotted rate needs two blocks that end a second or more apart.
            time.sleep(1.1 * (seed == 1))
            fibre = Fibre(km=10, eavesdropper=attack)
            source = replace(default_source(fibre), assume=["random-double-clicks"])
            block = simulate_block(fibre, source, pulses=pulses_for(fibre, source, 4e5), seed=seed)
            for node, records in zip(pair.nodes, record_files(block), strict=True):
                node.client.submit_records(key_id, records, source=block.source, test_key=True)
            for node in pair.nodes:
                node.client.wait(key_id)
            pair.verdicts.append(view(pair.bob, "status")["verdict"])
        yield pair


def test_what_only_bob_knows_of_a_frame_is_not_served(pair):
    alices, bobs = (view(node, "block?id=one")["frames"] for node in pair.nodes)
    assert pair.bob.client.report("one")["frames"][0]["corrected_errors"] > 0
    assert bobs == alices != []


def test_the_verdict_follows_the_link(pair):
    assert [each["level"] for each in pair.verdicts] == ["waiting", "good", "good", "bad"]
    assert "test keys" in pair.verdicts[1]["reason"]
    assert pair.bob.client.report("eve")["reason"] in pair.verdicts[-1]["reason"]


@pytest.mark.parametrize("key_id", ["one", "eve"])
def test_a_blocks_account_adds_up(pair, key_id):
    report = pair.bob.client.report(key_id)
    first, *losses, last = view(pair.bob, f"block?id={key_id}")["steps"]
    assert first["left"] == report["sifting"]["detections"]
    assert last["left"] == (report["amplification"] or {}).get("secret_bits", 0)
    assert first["left"] - sum(each["lost"] for each in losses) == last["left"]
    lost = {each["name"]: each["lost"] for each in losses}
    if key_id == "one":
        assert lost["Error correction"] == report["leaked_bits"]
        assert lost.get("Rounding", 0) < 8


def test_the_download_the_ledger_and_the_metrics_agree_with_the_report(pair):
    report, text = pair.bob.client.report(MARKUP), get(f"{page_of(pair.bob)}ledger.csv")
    assert text == ledgers.to_csv(pair.bob.client.ledger())
    _, row, attacked = csv.DictReader(io.StringIO(text))
    assert list(row)[11:15] == ["submitted_at", "detail", "earlier_attempts", "ended_at"]
    assert row["key_id"] == f"'{MARKUP}"
    assert float(row["qber"]) == float(row["qber_basis_0"]) == report["qber_measured"]
    assert int(row["secret_bits"]) == report["amplification"]["secret_bits"] > 0
    assert (attacked["qber"], attacked["secret_bits"]) == ("", "0")
    assert 0.22 < float(attacked["qber_basis_1"]) < 0.29
    now = metrics(pair.bob)
    assert now["qrecon_efficiency"] == float(row["efficiency"]) == report["efficiency"]
    assert now["qrecon_stock_keys"] == int(row["stock_keys"]) > 0
    assert (
        now['qrecon_certificate_expiry_timestamp_seconds{certificate="node"}']
        > (now["qrecon_last_key_timestamp_seconds"])
    )
    assert not {"qrecon_qber", "qrecon_efficiency", "qrecon_last_key_secret_bits"} & set(pair.first_metrics)
    assert pair.alice.client.status(MARKUP)["qber_basis_0"] == report["qber_measured"]


@pytest.mark.parametrize(
    ("path", "host", "code"),
    [
        *(("api/status", host, 403) for host in ("example.org", "localhost.example.org", "", "[::2]:80")),
        ("", "example.org:80", 403),
        ("../config.toml", "localhost", 404),
        ("api/block?id=absent", "localhost:9", 404),
        ("api/blocks?before=-1", "[::1]:9", 400),
        ("api/history?span=year", "127.0.0.1", 400),
    ],
)
def test_bad_requests_are_refused(pair, path, host, code):
    with pytest.raises(HTTPError) as refusal:
        get(page_of(pair.bob) + path, Host=host)
    assert refusal.value.code == code


def test_status_shows_the_figures_after_its_earlier_columns(pair):
    shown, key = run_cli("status", pair.bob.folder).stdout, pair.bob.client.status("one")
    assert "Assumed (random-double-clicks)" in shown
    assert f"Status page: {page_of(pair.bob)}" in shown
    assert re.search(r"syndromes +leaked +note +QBER +f +secret +seconds +ended", shown)
    assert re.search(rf"{key['qber']:.2%} +{key['efficiency']:.3f} +{key['secret_bits']:,}", shown)


def test_plot_draws_from_a_node_and_from_its_export(pair, tmp_path):
    (export := tmp_path / "bob.csv").write_text(get(f"{page_of(pair.bob)}ledger.csv"), encoding="utf-8")
    for source, name, start in ((pair.bob.folder, "a.svg", b"<?xml"), (export, "b.pdf", b"%PDF")):
        result = CliRunner().invoke(app, ["plot", str(source), "--out", str(tmp_path / name)])
        assert result.exit_code == 0, result.exception
        assert (tmp_path / name).read_bytes().startswith(start)
    for title in ("basis 1", "Secret bits a second", "Efficiency f", "keys left", "Keys in stock"):
        assert title in (tmp_path / "a.svg").read_text()


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_in_a_browser(pair):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE).new_page()
        faults, asked = [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda request: asked.append(request.url))
        expect.set_options(timeout=60_000)
        page.goto(page_of(pair.bob))
        expect(page.locator("#verdict h2")).not_to_be_empty()
        expect(page.locator("figure:not(.empty) canvas")).to_have_count(5)
        expect(page.locator("#assumed")).to_contain_text("random-double-clicks")
        page.get_by_role("link", name=MARKUP).click()
        expect(page.locator("#block")).to_contain_text("Assumed (random-double-clicks)")
        expect(page.locator("#block-name")).to_have_text(MARKUP)
        frame = pair.bob.client.report(MARKUP)["frames"][0]
        for text in (frame["matrix_set_id"], frame["verification_tag"], "Multi-photon pulses"):
            expect(page.locator("#block")).to_contain_text(text)
        expect(page.locator("#block")).not_to_contain_text(re.compile("own argument|imperfection"))
        assert page.locator("main img, dialog img").count() == 0
        page.get_by_role("button", name="Close").click()
        page.set_viewport_size({"width": 380, "height": 800})
        eventually(lambda: page.evaluate("document.documentElement.scrollWidth") <= 380, 20)
        assert not faults
        assert all(url.startswith(page_of(pair.bob)) for url in asked)


def test_history_survives_a_restart_and_a_taken_port_costs_only_the_page(pair):
    def history():
        return {name: column[:-1] for name, column in view(pair.bob, "history?span=1h")["columns"].items()}

    def gauges():
        return {
            name: value
            for name, value in metrics(pair.bob).items()
            if re.search("qber|last_key|effic|throughput", name)
        }

    before, shown = history(), gauges()
    assert max(filter(None, before["stock_keys"])) > 0
    for node in pair.nodes:
        node.stop()
    with socket.create_server(("127.0.0.1", int(pair.alice.config.page.listen.rpartition(":")[2]))):
        pair.start()
        assert any("the status page is off" in each for each in pair.alice.client.status()["warnings"])
    assert history() == {name: pytest.approx(column) for name, column in before.items()}
    assert gauges() == shown != {}
    pair.alice.stop()
    eventually(lambda: "Alice is not connected" in view(pair.bob, "status")["verdict"]["reason"])


def test_no_view_holds_key_bits(pair):
    keys = simulate_keys(4096, 0.02, seed=77)
    pair.alice.stop()
    pair.alice.start()
    pair.submit("plain", keys)
    pair.assert_reconciled("plain", keys)
    for node, key in zip(pair.nodes, keys, strict=True):
        shown = "".join(get(f"{page_of(node)}api/{path}") for path in ("status", "blocks", "block?id=plain"))
        start = key.packed[:12].tobytes()
        spellings = start.hex(), base64.b64encode(start).decode(), "".join(map(str, key.to_bits()[:64]))
        assert "plain" in shown and not any(each in shown for each in spellings)


@pytest.fixture(scope="module")
def passive(pair, tmp_path_factory):
    """Bob's report on a block from a passive receiver."""
    sides, source = passive_link("two decoys")
    for node, records, name in zip(pair.nodes, sides, ("alice.qrec", "bob.csv"), strict=True):
        write_records(
            path := tmp_path_factory.mktemp("passive") / name, [records], intensity=node is pair.alice
        )
        node.client.submit_records("passive", path, source=source, profile="fast")
    pair.bob.client.wait("passive", timeout=200)
    report = pair.bob.client.report("passive")
    assert report["sifting"]["cross_clicks"] == (sides[1].codes == CROSS_CLICK).sum() > 0
    assert len(report["estimation"]["costs"]) == 3
    return report


def test_a_passive_blocks_account_passes_through_its_good_rounds(pair, passive):
    steps = {each["name"]: each for each in view(pair.bob, "block?id=passive")["steps"]}
    assert steps["Cross clicks"]["lost"] == passive["sifting"]["cross_clicks"]
    assert steps["Sifting"]["left"] == passive["sifting"]["sifted"]
    assert steps["Passive receiver"]["left"] == int(passive["estimation"]["good_rounds"])
    assert steps["Phase errors"]["left"] == passive["estimation"]["min_entropy_bits"]


def test_the_summary_says_what_each_imperfection_cost(pair, passive, capsys):
    print_summary(passive)
    shown, found = " ".join(capsys.readouterr().out.split()), passive["estimation"]
    assert f"Cross clicks {passive['sifting']['cross_clicks']:,}" in shown
    assert f"Good rounds {int(found['good_rounds']):,} at least, with one photon at the passive" in shown
    for cost in found["costs"]:
        assert f"{cost['bits']:,} bits of min-entropy, for the {cost['name']}" in shown
    assert "own argument" in shown
    print_summary(pair.bob.client.report("one"))
    assert not re.search("own argument|Cross|Cost|Good", capsys.readouterr().out)


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_a_browser_shows_what_each_imperfection_cost(pair, passive):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE).new_page()
        expect.set_options(timeout=60_000)
        page.goto(f"{page_of(pair.bob)}#block=passive")
        block, found = page.locator("#block"), passive["estimation"]
        for cost in found["costs"]:
            expect(block.get_by_role("row", name=cost["name"])).to_contain_text(f"{cost['bits']:,}")
        crosses = block.locator(".step", has_text="Cross clicks")
        expect(crosses).to_contain_text(f"{passive['sifting']['cross_clicks']:,}")
        for text in ("receiver: passive", f"at least {int(found['good_rounds']):,}", "own argument"):
            expect(block).to_contain_text(text)


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_a_streams_lag_and_pause_are_shown(pair):
    name, bits = "<b>qkd", simulate_keys(12_345, 0.02, seed=78)[0]
    streams = [pair.alice.client.stream(name, min_entropy_per_bit=0.5), pair.bob.client.stream(name)]
    streams[1].write(bits)
    streams[1].flush()
    assert metrics(pair.bob)[f'qrecon_stream_lag{{stream="{name}"}}'] == 12_345
    assert metrics(pair.bob)[f'qrecon_stream_paused{{stream="{name}"}}'] == 0
    streams[0].write(bits)
    eventually(lambda: metrics(pair.bob)[f'qrecon_stream_paused{{stream="{name}"}}'])
    shown = CliRunner().invoke(app, ["status", str(pair.bob.folder)]).output
    assert f"Stream {name}: 12,345 bits written, lag 12,345 bits and " in shown
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE).new_page()
        expect.set_options(timeout=60_000)
        page.goto(page_of(pair.bob))
        expect(page.locator("#verdict.bad")).to_contain_text("different privacy amplification")
        expect(page.get_by_role("row", name=name)).to_contain_text(
            re.compile(r"12,345 bits, [\d.]+ s.*paused")
        )
    for stream in streams:
        stream.cancel()
    assert view(pair.bob, "status")["verdict"]["headline"] != "A stream is paused"


def test_links_eight_ports_apart_share_no_port(tmp_path):
    configs = [
        load_config(folder)
        for base in (20_000, 20_008)
        for folder in init_link(tmp_path / str(base), base_port=base, pool_keys=1)
    ]
    sections = "peer", "local", "metrics", "delivery", "page"
    assert len({getattr(config, name).listen for config in configs for name in sections}) == 20
