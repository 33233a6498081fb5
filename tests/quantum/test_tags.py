"""The simulator of time tags, measured against its own settings."""

import json
import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from harness.nodes import run_cli
from qrecon.cli import app
from qrecon.formats.records import read_records
from qrecon.formats.tags import read_tags
from qrecon.quantum.tag_receiver import clicks_among
from qrecon.quantum.tags import Restart, TagLink
from qrecon_common.base.errors import InputError
from qrecon_common.base.tags import SECOND, Tags
from qrecon_common.pairing.clocks import differences, phases
from qrecon_common.security.source import read_source

PAIRS = TagLink(seed=1, seconds=0.3, dead_seconds=0, dark_hz=0, wander_ppm=0)
PULSES = replace(PAIRS, kind="pulses")


def recorded(link):
    hers, his = zip(*link.batches(), strict=True)
    alice = Tags.joined(hers) if link.kind == "pairs" else np.concatenate([each.codes for each in hers])
    return alice, Tags.joined(his)


def about(count):
    return pytest.approx(count, abs=5 * math.sqrt(count))


def simulate(*words):
    result = CliRunner().invoke(app, ["simulate", *map(str, words)], catch_exceptions=False)
    return result.stdout


def test_pairs_have_the_stated_rates_errors_and_jitter():
    link = replace(PAIRS, splitter=0.7, misalignment=0.03, loss_db=10, drift_ppm=-165)
    alice, bob = recorded(link)
    assert (len(alice), len(bob)) == (about(75_000), about(7500))
    assert (np.sum(alice.detectors < 2), np.sum(bob.detectors < 2)) == (about(52_500), about(5250))
    expected = link.clock().forward(alice.times)
    rows, residuals = differences(expected, bob.times, 700)
    assert rows.size == about(3750) and residuals.std() == pytest.approx(100 * math.sqrt(2), rel=0.05)
    unequal = alice.detectors[rows] ^ bob.detectors[bob.times.searchsorted(expected[rows] + residuals)]
    assert np.bincount(unequal).tolist() == [about(3750 * each) for each in (0.5626, 0.0174, 0.21, 0.21)]


def test_pulses_hold_poisson_numbers_of_photons():
    link = replace(PULSES, loss_db=0, detector_efficiency=0.8, misalignment=0.1, seconds=0.15)
    (codes, bob), source = recorded(link), link.source()
    assert codes.size == source.pulses == 750_000
    assert np.bincount(codes >> 2).tolist() == [about(codes.size * each) for each in source.probabilities]
    assert np.sum(codes & 2 == 0) == about(codes.size * source.model.key_basis_probability)
    sets = np.zeros(codes.size, np.uint8)
    np.bitwise_or.at(
        sets, (link.clock().inverse().forward(bob.times) + 100_000) // 200_000, 1 << bob.detectors
    )
    for level, mean in enumerate(source.intensities[:2]):
        # A Poisson pulse in the state V makes the four detectors click independently.
        found, clicks = sets[codes == 4 * level + 1], 1 - np.exp(-0.4 * mean * np.array([0.1, 0.9, 0.5, 0.5]))
        assert np.sum(found & 1) == about(found.size * clicks[0])
        assert np.sum(found & 12 == 12) == about(found.size * clicks[2] * clicks[3])
        assert np.sum(found & 6 == 6) == about(found.size * clicks[1] * clicks[2])


def test_dead_time_is_each_detectors_own_and_holds_across_slices():
    link = replace(PAIRS, pair_hz=0, dark_hz=1e5, dead_seconds=2e-5, seconds=1)
    alice, _ = recorded(link)
    assert len(alice) == about(4e5 / 3) and 0 <= np.diff(alice.times).min() < 10_000
    assert all(np.diff(alice.times[alice.detectors == each]).min() >= 2e7 for each in range(4))
    assert link.source().dark_count_probability >= 1e5 * link.window_seconds


def test_dead_time_agrees_with_a_plain_loop():
    times, kept = np.sort(np.random.default_rng(1).integers(5000, size=2000)), [0]
    for row, time in enumerate(times):
        if time - times[kept[-1]] >= 6:
            kept.append(row)
    assert np.flatnonzero(clicks_among(times, 6)).tolist() == kept


def test_the_tags_follow_a_wandering_clock():
    link = replace(PULSES, seconds=2, pulse_hz=1e5, wander_ppm=0.5, jitter_seconds=0)
    _, bob = recorded(link)
    late = bob.between(link.clock(1.9).image(int(1.91 * SECOND)), 9 * SECOND).times
    assert np.abs(phases(link.clock(1.95).inverse().forward(late), 1e7)).max() <= 2
    assert np.abs(phases(link.clock().inverse().forward(late), 1e7)).min() > 1000
    walks = [replace(link, seed=seed).clock(4).drift * 1e6 - link.drift_ppm for seed in range(100)]
    assert np.std(walks) == pytest.approx(1, rel=0.25)


def test_a_fade_dims_bobs_light_and_leaves_his_dark_counts():
    link = replace(PAIRS, fades=((0.05, 0.12),), fade_db=20, dark_hz=1000, offset_seconds=0, drift_ppm=0)
    alice, bob = recorded(link)
    assert len(bob.between(SECOND // 20, 17 * SECOND // 100)) == about(0.12 * (1253 + 4000))
    assert (len(alice), len(bob)) == (about(76_200), about(0.18 * 129_300 + 630))
    assert len(list(replace(link, fades=(), fade_hz=2, seconds=500).fade_times())) == about(1000)


def test_a_beacon_makes_cross_clicks_on_both_sides():
    for tags in recorded(replace(PAIRS, pair_hz=0, beacon_hz=5000)):
        gaps = np.diff(tags.times)
        assert len(tags) == about(3000) and np.sum(gaps > 10_000) == about(1500 * 15 / 16)
        assert np.abs(phases(gaps, SECOND / 5000)).max() < 100_000


@pytest.mark.parametrize("side", ["alice", "bob"])
def test_a_restarted_tagger_counts_from_zero_and_keeps_its_pairs(side):
    link = replace(PAIRS, restarts=(Restart(side=side, at_seconds=0.12, down_seconds=0.03),))
    sides = dict(zip(("alice", "bob"), (each.times for each in recorded(link)), strict=True))
    (back,) = np.flatnonzero(np.diff(sides[side]) < 0)
    sides[side] = sides[side][back + 1 :]
    assert 0 <= sides[side][0] < 1e8 and sides[side][-1] == pytest.approx(0.15 * SECOND, rel=1e-3)
    assert differences(link.clock(0.2).forward(sides["alice"]), sides["bob"], 700)[0].size == about(9400)
    assert all((np.diff(part.times) >= 0).all() for both in link.batches() for part in both)


def test_a_side_may_start_late_or_have_a_delay_that_is_not_stated():
    whole, _ = recorded(PULSES)
    assert np.array_equal(recorded(replace(PULSES, late_seconds=-0.15))[0], whole[750_000:])
    link = replace(PULSES, late_seconds=0.15, unstated_delay_seconds=(0, 0, 3e-10, 0))
    bob = recorded(link)[1]
    times = link.clock().inverse().forward(bob.times)
    assert times[0] == pytest.approx(0.15 * SECOND, rel=1e-3)
    means = [phases(times[bob.detectors == each], 2e5).mean() for each in range(4)]
    assert means == pytest.approx([0, 0, 300, 0], abs=5)


def test_memory_does_not_grow_with_the_duration():
    def peak(seconds):
        tracemalloc.start()
        for _ in replace(PAIRS, seconds=seconds, pair_hz=1e5, fade_hz=1, fade_seconds=0.1).batches():
            pass
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(5) < 1.5 * peak(0.5)


@pytest.mark.parametrize(("protocol", "kind"), [("bbm92", "pairs"), ("decoy-bb84", "pulses")])
def test_simulate_writes_files_that_read_back_as_the_links_tags(tmp_path, protocol, kind):
    words = ["--tags", "--protocol", protocol, "--seconds", 0.25, "--seed", 3, "--out", tmp_path]
    words += ["--km", 50, "--fades", "0.125,0.1875", "--offset-seconds", -0.4]
    files = json.loads(simulate(*words, "--json"))["files"]
    link = TagLink(kind=kind, seconds=0.25, seed=3, loss_db=10, fades=((0.125, 0.0625),), offset_seconds=-0.4)
    source = read_source(files["source"])
    assert source == link.source() and source.simulated
    for side, made in zip(("alice", "bob"), recorded(link), strict=True):
        if isinstance(made, Tags):
            read = Tags.joined(list(read_tags(files[side], files["tagger"]).batches()))
            assert np.array_equal(read.times, made.times)
            assert np.array_equal(np.sort(4 * read.times + read.detectors), 4 * made.times + made.detectors)
        else:
            batches = read_records(files[side], intensities=source.intensities).batches()
            assert np.array_equal(np.concatenate([each.codes for each in batches]), made)
    with pytest.raises(InputError, match="--force"):
        simulate(*words)
    assert "qrecon distill" in simulate(*words, "--force")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--dark-hz 5", "add --tags"),
        ("--tags --detections 1e5", "use --seconds"),
        ("--tags --protocol bb84", "bbm92 or decoy-bb84"),
        ("--tags --pulse-rate 1e6", "--pair-hz"),
        ("--tags --fades 2,1", "rising order"),
        ("--tags --jitter-seconds 100", "from 0 to 1e-06"),
        ("--tags --protocol decoy-bb84 --window-seconds 1e-6", "one period"),
        ("--tags --binary", "leave it out"),
    ],
)
def test_what_cannot_be_simulated_as_tags_is_refused(tmp_path, words, message):
    with pytest.raises(InputError, match=message):
        simulate(*words.split(), "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_demo_takes_tags_through_a_fade_to_a_test_key():
    words = ["--tags", "--seconds", 1.5, "--drift-ppm", -165, "--fades", "0.6,0.8", "--seed", 1, "--json"]
    report = json.loads(run_cli("demo", *words).stdout)
    assert report["pairing"]["drift_ppm"] == pytest.approx(-165, abs=0.01)
    assert report["test_key"] and report["amplification"]["secret_bits"] > 0
