"""What `import qrecon` offers, and the command line's help."""

import subprocess
import sys
import threading

import numpy as np
import pytest
from typer.testing import CliRunner

import qrecon
from qrecon.cli import app
from qrecon.lab.simulation import simulate_keys

ALICE, BOB = (key.to_bits() for key in simulate_keys(50_001, 0.03, seed=1))


def test_neither_the_client_nor_the_command_line_loads_numba():
    check = (
        "import sys, qrecon.cli; from qrecon import Amplification, Client; sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_reconcile_in_one_process_prints_nothing():
    script = "import qrecon; assert qrecon.reconcile([0, 1] * 500, [0, 1] * 500).bob.size == 1000"
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")


def test_reconcile_in_one_process_changes_no_input_and_prints_no_key():
    before, threads = BOB.copy(), set(threading.enumerate())
    result = qrecon.reconcile(ALICE.astype(bool), BOB)
    assert np.array_equal(result.alice, ALICE) and np.array_equal(result.bob, ALICE)
    assert np.array_equal(BOB, before)
    assert result.report["corrected_errors"] == np.count_nonzero(ALICE != BOB)
    assert "array" not in repr(result)
    for thread in set(threading.enumerate()) - threads:
        thread.join(30)
        assert not thread.is_alive()


def test_reconcile_amplifies_on_request():
    model = qrecon.Amplification(model="bb84-finite", sample_bits=20_000, sample_qber=0.03)
    result = qrecon.reconcile(ALICE.tolist(), BOB.tolist(), amplification=model)
    assert np.array_equal(result.alice, result.bob)
    assert (
        0
        < result.alice.size
        == result.report["amplification"]["secret_bits"]
        < 50_001 - result.report["leaked_bits"]
    )


@pytest.mark.parametrize(
    ("bob", "options", "error", "cause"),
    [
        (BOB[1:], {}, qrecon.InputError, "differ in length"),
        ("0" + "".join(map(str, BOB)), {}, qrecon.InputError, "header that pandas writes"),
        ("01x", {}, qrecon.InputError, "character 3"),
        (2 * BOB, {}, qrecon.InputError, "only zeros and ones"),
        (BOB, {"leak_budget": 3}, qrecon.InputError, "leak_budget"),
        (BOB, {"leak_budget": 0.1}, qrecon.StateError, "leakage budget"),
        (BOB, {"leak_budget": 0.002}, qrecon.StateError, "leakage budget"),
        (BOB[::-1], {}, qrecon.StateError, "error rate.*reverse order"),
    ],
)
def test_reconcile_says_why_it_cannot(bob, options, error, cause):
    with pytest.raises(error, match=cause):
        qrecon.reconcile(ALICE, bob, **options)


@pytest.mark.parametrize("command", [each.callback.__name__ for each in app.registered_commands])
def test_every_command_has_an_example_in_its_help(command):
    shown = CliRunner().invoke(
        app, [command, "--help"], prog_name="qrecon", env={"NO_COLOR": "1", "COLUMNS": "200"}
    )
    assert shown.exit_code == 0
    assert "Example" in shown.output and shown.output.count(f"qrecon {command}") > 1
