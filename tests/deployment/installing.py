"""Building, installing and trying qrecon with uv, outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def uv(*arguments):
    if not (program := os.environ.get("UV") or shutil.which("uv")):
        pytest.skip("this needs uv")
    finished = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True, umask=0o022)
    assert finished.returncode == 0, finished.stderr


def build_wheel(source, out):
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", out, source)
    (wheel,) = out.glob("*.whl")
    return wheel


def install(requirement, folder, *options):
    """Make `folder` a new environment that holds `requirement` and what it needs."""
    uv("venv", "--no-project", "--python", os.path.realpath(sys.executable), folder)
    uv("pip", "install", "--python", folder, *options, requirement)
    return folder


def assert_demo_runs(environment, folder, **variables):
    inherited = {
        name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "NUMBA_CACHE_DIR")
    }
    options = {"cwd": folder, "env": inherited | variables, "capture_output": True, "text": True}
    where = subprocess.run(
        [environment / "bin/python", "-c", "import qrecon; print(qrecon.__file__)"], **options
    )
    assert Path(where.stdout.strip()).is_relative_to(environment), where.stderr

    finished = subprocess.run([environment / "bin/qrecon", "demo", "--seed", "1", "--json"], **options)

    assert finished.returncode == 0, finished.stderr
    report = json.loads(finished.stdout)
    assert report["verified_bits"] == report["key_bits"] == 1_000_000
    assert 19_000 < report["corrected_errors"] < 21_000
