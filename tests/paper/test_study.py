import csv
import itertools
import sys

import numpy as np
import pytest
import scipy.stats
import typer
from typer.testing import CliRunner

from qrecon import paper
from qrecon.cli.study import study
from qrecon.lab.studies import four_cycle, intervals
from qrecon.lab.studies.bench import Bench
from qrecon.lab.studies.catalogue import EXPERIMENTS
from qrecon.lab.studies.plots import figure_of
from qrecon.lab.studies.results import Panel, Result
from qrecon_common.base.errors import InputError

app = typer.Typer()
app.command()(study)


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture
def tiny(tmp_path):
    """Run an experiment on two keys a point, and give a way to look its figures up in the CSV file."""

    def tiny(name):
        assert "here:" in run(name, "--frames", 2, "--out", tmp_path)
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        rows = list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))
        assert all(float(row["low"]) <= float(row["value"]) <= float(row["high"]) for row in rows)

        def values(measure, **labels):
            wanted = {"measure": measure} | {key: str(label) for key, label in labels.items()}
            found = [float(row["value"]) for row in rows if wanted.items() <= row.items()]
            assert found
            return np.array(found)

        return values

    return tiny


def test_estimation(tiny):
    values = tiny("estimation")
    assert values("rms_error").size == 9 and values("rms_error").max() < 0.01
    assert values("rms_error", method="multi-syndrome").sum() < values("rms_error", method="sampling").sum()


def test_iterations(tiny):
    values = tiny("iterations")
    one, five = values("iterations", algorithm="BP"), values("iterations", algorithm="MBP")
    assert (five < one).all()
    assert values("iteration_cut", algorithm="MBP") == pytest.approx(1 - five / one, rel=1e-4)


def test_matrices(tiny):
    taken = tiny("matrices")("iterations", schedule="flooding", combine="separate")
    assert taken[0] > taken[2] > taken[4]


def test_waves(tiny):
    values = tiny("waves")
    separated, compact, one = (
        values("iterations", waves=kind) for kind in ("separated", "compact", "one matrix")
    )
    assert separated.sum() < compact.sum() < one.sum()


def test_success(tiny):
    values = tiny("success")
    assert values("success", form="5 matrices, joint").tolist() == [1, 1, 1]
    assert values("success", form="1 matrix").mean() < 1


def test_corrections(tiny):
    values = tiny("corrections")
    left = values("wrong_bits", algorithm="MBP")
    assert (left[0], left[-1], values("net_corrected_bits", algorithm="MBP").sum()) == (267, 0, 267)


def test_ber(tiny):
    values = tiny("ber")
    assert (values("ber", algorithm="MBP") < values("ber", algorithm="BP")).all()
    assert values("ber").max() < 0.0256


def test_cycle(tiny):
    values = tiny("cycle")
    assert values("wrong_bits", set="one matrix").tolist() == [1] * 101
    assert values("wrong_bits", set="three matrices", rank=6).tolist() == [1, 0]
    assert values("wrong_bits", set="one matrix without the cycle", rank=4).tolist() == [1, 0]


@pytest.mark.parametrize("schedule", ["flooding", "shuffled", "layered"])
def test_the_four_cycle_traps_every_schedule_at_a_fixed_point(schedule):
    bob = four_cycle.ALICE ^ (np.arange(8) == four_cycle.WRONG_BIT)
    syndromes = paper.syndromes(four_cycle.FIRST, four_cycle.ALICE)
    states = list(
        itertools.islice(paper.iterate(four_cycle.FIRST, syndromes, bob, 1 / 8, schedule=schedule), 200)
    )
    assert not any(state.converged for state in states)
    assert states[-1].soft == pytest.approx(states[-2].soft, abs=1e-12)


def test_leakage(tiny):
    values = tiny("leakage")
    assert values("bits_disclosed", account="rank of the stack").tolist() == [2000, 4000, 6000, 8000, 9999]
    assert values("log2_candidates").tolist() == [8000, 6000, 4000, 2000, 1]
    assert values("key_found").tolist() == [0, 0, 0, 0, 1]


def test_equal_leakage(tiny, monkeypatch):
    monkeypatch.setattr("qrecon.lab.studies.disclosure._RATES", {1: (0.02,), 2: (0.05,)})
    values = tiny("equal-leakage")
    for scheme, success in (("paper", 0), ("one matrix", 1), ("nested", 1)):
        assert values("success", scheme=scheme, matrices=2) == [success]
    assert values("bits_disclosed", scheme="one matrix") == [4000]
    assert 2864 < values("bits_disclosed", scheme="nested", matrices=2)[0] < 4000  # 2,864 is Shannon's limit.


def test_figures_depend_on_the_seed_and_not_on_the_threads(tmp_path):
    def table(*options):
        run("estimation", "--frames", 5, "--no-plots", "--out", tmp_path, *options)
        return (tmp_path / "estimation.csv").read_text()

    first = table("--workers", 1)
    assert first == table("--workers", 3)
    assert len({first, table("--seed", 1), table("--independent")}) == 3
    assert [path.name for path in tmp_path.iterdir()] == ["estimation.csv"]


def test_progress_counts_every_trial():
    seen = []
    bench = Bench(frames=3, workers=2, progress=lambda *step: seen.append(step))
    runs = bench.run([("a", 0.01), ("a", 0.02)], lambda _, frame: frame.errors_in(frame.bob))
    assert [samples.tolist() for samples in runs.values()] == [[100] * 3, [200] * 3]
    assert seen == [(done, 6) for done in range(7)]


def test_the_list_names_every_experiment():
    assert all(experiment.name in run("--list") for experiment in EXPERIMENTS)


def test_mistakes_are_named_before_any_work(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="no experiment 'sucess'; choose from estimation"):
        run("sucess")
    with pytest.raises(InputError, match="give one of them"):
        run("--full", "--frames", 5)
    with pytest.raises(InputError, match="cannot write in"):
        run("--out", tmp_path / "file")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match=r"qrecon\[plots\]"):
        run("cycle", "--out", tmp_path)
    assert "cycle.csv" in run("cycle", "--out", tmp_path, "--no-plots")


def test_intervals_match_scipys():
    samples = np.array([3.0, 0, 5, 0, 0, 9, 4])
    for found, expected in (
        (intervals.mean(samples), scipy.stats.ttest_1samp(samples, 0).confidence_interval()),
        (intervals.proportion(samples), scipy.stats.binomtest(4, 7).proportion_ci()),
    ):
        assert (found.low, found.high) == pytest.approx(tuple(expected))


def test_intervals_cover_a_paired_ratio_and_clustered_events():
    rng, covered = np.random.default_rng(1), np.zeros(2)
    for _ in range(500):
        before = rng.normal(20, 4, 100)
        cut = intervals.reduction(before, 0.4 * before + rng.normal(2, 1, 100))
        rate = intervals.event_rate(rng.binomial(1, 0.2, 100) * rng.poisson(20, 100), 1000)
        covered += [cut.low <= 0.5 <= cut.high, rate.low <= 0.004 <= rate.high]
    assert ((covered / 500 > 0.92) & (covered / 500 < 0.99)).all()


def test_a_count_of_zero_is_drawn_as_a_bound():
    result = Result(panels=[Panel(title="", measure="ber", x="qber", series="name", log=True)])
    result.add("ber", intervals.event_rate(np.zeros(100), 1000), name="a", qber=0.01)
    (triangle,) = (line for line in figure_of(result, "").axes[0].lines if line.get_marker() == "v")
    assert triangle.get_ydata()[0] == pytest.approx(-np.log(0.025) / 100_000)
    flawless = intervals.proportion(np.ones(100))
    assert (flawless.bound, flawless.low) == ("lower", pytest.approx(0.025 ** (1 / 100)))
