import json
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from qrecon import paper
from qrecon.cli.matrices import app
from qrecon.provision.link import init_link
from qrecon_common.base.errors import QreconError
from qrecon_common.codes.library import SetLibrary

BUILD = "build h.alist --rows 100 --degrees 2:90,3:260,6:50 --matrices 2"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def nodes(tmp_path):
    return init_link(tmp_path / "link", pool_keys=64)


def run(command):
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def inspect(arguments):
    return json.loads(run(f"inspect {arguments} --json").stdout)


def test_inspect_gives_the_figures_of_the_stack():
    paper.write_matrices("a.alist", [[1, 1, 0, 0], [0, 1, 1, 0]])
    paper.write_matrices("b.npz", [[1, 0, 1, 0], [1, 1, 0, 0]])
    found = inspect("a.alist b.npz")
    assert (found["rows"], found["columns"], found["rank"], found["four_cycles"]) == (4, 4, 2, 1)
    assert found["column_degrees"] == {"0": 1, "2": 1, "3": 2}
    assert [part["four_cycles"] for part in found["matrices"]] == [0, 0]
    text = run("inspect a.alist b.npz").stdout
    assert found["id"] in text and "disclose 2 of its 4 bits" in text and "in no check" in text
    turned = inspect("a.alist --transpose")
    assert (turned["rows"], turned["columns"]) == (4, 2)
    assert any("whole key" in note for note in turned["notes"])


def test_build_follows_its_degrees_seed_and_first_matrix():
    assert run(BUILD).stdout.split() == ["h-1.alist", "h-2.alist"]
    built = inspect("h-1.alist h-2.alist")
    assert [part["column_degrees"] for part in built["matrices"]] == [{"2": 90, "3": 260, "6": 50}] * 2
    run("build again.qrset --first h-1.alist --matrices 2")
    assert inspect("again.qrset")["id"] == built["id"]
    run("build compact.qrset --first h-1.alist --matrices 2 --waves compact")
    assert inspect("compact.qrset")["column_degrees"] == {"4": 90, "6": 260, "12": 50}
    run(f"{BUILD} --seed -1 --overwrite")
    assert inspect("h-1.alist h-2.alist")["id"] != built["id"]


def test_the_papers_sets_are_listed_built_and_exported():
    listed = {entry["name"]: entry for entry in json.loads(run("list --json").stdout)}
    assert [entry["rows"] for entry in listed.values()] == [2000, 4000, 6000, 8000, 10_000]
    run("build built.qrset --matrices 2")
    run("export paper-2 h.npz")
    for files in (["built.qrset"], ["h-1.npz", "h-2.npz"]):
        assert paper.ExplicitSet(matrices=paper.read_matrices(*files)).id == listed["paper-2"]["id"]
    assert inspect("paper-2-compact")["id"] == paper.paper_set(2, waves="compact").id


def test_a_set_imported_on_both_nodes_has_one_id_and_corrects_a_key(nodes):
    run(BUILD)
    set_id = run("import link/alice h-1.alist h-2.alist").stdout.strip()
    run(f"export {set_id[:8]} sent.qrset --node link/alice")
    assert run("import link/bob sent.qrset").stdout.strip() == set_id
    assert set_id[:16] in run("list link/bob").stdout
    assert inspect(f"{set_id} --node link/bob")["rows"] == 200
    hers, his = (SetLibrary(node / "matrices").get(set_id) for node in nodes)
    alice = np.random.default_rng(1).integers(0, 2, 400)
    bob = alice ^ (np.arange(400) % 57 == 0)
    assert np.array_equal(paper.decode(his, hers.syndromes(alice), bob, 0.02).bits, alice)


def test_a_damaged_set_is_left_out_of_the_list(nodes):
    run(BUILD)
    damaged, sound = (run(f"import link/bob h-{number}.alist").stdout.strip() for number in (1, 2))
    (nodes[1] / "matrices" / f"{damaged}.qrset").write_bytes(b"")
    result = run("list link/bob --json")
    assert [entry["id"] for entry in json.loads(result.stdout) if entry["name"] == "imported"] == [sound]
    assert "damaged" in result.stderr


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("inspect absent.alist", "cannot read absent.alist"),
        ("inspect link", "cannot read link"),
        ("inspect paper-9", "from 1 to 8"),
        ("inspect small.alist paper-1", "equal column counts"),
        ("inspect abcdef12", "add --node"),
        ("inspect abcdef12 --node link/bob", "no matrix set abcdef12"),
        ("list link", "not a node's folder"),
        ("import small.alist link/bob", "not a node's folder"),
        ("import link/bob small.alist link/bob/config.toml", r"config.toml: line \d+"),
        ("export paper-1 small.alist", "exists"),
        ("build x.alist --rows 10", "together"),
        ("build x.alist --rows 10 --degrees 2:5,2:6", "each degree once"),
        ("build x.alist --rows 10 --degrees 11:5", "column degrees"),
        ("build x.alist --waves near", "'separated' or 'compact'"),
    ],
)
def test_a_mistake_is_named_and_stores_nothing(tmp_path, nodes, command, message):
    paper.write_matrices("small.alist", [[1, 1]])
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(QreconError, match=message):
        run(command)
    assert sorted(tmp_path.rglob("*")) == before


def test_the_commands_load_no_heavy_library_until_they_run():
    code = (
        "import sys, qrecon.cli.matrices, qrecon.cli.study\n"
        "print(sorted({'numba', 'scipy', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
