"""Forecasts, the search for settings, and `qrecon plan` and `qrecon simulate`."""

import json
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from qrecon.cli import app
from qrecon.quantum import Fibre, default_source
from qrecon.quantum.expected import expected_rates, forecast
from qrecon.quantum.observed import from_report
from qrecon.quantum.planning import best_plan, plan_grid
from qrecon_common.base.errors import InputError
from qrecon_common.security.bounds.counts import Counts
from qrecon_common.security.source import read_source

KEY, TEST, ERRORS = (563_000, 77_000, 14), (35_200, 4_800, 1), (352, 49, 0)


def run(*arguments):
    finished = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert finished.exit_code == 0, finished.output
    return finished.stdout


@pytest.fixture
def source_file(tmp_path):
    (path := tmp_path / "source.toml").write_text(default_source(Fibre()).to_toml())
    return path


@pytest.mark.parametrize(
    ("protocol", "decoys"), [("decoy-bb84", 2), ("decoy-bb84", 1), ("bb84", 2), ("bbm92", 2)]
)
def test_the_search_beats_the_defaults_which_give_a_key(protocol, decoys):
    source = default_source(Fibre(), protocol, decoys)
    usual = forecast(source, expected_rates(Fibre(), source), 10**6)
    assert best_plan(Fibre(), source, 10**6).bits_per_pulse > usual.secret_bits / usual.pulses > 0


@pytest.mark.parametrize("eavesdropper", ["intercept-resend", "photon-splitting"])
def test_no_block_is_long_enough_for_an_attacked_link(eavesdropper):
    source = default_source(Fibre())
    assert forecast(source, expected_rates(Fibre(eavesdropper=eavesdropper), source), 10**8).secret_bits == 0


def test_a_short_block_is_not_lost_to_the_settings_of_a_long_one():
    _, short = plan_grid(Fibre(), default_source(Fibre()), [50], [10**5, 10**8])
    # SciPy's differential evolution, a global search, reached 8.0e-4.
    assert short.bits_per_pulse > 7.5e-4


def test_plan_prints_settings_that_give_the_rate_it_prints(tmp_path):
    pytest.importorskip("matplotlib")
    plot = tmp_path / "rates.png"
    near, far = json.loads(run("plan", "--km", "300,80", "--detections", "1e6", "--json", "--plot", plot))[
        "rows"
    ]
    fibre = Fibre(km=80, key_basis_probability=near["key_basis_probability"])
    source = replace(
        default_source(fibre), intensities=near["intensities"], probabilities=near["probabilities"]
    )
    assert forecast(source, expected_rates(fibre, source), 10**6).secret_bits == near["secret_bits"] > 0
    assert far["secret_bits"] == 0 and plot.read_bytes().startswith(b"\x89PNG")
    assert "no key" in run("plan", "--km", 300, "--detections", "1e6", "--protocol", "bbm92")


def test_observed_counts_give_the_real_bound_from_flags_or_a_report(tmp_path, source_file):
    flags = ["plan", "--source", source_file, "--json"]
    for flag, counts in (("--key-counts", KEY), ("--test-counts", TEST), ("--test-errors", ERRORS)):
        flags += [flag, ",".join(map(str, counts))]
    answer = json.loads(run(*flags))
    (row,) = (row for row in answer["rows"] if row["detections"] == sum(KEY + TEST))
    bound = read_source(source_file).model.estimate(Counts(KEY, TEST, ERRORS))
    assert row["min_entropy_bits"] == pytest.approx(bound.min_entropy_bits, abs=1)
    rows = [
        {"basis": basis, "intensity": level, "detections": count, "errors": errors[level], "sampled": 0}
        for basis, counts, errors in ((0, KEY, [None] * 3), (1, TEST, ERRORS))
        for level, count in enumerate(counts)
    ]
    (report := tmp_path / "report.json").write_text(json.dumps({"sifting": {"counts": rows}}))
    assert json.loads(run(*flags[:4], "--report", report)) == answer
    shortest = answer["shortest_block"]
    below, above, _ = json.loads(run(*flags, "--detections", f"{shortest * 0.97},{shortest}"))["rows"]
    assert below["secret_bits"] == 0 < above["secret_bits"]


@pytest.mark.parametrize(("errors", "qber"), [(None, 0.05), (25, 0.03)])
def test_a_reports_sample_and_corrected_errors_count_towards_the_key_basis(tmp_path, errors, qber):
    key = {
        "basis": 1,
        "intensity": 0,
        "detections": 900,
        "errors": errors,
        "sampled": 100,
        "sample_errors": 5,
    }
    test = {"basis": 0, "intensity": 0, "detections": 200, "errors": 2, "sampled": 0, "sample_errors": 0}
    (report := tmp_path / "report.json").write_text(json.dumps({"sifting": {"counts": [test, key]}}))
    seen = from_report(replace(default_source(Fibre(), decoys=1), key_basis=1), report)
    assert (seen.sifted, seen.rates.qber) == (1200, pytest.approx(qber))


def test_a_report_of_another_protocol_is_refused(tmp_path):
    (report := tmp_path / "report.json").write_text(json.dumps({"estimation": {"model": "bbm92"}}))
    with pytest.raises(InputError, match="of a bbm92 block, and the source is decoy-bb84"):
        from_report(default_source(Fibre()), report)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plan --km far", "--km takes numbers"),
        ("plan --protocol b92", "unknown"),
        ("plan --report SOURCE", "need the --source"),
        ("plan --source SOURCE --report SOURCE", "no sifting.counts"),
        ("plan --source SOURCE --key-counts 1,2,3", "all of"),
        ("plan --source SOURCE --key-counts 1 --test-counts 1 --test-errors 1", "needs 3"),
        ("plan --source SOURCE --key-counts 1,1,1 --test-counts 1,1,1 --test-errors 2,1,1", "exceed"),
        ("simulate --out FOLDER --pulses 5 --detections 5", "give one"),
        ("simulate --out FOLDER --detections 100", "--force"),
    ],
)
def test_bad_input_is_named(arguments, message, source_file):
    paths = {"SOURCE": source_file, "FOLDER": source_file.parent}
    with pytest.raises(InputError, match=message):
        run(*(paths.get(word, word) for word in arguments.split()))


def test_simulate_writes_both_sides_and_their_source(tmp_path):
    text = run("simulate", "--km", 50, "--detections", 2000, "--seed", 1, "--out", tmp_path / "a")
    assert "qrecon distill" in text and "--test-key" in text
    assert read_source(tmp_path / "a/source.toml") == replace(default_source(Fibre()), simulated=True)
    again = json.loads(run("simulate", "--detections", 2000, "--seed", 1, "--out", tmp_path / "b", "--json"))
    for name in ("alice.csv", "bob.csv"):
        lines = (tmp_path / "a" / name).read_text().splitlines()
        assert lines == (tmp_path / "b" / name).read_text().splitlines()
        assert len(lines) == again["detections"] + 1
        assert ("intensity" in lines[0]) == (name == "alice.csv")
    run(
        "simulate",
        "--protocol",
        "bb84",
        "--pulses",
        5000,
        "--binary",
        "--every-pulse",
        "--out",
        tmp_path / "c",
    )
    assert (tmp_path / "c/alice.qrec").stat().st_size > (tmp_path / "c/bob.qrec").stat().st_size
