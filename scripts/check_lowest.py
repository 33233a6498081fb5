"""Run qrecon with each direct dependency, those of the extras too, at exactly its declared lower bound.

By default this runs tests/portability/at_lowest.py, which compiles few kernels. With --full it also
runs the demo from detector records, which compiles those of a node.
"""

import json
import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[1]
UV = os.environ.get("UV", "uv")


def untested_bounds(installed: dict[str, str]) -> list[str]:
    """List the lower bounds that were not installed: uv silently goes higher if another package needs it."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    faults = []
    for wanted in (Requirement(text) for group in groups for text in group):
        if wanted.name == project["name"] or (wanted.marker and not wanted.marker.evaluate()):
            continue
        version = Version(installed[canonicalize_name(wanted.name)])
        if version not in [Version(each.version) for each in wanted.specifier if each.operator == ">="]:
            faults.append(f"{wanted} cannot be installed below {version}; make that its bound")
    return faults


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "environment")
        python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
        lowest = ["--resolution", "lowest-direct", "--all-extras", "-r", "pyproject.toml", "-e", "."]
        subprocess.run(
            [UV, "venv", "--quiet", "--no-project", "--python", sys.executable, folder], check=True
        )
        subprocess.run([UV, "pip", "install", "--quiet", "--python", python, *lowest], cwd=ROOT, check=True)
        listed = subprocess.check_output([UV, "pip", "list", "--quiet", "--python", python, "--format=json"])
        if faults := untested_bounds({each["name"]: each["version"] for each in json.loads(listed)}):
            sys.exit("\n".join(faults))
        variables = {**os.environ, "NUMBA_CACHE_DIR": scratch, "PYTHONDONTWRITEBYTECODE": ""}
        runs = [[ROOT / "tests/portability/at_lowest.py"]]
        if "--full" in sys.argv:
            runs.append(["-m", "qrecon", "demo", "--km", "25", "--seed", "1"])
        for arguments in runs:
            if subprocess.call([python, *arguments], cwd=scratch, env=variables):
                sys.exit("qrecon fails at its lowest versions; raise the bound at fault in pyproject.toml")


if __name__ == "__main__":
    main()
