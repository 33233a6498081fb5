"""Blocks of time tags through two real nodes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qrecon import Source
from qrecon.quantum.tags import TagLink
from qrecon_common.base.errors import ConflictError, InputError, LimitError
from qrecon_common.base.tags import SECOND, Tags

PAIRS = TagLink(pair_hz=1e5, seconds=1.2, seed=1)
PULSES = replace(PAIRS, kind="pulses", pulse_hz=1e6)
REAL_RUNS = Path(__file__).parents[3] / "shared" / "tags" / "beacon"


def tables(link):
    hers, his = zip(*link.batches(), strict=True)
    if link.kind == "pairs":
        return link.table(Tags.joined(hers)), link.table(Tags.joined(his))
    codes = np.concatenate([each.codes for each in hers])
    return {"bit": codes & 1, "basis": codes >> 1 & 1, "intensity": codes >> 2}, link.table(Tags.joined(his))


def run(pair, key_id, sides, tagger, **options):
    """Both reports. If a key is released, it must be the same on both sides."""
    if isinstance(sides[0], dict) and "bit" in sides[0]:
        pair.alice.client.submit_records(key_id, sides[0], **options)
    else:
        pair.alice.client.submit_tags(key_id, sides[0], tagger, **options)
    pair.bob.client.submit_tags(key_id, sides[1], tagger, **options)
    states = {node.client.wait(key_id, timeout=200)["state"] for node in pair.nodes}
    if states != {"failed"}:
        assert len({node.client.fetch(key_id).packed for node in pair.nodes}) == 1
    return [node.client.report(key_id) for node in pair.nodes]


def secret_source(link, **settings):
    return link.source(simulated=False, **settings)


@pytest.mark.parametrize(
    "link", [replace(PAIRS, pair_hz=6e5, beacon_hz=2000), replace(PULSES, pulse_hz=5e6, seconds=2)]
)
def test_tags_give_a_secret(pair, link):
    hers, his = run(pair, f"secret {link.kind}", tables(link), link.tagger(), source=secret_source(link))
    assert (his["reason"], his["warnings"], hers["warnings"], his["test_key"]) == ("", [], [], False)
    assert his["amplification"]["secret_bits"] > 1000
    assert "equal-timing" in his["assumptions"]
    pairing = his["pairing"]
    assert {**hers["pairing"], "published_tags": 0} == {**pairing, "published_tags": 0}
    assert pairing["offset_seconds"] == pytest.approx(link.offset_seconds, abs=2e-9)
    assert pairing["drift_ppm"] == pytest.approx(link.drift_ppm, abs=0.01)
    jitter = link.jitter_seconds * (2**0.5 if link.kind == "pairs" else 1)
    assert pairing["peak_width_seconds"] == pytest.approx(jitter, rel=0.15)
    assert pairing["coincidences"] == his["sifting"]["paired"] > 100 * pairing["accidentals"]


@pytest.mark.parametrize(
    ("kind", "late", "offset", "drift"),
    [(PAIRS, 0.5, 0, 250), (PAIRS, -0.5, 0, -250), (PAIRS, 0, -0.5, 250), (PULSES, -0.5, 0.5, -250)],
)
def test_the_clock_is_found_at_the_limits_with_no_hint(pair, kind, late, offset, drift, request):
    name = request.node.name
    link = replace(
        kind, seconds=1.6, late_seconds=late, offset_seconds=offset, drift_ppm=drift, seed=sum(name.encode())
    )
    _, report = run(pair, name, tables(link), link.tagger())
    assert report["verified_bits"] > 1000 and report["qber_measured"] < 0.02
    assert report["pairing"]["drift_ppm"] == pytest.approx(drift, abs=0.02)
    assert report["amplification"] is None


def test_unrelated_recordings_disclose_only_their_openings_and_a_retry_pays_for_those(pair):
    link = replace(PAIRS, pair_hz=3e4, seed=20)
    sides, other = tables(link), tables(replace(link, seed=21))
    for report in run(pair, "unrelated", (sides[0], other[1]), link.tagger()):
        assert "seem unrelated" in report["reason"] and report["leaked_bits"] == 0
    settings = link.tagger() | {
        "window_seconds": 2e-9,
        "delay_seconds": {"V": 1e-9},
        "channels": {"H": 3, "V": 4, "D": 1, "A": 2},
    }
    with pytest.raises(ConflictError, match="retry_of='unrelated'"):
        pair.alice.client.submit_tags("again", sides[0], settings)
    _, report = run(pair, "mended", sides, link.tagger(), retry_of="unrelated")
    openings = [np.sum(side["time_ps"] < side["time_ps"][0] + SECOND // 4) for side in (sides[0], other[1])]
    assert report["leakage"]["earlier_attempts"] == pytest.approx(sum(openings), abs=2)
    with pytest.raises(ConflictError, match="cannot serve again"):
        pair.bob.client.submit_tags("once more", sides[1], settings)


@pytest.mark.parametrize("delay", [60e-12, 5e-9])
def test_a_wrong_delay_gives_no_secret(pair, delay):
    link = replace(PAIRS, pair_hz=6e5, unstated_delay_seconds=(0, delay, 0, 0), seed=round(delay * SECOND))
    hers, his = run(pair, f"delay {delay}", tables(link), link.tagger(), source=secret_source(link))
    assert "state it in delay_seconds" in his["reason"] and "failed a check of their timing" in hers["reason"]
    assert not his["verified_bits"]


def test_a_beacon_must_be_stated_and_be_there(pair):
    link = replace(PAIRS, pair_hz=2e4, beacon_hz=5000, beacon_probability=0.9, seed=30)
    sides, stated = tables(link), link.tagger()
    assert "ambiguous" in run(pair, "comb", sides, stated | {"beacon_hz": None})[1]["reason"]
    assert "no beacon" in run(pair, "rate", sides, stated | {"beacon_hz": 4099}, retry_of="comb")[1]["reason"]
    assert run(pair, "skipped", sides, stated, retry_of="rate")[1]["qber_measured"] < 0.02


def test_settings_that_could_give_no_true_secret_are_refused_at_once(pair):
    link = replace(PAIRS, pair_hz=1e4, seed=40)
    tags, tagger = tables(link)[0], link.tagger()
    for settings, source, cause in [
        (tagger, secret_source(link, assume=["no-detector-memory"]), "add 'equal-timing' to assume"),
        (tagger | {"delay_seconds": None}, secret_source(link), "needs delay_seconds"),
        (tagger, Source(protocol="bbm92", detector_mismatch=0), "passive receiver"),
        (tagger, secret_source(link, hold_off_rounds=5), "must cover"),
        (tagger, secret_source(PULSES), "Alice is a transmitter"),
        (tagger | {"opening_seconds": 2}, None, "no longer than opening_seconds"),
    ]:
        with pytest.raises(InputError, match=cause):
            pair.alice.client.submit_tags("refused", tags, settings, source=source)
    with pytest.raises(LimitError, match="qrecon stream"):
        pair.alice.client.submit_tags("refused", tags | {"time_ps": tags["time_ps"] * 10**4}, tagger)
    pair.alice.client.submit_tags("unlike", tags, tagger)
    pair.bob.client.submit_tags("unlike", tables(link)[1], tagger | {"window_seconds": 5e-9})
    assert "do not go together" in pair.bob.client.wait("unlike", timeout=100)["detail"]


@pytest.mark.skipif(
    not REAL_RUNS.exists(), reason="the recordings have no licence, so they are not in the repository"
)
@pytest.mark.parametrize(
    ("name", "hz", "drift"),
    [("100_HZ", 100, -165.2976), ("1_kHZ", 1000, -165.2478), ("5_kHZ", 5000, -165.259)],
)
def test_real_recordings(pair, name, hz, drift):
    tagger = {"channels": {"H": 1, "V": 2, "D": 3, "A": 4}, "window_seconds": 10e-9, "beacon_hz": hz}
    _, report = run(
        pair, name, [REAL_RUNS / f"20190416_{name}_beaconTest{side}" for side in ("Alice", "Bob")], tagger
    )
    assert report["verified_bits"] >= 1400 and report["qber_measured"] < 0.12
    assert report["pairing"]["drift_ppm"] == pytest.approx(drift, abs=0.05)
