"""Simulating and planning for passive receivers and unequal detectors."""

import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from harness.passive_links import EFFICIENCIES, passive_link
from harness.records import distilled
from qrecon.cli import app
from qrecon.quantum import Fibre, default_source, pulses_for, simulate_block
from qrecon.quantum.expected import expected_rates, forecast
from qrecon.quantum.observed import from_report
from qrecon.quantum.planning import best_plan
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import BASIS, BIT, CROSS_CLICK, DOUBLE_CLICK, INTENSITY, NO_CLICK, Records
from qrecon_common.security.bounds.counts import Counts
from qrecon_common.security.source import read_source

NEAR = Fibre(
    km=0,
    detector_efficiencies=EFFICIENCIES,
    dark_count_probability=1e-5,
    misalignment=0.004,
    pairs_per_pulse=0.03,
)


def run(*arguments):
    finished = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert finished.exit_code == 0, finished.output
    return finished


def sides_of(block):
    return [
        Records(
            codes=np.concatenate([each.codes for each in rows]),
            index=np.concatenate([each.index for each in rows]),
        )
        for rows in (list(block.alice()), list(block.bob()))
    ]


def kinds(sides, source, pulses):
    """How many rounds with a click have each pair of codes."""
    alice, bob = np.full((2, pulses), NO_CLICK)
    for codes, records in zip((alice, bob), sides, strict=True):
        codes[slice(None) if records.index is None else records.index] = records.codes
    clicked = (bob != NO_CLICK) | ((alice != NO_CLICK) & (not source.prepared))
    return np.bincount(128 * alice[clicked] + bob[clicked], minlength=128**2)


@pytest.mark.parametrize(("model", "key_basis"), [("two decoys", 1), ("bb84", 0), ("bbm92", 0)])
def test_the_rows_match_following_each_photon(model, key_basis):
    uneven, pulses = (0.3, 0.9, 0.5, 0.7), 400_000
    sides, source = passive_link(model, splitter=0.7, efficiencies=uneven, pulses=pulses, key_basis=key_basis)
    block = simulate_block(replace(NEAR, detector_efficiencies=uneven), source, pulses=pulses, seed=1)
    ours, twins = kinds(sides_of(block), source, pulses), kinds(sides, source, pulses)
    assert (abs(ours - twins) <= 4 * np.sqrt(ours + twins) + 2).all()
    assert block.detections == sides_of(block)[1].codes.size


@pytest.mark.parametrize(
    ("protocol", "settings"),
    [
        ("decoy-bb84", {"hold_off_rounds": 7, "key_basis": 1}),
        ("bbm92", {"singles": (1, 1), "splitter": (0.7, 0.6)}),
    ],
)
def test_a_blocks_report_and_its_plan_forecast_its_bound(protocol, settings, tmp_path):
    source = default_source(NEAR, protocol, receiver="passive", epsilon=1e-3, **settings)
    block = simulate_block(NEAR, source, pulses=pulses_for(NEAR, source, 200_000), seed=1)
    _, report = distilled(sides_of(block), block.source, marks_clicks=True)
    (path := tmp_path / "report.json").write_text(json.dumps(report))
    seen, bound = from_report(block.source, path), report["estimation"]["min_entropy_bits"]
    assert bound > 10_000 and not report["warnings"]
    assert forecast(source, seen.rates, seen.sifted).min_entropy_bits == pytest.approx(bound, rel=0.02)
    assert forecast(source, expected_rates(NEAR, source), 200_000).min_entropy_bits == pytest.approx(
        bound, rel=0.1
    )


def test_coincidences_may_be_as_uneven_as_both_sides_detectors_make_them():
    fibre = replace(NEAR, detector_efficiencies=(0.45, 0.55, 0.45, 0.55))
    source = default_source(fibre, "bbm92", receiver="passive", splitter=0.9, singles=(1, 1))
    block = simulate_block(fibre, source, pulses=4 * 10**6, seed=1)
    assert "detectors are uneven" not in str(distilled(sides_of(block), block.source)[1])
    _, report = distilled(sides_of(block), replace(block.source, detector_mismatch=0.02))
    assert "need 0.09 or more" in str(report) or "need 0.1 or more" in str(report)


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_bright_resending_leaves_no_more_than_is_true_where_the_active_formula_claims_more(share):
    fibre = Fibre(eavesdropper="bright-resending", attacked_share=share)
    source = default_source(fibre, receiver="passive", splitter=0.9)
    block = simulate_block(fibre, source, pulses=10**9, seed=1)
    tally = sum(
        np.bincount(128 * alice.codes.astype(int) + bob.codes, minlength=12 * 128)
        for alice, bob in zip(block.alice(), block.bob(), strict=True)
    ).reshape(3, INTENSITY, 128)
    key, test = tally[:, :BASIS], tally[:, BASIS:]
    doubles = test[..., DOUBLE_CLICK + BASIS].sum(axis=1)
    columns = (
        key[..., [0, BIT, DOUBLE_CLICK]].sum(axis=(1, 2)),
        test[..., BASIS : BASIS + 2].sum(axis=(1, 2)) + doubles,
        test[:, 0, BASIS + BIT] + test[:, BIT, BASIS] + doubles // 2,
    )
    counts = Counts(*(each.tolist() for each in columns), cross=key[..., CROSS_CLICK].sum(axis=1).tolist())
    true = block.truth.vacuum_key + block.truth.single_photon_key - block.truth.resent_key
    passive, active = (
        each.model.estimate(counts).min_entropy_bits for each in (block.source, default_source(fibre))
    )
    assert passive <= true and (passive > 0 if share < 0.5 else active > true)


def test_the_plan_for_a_passive_receiver_is_one_that_simulate_takes(tmp_path):
    link = [
        "--receiver",
        "passive",
        "--detector-efficiencies",
        "0.58,0.61,0.55,0.63",
        "--intensity-tolerance",
        0.02,
    ]
    path = tmp_path / "planned.toml"
    planned = run(
        "plan", *link, "--km", 20, "--pulses", 2e6, "--splitter", 0.5, "--write-source", path, "--json"
    )
    (row,), source = json.loads(planned.stdout)["rows"], read_source(path)
    assert (source.detector_mismatch, source.model.splitter, source.pulses, source.simulated) == (
        0.068,
        0.5,
        2e6,
        True,
    )
    assert source.model.key_basis_probability == pytest.approx(row["key_basis_probability"], abs=1e-4)
    command = shlex.split(planned.stderr.partition("qrecon ")[2])
    simulated = json.loads(run(*command[:-1], tmp_path, "--binary", "--json").stdout)
    assert simulated["detections"] == pytest.approx(row["detections"], rel=0.02)
    assert read_source(tmp_path / "source.toml") == source


def test_choosing_the_splitter_beats_an_even_one():
    source = default_source(Fibre(), receiver="passive")
    even, chosen = (
        best_plan(Fibre(), source, 10**9, in_pulses=True, choose_splitter=free) for free in (False, True)
    )
    assert even.source.model.splitter == 0.5 < 0.8 < chosen.source.model.splitter
    assert (even.forecast.secret_bits, chosen.forecast.secret_bits) == pytest.approx((2.2e6, 3.8e6), rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate --splitter 0.9", "add --receiver passive"),
        ("simulate --detector-efficiencies 0.2,0.3", "four numbers"),
        ("simulate --receiver passive --protocol bbm92 --key-basis-probability 0.7", "set the splitter"),
        ("simulate --source SOURCE --splitter 0.9", "which has splitter = 0.5"),
        ("simulate --source SOURCE --receiver active", "contradicts"),
        ("simulate --source SOURCE --key-basis-probability 0.7", "key_basis_probability = 0.8"),
        ("simulate --source SOURCE --detector-efficiencies 0.2,0.3,0.2,0.2", "mismatch of 0.2 or more"),
        ("simulate --source SOURCE --dark-count-probability 1e-5", "allows 6e-07"),
        ("plan --source SOURCE --key-counts 1,1,1 --test-counts 1,1,1 --test-errors 0,0,0", "--cross-counts"),
        ("plan --write-source SOURCE", "needs one plan"),
        ("plan --km 1 --pulses 1e9 --write-source SOURCE", "exists"),
    ],
)
def test_contradictions_are_named(arguments, message, tmp_path):
    (path := tmp_path / "passive.toml").write_text(default_source(Fibre(), receiver="passive").to_toml())
    words = [path if word == "SOURCE" else word for word in arguments.split()]
    with pytest.raises(InputError, match=message):
        run(*words, *["--out", tmp_path] * (words[0] == "simulate"))
