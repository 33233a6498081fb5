import math

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from qrecon.cli.design import design
from qrecon.lab.bench.decoder import Workload
from qrecon.lab.design.evolution import Channel
from qrecon.lab.design.search import DESIGN_RATES, GOALS, assess
from qrecon_bob.schemes.rate_adaptive.profiles import PROFILES
from qrecon_common.base.errors import InputError
from qrecon_common.codes.degrees import FAMILIES


def run(*arguments):
    app = typer.Typer()
    app.command()(design)
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


@pytest.mark.parametrize(("degree", "threshold"), [(3, 0.084), (4, 0.076)])
def test_evolution_finds_the_known_thresholds_of_regular_codes_of_half_rate(degree, threshold):
    below, above = (
        Channel(threshold + by).iterations(np.array([degree]), np.ones(1), 0.5, 1000)
        for by in (-0.002, 0.002)
    )
    assert below < above == math.inf


def test_the_command_remakes_a_shipped_design_point():
    tables = {}
    exec(run("--profile", "fast", "--qber", "0.05").stdout, tables)
    (made,), shipped = tables["_FAST"], FAMILIES[2][DESIGN_RATES.index(0.05)]
    assert made[:2] == pytest.approx(shipped[:2], rel=0.02)
    ours, theirs = assess(made, 0.05), assess(shipped, 0.05)
    assert ours.iterations * ours.mean_degree == pytest.approx(
        theirs.iterations * theirs.mean_degree, rel=0.03
    )
    assert sum(made[2].values()) == 1000


def test_evolution_foretells_the_decoders_iterations():
    work = Workload("fast", 0.02)
    expected = assess(FAMILIES[2][DESIGN_RATES.index(0.02)], 0.02).iterations
    assert work.decode(work.frame(0)[1])[1] == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("at", range(len(DESIGN_RATES)))
def test_every_shipped_design_point_decodes_at_its_rate(at):
    channel = Channel(DESIGN_RATES[at])
    for rows, degree_two, table in (design_points[at] for design_points in FAMILIES):
        share = degree_two * rows / 1e7
        fractions = np.array([share, *((1 - share) * each / 1000 for each in table.values())])
        assert channel.iterations(np.array([2, *table]), fractions, rows / 1e4, 600) < 600


def test_the_goals_name_the_families_in_order():
    assert [PROFILES[name].family for name in GOALS] == list(range(len(FAMILIES)))
    for design_points in FAMILIES:
        assert len(design_points) == len(DESIGN_RATES)
        assert all(sum(fractions.values()) == 1000 for _, _, fractions in design_points)


@pytest.mark.parametrize(
    ("arguments", "message"), [(("--profile", "slow"), "no profile 'slow'"), (("--qber", "2"), "not 2")]
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        run(*arguments)
