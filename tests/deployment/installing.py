"""Building and installing qrecon with uv, outside the checkout."""

import os
import shutil
import subprocess
import sys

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
