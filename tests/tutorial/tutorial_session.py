"""Runs the `console` blocks of docs/tutorial.md in one shell, in order and exactly as printed.

After a command's output has changed, `uv run python tests/tutorial/tutorial_session.py` writes the new
output into the page.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"
_BLOCK = re.compile(r"(?<=^```console\n).*?(?=^```$)", re.MULTILINE | re.DOTALL)
# A command goes on over a here-document, or over lines that end in a backslash. Its output follows it.
_STEP = re.compile(r"^\$ (.*<<'EOF'\n(?:.*\n)*?EOF\n|(?:.*\\\n)*.*\n)((?:(?!\$ ).*\n)*)", re.MULTILINE)
_END = "-- the command has ended --"


def steps(page):
    """Each command, and the output that the page shows for it."""
    return [step for block in _BLOCK.findall(page) for step in _STEP.findall(block)]


def run(commands, folder):
    """Each command's output. The first command that fails ends the run."""
    import fcntl

    script = "".join(f"{command}(exit $?) || exit\necho '{_END}'\n" for command in commands)
    # This is what activating the environment does, in place of the page's installation step.
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # The page's ports are fixed, so runs on one machine take turns. The lock needs no file of its own.
    with tempfile.TemporaryFile("w+") as printed:
        turn = os.open(tempfile.gettempdir(), os.O_RDONLY)
        fcntl.flock(turn, fcntl.LOCK_EX)
        shell = subprocess.Popen(
            ["bash", "-o", "pipefail", "-c", script],
            cwd=folder,
            env={**os.environ, "PATH": path, "COLUMNS": "110", "no_proxy": "localhost"},
            stdin=subprocess.DEVNULL,
            stdout=printed,
            stderr=printed,
            start_new_session=True,
        )
        try:
            with suppress(subprocess.TimeoutExpired):
                shell.wait(220)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
            shell.wait()
            os.close(turn)
        printed.seek(0)
        *outputs, rest = printed.read().replace(f"{Path(folder).resolve()}/", "").split(f"{_END}\n")
    assert len(outputs) == len(commands), f"this failed or hung:\n$ {commands[len(outputs)]}{rest}"
    return ["".join(f"{line.rstrip()}\n" for line in output.splitlines()) for output in outputs]


def rewrite():
    page = PAGE.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(run([command for command, _ in steps(page)], folder))
    page = _BLOCK.sub(lambda block: _STEP.sub(lambda step: f"$ {step[1]}{next(outputs)}", block[0]), page)
    PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    rewrite()
