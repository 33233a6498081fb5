"""Reading the Dockerfile and .dockerignore, as far as this project uses them."""

import re
import shutil
from fnmatch import fnmatchcase
from pathlib import Path

ROOT = Path(__file__).parents[2]


def read_stages():
    """Each stage, as a list of (instruction, argument)."""
    text = re.sub(r"(?m)^\s*#.*\n", "", (ROOT / "Dockerfile").read_text()).replace("\\\n", "")
    stages = []
    for line in filter(str.strip, text.splitlines()):
        instruction, argument = line.split(maxsplit=1)
        if instruction == "FROM":
            stages.append([])
        stages[-1].append((instruction, argument))
    return stages


def arguments(stage, instruction):
    return [argument for each, argument in stage if each == instruction]


def is_ignored(path):
    """The last pattern that matches the path, or a folder above it, decides."""
    ignored = False
    for line in (ROOT / ".dockerignore").read_text().splitlines():
        if line and not line.startswith("#"):
            pattern = line.removeprefix("!")
            if any(fnmatchcase(each.as_posix(), pattern) for each in (path, *path.parents[:-1])):
                ignored = pattern == line
    return ignored


def copy(argument, root):
    """Do a COPY from the build context, with `root` as both the working folder and /."""
    *sources, destination = argument.split()
    target = root / destination.lstrip("/")
    for source in (ROOT / each for each in sources):
        found = [each for each in (source, *source.rglob("*")) if each.is_file()]
        files = [each for each in found if not is_ignored(each.relative_to(ROOT))]
        assert files, f"COPY {argument}: {source.name} is missing, or .dockerignore hides it"
        for file in files:
            if source.is_dir():
                copied = target / file.relative_to(source)
            else:
                copied = target / file.name if destination.endswith("/") else target
            copied.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, copied)
