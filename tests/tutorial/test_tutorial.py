import re
import runpy
import sys
from pathlib import Path

import pytest

SESSION = runpy.run_path(str(Path(__file__).with_name("tutorial_session.py")))


def wording(output):
    """Each line, without the numbers, keys and spacing that change from run to run."""
    output = re.sub(r'("key(?:_ID)?"):"[^"]+"', r"\1", output)
    output = re.sub(r"rounds, \w+", "rounds", output)  # a key's state, straight after it was submitted
    output = re.sub(r"\d[\d,.]*(e-?\d+)?", "#", output)
    return [" ".join(line.split()) for line in output.splitlines() if line.strip()]


@pytest.mark.skipif(sys.platform == "win32", reason="the tutorial is written for Bash")
def test_the_tutorial_runs_as_printed(tmp_path):
    page = SESSION["PAGE"].read_text(encoding="utf-8")
    commands, shown = zip(*SESSION["steps"](page), strict=True)
    assert len(commands) == len(re.findall(r"^\$ ", page, re.MULTILINE))

    printed = SESSION["run"](commands, tmp_path)

    assert "Both applications hold the same key.\n" in printed
    for command, expected, actual in zip(commands, shown, printed, strict=True):
        missing = [line for line in wording(expected) if line not in wording(actual)]
        assert not missing, f"$ {command}{actual}\nIf that is right, run tutorial_session.py to show it"
