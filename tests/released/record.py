"""Make a release's recordings anew: `uv run python tests/released/record.py 1536c2b`.

It extracts the released commit, and runs its recorder on that code and that code's test harness. The keys and
pools that it records are test data, and protect nothing. No credential is recorded.
"""

import argparse
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent


def main():
    sys.path.insert(0, str(HERE.parent))
    from harness.nodes import running_from
    from harness.released import COMMITS, RECORDINGS, checkout

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", choices=COMMITS)
    release = parser.parse_args().release
    (RECORDINGS / release).mkdir(exist_ok=True)
    command = [sys.executable, HERE / f"recorder_{release}.py"]
    sys.exit(subprocess.call(command, **running_from(checkout(release))))


if __name__ == "__main__":
    main()
