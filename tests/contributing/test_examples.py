"""The examples of CONTRIBUTING.md, applied to a copy of the source."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import pytest

ROOT = Path(__file__).resolve().parents[2]
#: A block of code whose first line names its file.
EXAMPLE = re.compile(r"^ *```(python|diff)\n *# (\S+/\S+)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
TRIAL = """
import json
import qrecon
from qrecon.quantum import Fibre, default_source, record_files, simulate_block

block = simulate_block(Fibre(km=0), default_source(Fibre(), "bb84"), pulses=200_000, seed=1)
settings = {"protocol": "tagged-bb84", "detector_mismatch": 0, "multi_photon_probability": 0}
sources = [qrecon.Source(**settings, tagged_rounds=rounds) for rounds in (0, 500)]
runs = [qrecon.distill(*record_files(block), source=each, profile="fast") for each in sources]
print(json.dumps([each.report for each in runs]))
"""


def patched(text, diff):
    """Each hunk is a line of the file, and then the lines to add after it."""
    for hunk in dedent(diff).split("@@\n"):
        anchor, *added = (line[1:] for line in hunk.splitlines(keepends=True))
        assert text.count(anchor) == 1, anchor
        text = text.replace(anchor, "".join([anchor, *added]))
    return text


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """Runs Python in the extended copy, which keeps the kernels that are already compiled."""
    copy = tmp_path_factory.mktemp("extended")
    for name in ("alice", "bob", "common", "docs", "protos", "qrecon", "scripts"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("*.tmp"))
    for language, path, code in EXAMPLE.findall((ROOT / "CONTRIBUTING.md").read_text()):
        file = copy / path
        file.parent.mkdir(exist_ok=True)
        file.write_text(patched(file.read_text(), code) if language == "diff" else dedent(code))
    paths = os.pathsep.join(str(copy / name) for name in ("", "alice", "bob", "common"))

    def python(*arguments):
        environment = {**os.environ, "PYTHONPATH": paths}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=copy, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    if not (os.environ.get("UV") or shutil.which("uv")):
        pytest.skip("generating the stubs needs uv")
    python("scripts/generate_stubs.py")
    python("scripts/draw_protocol.py")
    return copy, json.loads(python("-c", TRIAL))


def test_the_new_stage_runs_and_is_documented(extended):
    copy, (run, _) = extended
    assert run["warnings"] == ["Alice says hello"]
    assert "Bob greets Alice." in (copy / "docs/protocol.md").read_text()


def test_the_new_model_and_its_setting_size_the_key(extended):
    _, (plain, tagged) = extended
    before, after = plain["estimation"], tagged["estimation"]
    assert after["model"] == "tagged-bb84"
    assert after["single_photon_key"] == before["single_photon_key"] - 500
    assert 0 < after["min_entropy_bits"] < before["min_entropy_bits"]
