"""Check that the kernels give the same bytes on ARM as here: python scripts/check_arm.py FOLDER/python

scripts/arm_python.sh makes that Python.
"""

import json
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parents[1] / "tests"
#: Scripts under tests/, each with the ARM instructions that its kernel should use. A script prints the
#: instructions that it did use, and a digest of its results.
EXPECTED_PATHS = {"amplification/hash_fingerprint.py": "pmull", "codes/fingerprint.py": "neon"}


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for script, expected in EXPECTED_PATHS.items():
        (own_path, own), (path, digest) = (
            json.loads(subprocess.check_output([python, TESTS / script]))
            for python in (sys.executable, sys.argv[1])
        )
        print(f"{script}: {own} with {own_path}, {digest} with {path}", flush=True)
        if (path, digest) != (expected, own):
            sys.exit(f"expected {own} with {expected}")


if __name__ == "__main__":
    main()
