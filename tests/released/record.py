"""Make the recordings anew: `uv run python tests/released/record.py`.

It extracts the released commit, and runs recorder.py on that code and that code's test harness. The keys and
pools that it records are test data, and protect nothing. No credential is recorded.
"""

import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent


def main():
    sys.path.insert(0, str(HERE.parent))
    from harness.nodes import running_from
    from harness.released import checkout

    sys.exit(subprocess.call([sys.executable, HERE / "recorder.py"], **running_from(checkout())))


if __name__ == "__main__":
    main()
