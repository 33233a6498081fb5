"""`qrecon demo` and `qrecon reconcile`, as a user runs them."""

import json
import os
import signal
import stat
import subprocess

import numpy as np
import psutil
import pytest

from harness.nodes import QRECON, eventually, run_cli
from qrecon.formats.keys import read_key, write_key
from qrecon.formats.matrices import write_matrices
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.bits import Key
from qrecon_common.codes.paper import paper_set
from qrecon_common.jit.target import VECTOR_PATH

PROMISED = (
    "key_bits verified_bits discarded_bits corrected_errors qber_estimated qber_measured leaked_bits leakage "
    "efficiency epsilon_correctness round_trips seconds frames"
)


def write_pair(folder, keys, suffix=".txt"):
    paths = [folder / f"{name}{suffix}" for name in "ab"]
    for path, key in zip(paths, keys, strict=True):
        write_key(path, key)
    return paths


def test_the_demo_tells_a_newcomer_what_happened(tmp_path):
    for name in ("numpy", "alice", "common"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('a file of the testbed was imported')")
    finished = subprocess.run(
        [QRECON[0], "-P", *QRECON[1:], "demo"], capture_output=True, text=True, cwd=tmp_path
    )
    assert finished.returncode == 0, finished.stderr
    assert "Alice and Bob now hold the same 1,000,000 bits" in finished.stdout


def test_with_json_standard_output_is_the_report_alone():
    finished = run_cli(
        "demo", "--bits", 30_001, "--qber", 0.01, "--seed", 5, "--json", "--scheme", "paper", "--matrices", 2
    )
    report, keys = json.loads(finished.stdout), simulate_keys(30_001, 0.01, 5)
    assert finished.returncode == 0
    assert set(PROMISED.split()) <= report.keys()
    assert report["corrected_errors"] == np.count_nonzero(keys[0].to_bits() != keys[1].to_bits())
    assert report["round_trips"] == sum(frame["round_trips"] for frame in report["frames"]) == 8
    assert all(None not in frame.values() for frame in report["frames"])


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_the_demo_leaves_no_process_behind(tmp_path, how):
    command = [*QRECON, "demo", "--bits", "60000000", "--profile", "efficient"]
    demo = subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, env={**os.environ, "TMPDIR": str(tmp_path)}
    )
    eventually(lambda: len(list(tmp_path.glob("*/*/store.sqlite3"))) == 2)
    nodes = psutil.Process(demo.pid).children()
    demo.send_signal(how)
    assert "Traceback" not in demo.communicate(timeout=60)[1]
    assert demo.returncode != 0 and len(nodes) == 2
    eventually(lambda: not any(node.is_running() and node.status() != psutil.STATUS_ZOMBIE for node in nodes))
    assert how == signal.SIGKILL or not list(tmp_path.iterdir())


def test_reconcile_writes_both_keys_and_the_report_with_the_users_own_matrix(tmp_path):
    keys, out = simulate_keys(25_003, 0.01, seed=1), tmp_path / "new" / "out"
    write_matrices(tmp_path / "own.alist", paper_set(1).matrices)
    alice, bob = write_pair(tmp_path, keys)
    arguments = ("--out", out, "--matrix-set", tmp_path / "own.alist", "--json")
    finished = run_cli("reconcile", alice, "-", *arguments, input=bob.read_text())
    assert finished.returncode == 0, finished.stderr
    assert json.loads(finished.stdout) == json.loads((out / "report.json").read_text())
    for name in ("alice.bin", "bob.bin"):
        assert (out / name).read_bytes() == np.packbits(keys[0].to_bits()).tobytes()
        assert stat.S_IMODE((out / name).stat().st_mode) == 0o600


def test_a_failure_names_its_likely_cause_and_keeps_earlier_results(tmp_path):
    alice, bob = simulate_keys(20_000, 0.02, seed=2)
    (tmp_path / "alice.bin").write_bytes(b"earlier")
    finished = run_cli(
        "reconcile", *write_pair(tmp_path, (alice, Key.from_bits(1 - bob.to_bits()))), "--out", tmp_path
    )
    assert finished.returncode == 1
    assert "error rate" in finished.stderr and "inverted" in finished.stderr
    assert (tmp_path / "alice.bin").read_bytes() == b"earlier"
    assert not (tmp_path / "bob.bin").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("demo --bits 100", "from 256 to 2^30 bits"),
        ("demo --qber 2", "0.02 for 2%"),
        ("demo --profile quick", "efficient, balanced, fast"),
        ("demo --matrices 2", "--scheme paper"),
        ("demo --leak-budget 2", "--leak-budget is a fraction"),
        ("demo --epsilon 1e-9", "needs a bound"),
        ("demo --matrix-set abcdef", "unknown matrix set"),
        ("reconcile a.txt short.txt --out out", "differ in length"),
        ("reconcile a.txt empty.txt --out out", "empty"),
        ("reconcile a.txt missing.txt --out out", "missing.txt"),
        ("reconcile a.txt a.txt --out a.txt", "it is a file"),
        ("reconcile alice.bin a.txt --out .", "would overwrite the input"),
        ("reconcile both.csv both.csv --column alice --out out", "--bob-column"),
        ("status .", "qrecon init"),
    ],
)
def test_bad_input_is_named(tmp_path, arguments, cause):
    for name, bits in (("a.txt", 1000), ("alice.bin", 1000), ("short.txt", 999)):
        write_key(tmp_path / name, simulate_keys(bits, 0, seed=bits)[0])
    (tmp_path / "empty.txt").touch()
    (tmp_path / "both.csv").write_text("alice,bob\n" + "0,1\n1,1\n" * 200)
    finished = run_cli(*arguments.split(), cwd=tmp_path)
    assert (finished.returncode, finished.stdout) == (1, "")
    assert cause in finished.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("name", "errors"), [("jku-2tagger", 6765), ("diqkd-shencao", 3813), ("cvqkd-mluonium", None)]
)
def test_other_peoples_keys(shared_keys, tmp_path, name, errors):
    alice, bob = (next((shared_keys / name).glob(pattern)) for pattern in ("*[Aa]lice*", "*[Bb]ob*"))
    finished = run_cli("reconcile", alice, bob, "--out", tmp_path, "--json")
    report = json.loads(finished.stdout)
    if errors is None:
        assert finished.returncode == 1 and "error rate" in finished.stderr
        assert sorted(os.listdir(tmp_path)) == ["report.json"]
    else:
        assert (finished.returncode, report["corrected_errors"]) == (0, errors)
        assert report["efficiency"] <= 1.25
        assert (tmp_path / "bob.bin").read_bytes() == read_key(alice).key.packed.tobytes()


def test_bench_measures_through_real_nodes():
    finished = run_cli(
        "bench",
        "--bits",
        2_000_000,
        "--profile",
        "fast",
        "--qber",
        0.05,
        "--no-decoder",
        "--json",
        *("--detections", 300_000),
    )
    found = json.loads(finished.stdout)
    (row,) = found["rows"]
    assert found["vector_path"] == VECTOR_PATH
    assert (row["frames_lost"], row["profile"]) == (0, "fast")
    assert 1 < row["efficiency"] < 1.3 and row["round_trips_per_frame"] >= 2
    assert row["share_of_decoder"] is None
    chain = found["chain"]
    assert list(chain["stages"]) == [
        "submit",
        "sifting",
        "estimation",
        "reconciliation",
        "amplification",
        "fetch",
    ]
    assert min(chain["stages"].values()) >= 0 and sum(chain["stages"].values()) == pytest.approx(
        chain["seconds"]
    )
    assert 0 < chain["secret_bits"] < chain["sifted_bits"] < chain["detections"] < 330_000
