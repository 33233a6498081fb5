"""Make small wrong edits to the code on which secrecy rests, and list those that no test notices.

    uv run --with 'mutmut>=3.10,<4' python scripts/mutate.py
    uv run --with 'mutmut>=3.10,<4' python scripts/mutate.py common/qrecon_common/store/pool.py

Arguments are files or folders to mutate, in place of TARGETS. mutmut works on a copy in .mutation_cache/, so
the checkout is never changed. Each survivor is printed as a diff, and the status is 1 if there is any. A
survivor needs a test, unless its edit changes nothing that matters. With the test written and the source
unchanged, --only tries the named mutants again. CI does not run this.

Not mutated: messages for people, constants outside functions, and Numba kernels.
"""

import argparse
import ast
import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from fnmatch import fnmatchcase
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SCRATCH = ROOT / ".mutation_cache"
PACKAGES = [
    ROOT / path for path in ("qrecon", "common/qrecon_common", "alice/qrecon_alice", "bob/qrecon_bob")
]
TARGETS = [
    ROOT / path
    for path in (
        "alice/qrecon_alice/session.py",
        "alice/qrecon_alice/stages",
        "bob/qrecon_bob/session.py",
        "bob/qrecon_bob/stages/authenticate.py",
        "common/qrecon_common/protocol",
        "common/qrecon_common/crypto",
        "common/qrecon_common/store/pool.py",
        "common/qrecon_common/delivery/key_id.py",
        "common/qrecon_common/delivery/key_store.py",
        "common/qrecon_common/delivery/pieces.py",
    )
]
TESTS = [
    "tests/protocol",
    "tests/amplification",
    "tests/delivery/test_key_store.py",
    "tests/released/test_transcripts.py",
    "tests/store/test_erasure.py",
]
#: Parts of the names of tests that are slow or start a process. A survivor runs every test that reaches it.
LEFT_OUT = [
    "test_reconciling.py",
    "any_sequence_of_messages",
    "within_one_percent",
    "so_it_is_for_the_papers_scheme",
    "a_crash_after_any_message",
    "discarded_frames_lower",
    "reordered_frames",
    "options_that_disagree",
    "no_more_frames_are_open",
    "wrong_decode",
    "a_repair_survives",
    "longest_transform",
    "a_long_key_matches",
    "randextract",
    "importing_loads",
    "a_failed_write",
    "restarting",
    "hopeless",
    "shared_stretch",
    "dropout",
    "short_secrets_erased",
    "without_the_entropy_claimed",
    "a_biased_key",
    "an_imported_set",
]
_MESSAGE = "# a message"
_SQL = re.compile(r"\b(SELECT|INSERT|UPDATE|DELETE|WHERE|FROM)\b")
_PROPERTY = re.compile(r"^    @property\n(    def (\w+)\(.*\n(?:(?:        .*)?\n)+)", re.MULTILINE)


def messages(node: ast.AST) -> list[ast.expr]:
    """The strings of several words under `node`, but for docstrings and SQL."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return []
    if isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Constant) and isinstance(node.value, str)):
        text = ast.unparse(node)
        return [node] if " " in text and not _SQL.search(text) else []
    return [found for child in ast.iter_child_nodes(node) for found in messages(child)]


def prepared(source: str) -> str:
    """The same program, spelt so that mutmut skips its messages and does not skip its properties."""
    data = source.encode()
    lines = data.splitlines(keepends=True)
    for node in sorted(
        messages(ast.parse(source)), key=lambda each: (each.lineno, each.col_offset), reverse=True
    ):
        start = sum(map(len, lines[: node.lineno - 1])) + node.col_offset
        end = sum(map(len, lines[: (node.end_lineno or 0) - 1])) + (node.end_col_offset or 0)
        alone = f"(\n{'':12}{ast.unparse(node)}  {_MESSAGE}\n{'':8})"
        data = data[:start] + alone.encode() + data[end:]
    return _PROPERTY.sub(r"\1    \2 = property(\2)\n\n", data.decode())


def files_to_mutate(paths: list[Path]) -> list[Path]:
    """As they are named in the copy, where the packages lie side by side."""
    files = []
    for path in map(Path.resolve, paths):
        package = next((each for each in PACKAGES if path.is_relative_to(each)), None)
        found = sorted(path.rglob("*.py")) if path.is_dir() else [path]
        if package is None or not path.exists() or not found or found[0].suffix != ".py":
            sys.exit(f"{path} is not a Python file or folder of qrecon's packages")
        files += [file.relative_to(package.parent) for file in found]
    return sorted(set(files))


def make_copy(folder: Path, files: list[Path]) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    for source in (*PACKAGES, ROOT / "tests"):
        shutil.copytree(source, folder / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    for file in files:
        (folder / file).write_text(prepared((folder / file).read_text()))
    settings = {
        "source_paths": [package.name for package in PACKAGES],
        "only_mutate": list(map(str, files)),
        "do_not_mutate_patterns": [f"{_MESSAGE}$"],
        # SQL ignores case, so these would survive by the hundred.
        "disable_mutation_types": ["string.lower", "string.upper"],
        "pytest_add_cli_args_test_selection": [*TESTS, "-k", f"not ({' or '.join(LEFT_OUT)})"],
        "pytest_add_cli_args": [
            "--import-mode=importlib",
            "--assert=plain",
            "--tb=no",
            "-p",
            "no:cacheprovider",
        ],
        # A timeout counts as caught, so a busy machine must not cause one.
        "timeout_multiplier": 3.0,
        "timeout_constant": 5.0,
        "use_git_change_detection": False,
    }
    table = "".join(f"{name} = {json.dumps(value)}\n" for name, value in settings.items())
    (folder / "pyproject.toml").write_text(
        f'[tool.pytest.ini_options]\npythonpath = ["tests"]\n[tool.mutmut]\n{table}'
    )


def run_mutmut(folder: Path, jobs: int, only: list[str]) -> None:
    environment = {
        **{name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"},
        "NUMBA_CACHE_DIR": str(SCRATCH / "kernels"),
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    log = SCRATCH / "mutmut.log"
    print(f"Running mutmut; its progress goes to {log}", file=sys.stderr)
    with log.open("w") as output:
        command = [sys.executable, "-m", "mutmut", "run", "--max-children", str(jobs), *only]
        if subprocess.run(command, cwd=folder, env=environment, stdout=output, stderr=output).returncode:
            sys.exit(f"mutmut failed; see the end of {log}")


def report(folder: Path, files: list[Path], only: list[str]) -> bool:
    """Print the mutants that were not caught, and the totals. Returns whether all were caught."""
    # mutmut reads its settings from the working folder, on import.
    os.chdir(folder)
    from mutmut.mutation.data import SourceFileMutationData
    from mutmut.mutation.diff_apply import get_diff_for_mutant
    from mutmut.stats import status_by_exit_code

    totals: Counter[str] = Counter()
    caught = ("killed", "timeout", "segfault")
    for file in files:
        results = SourceFileMutationData(path=file)
        results.load()
        for name, code in results.exit_code_by_key.items():
            if only and not any(fnmatchcase(name, pattern) for pattern in only):
                continue
            totals[status := status_by_exit_code[code]] += 1
            if status not in caught:
                print(f"# {name}: {status}\n{get_diff_for_mutant(name, path=file)}\n")
    counts = ", ".join(f"{count} {status}" for status, count in totals.most_common())
    print(f"{totals.total()} mutants: {counts}")
    return all(status in caught for status in totals)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("paths", nargs="*", type=Path, default=TARGETS)
    parser.add_argument("--jobs", type=int, default=1, help="how many mutants to try at once")
    parser.add_argument(
        "--only", nargs="+", default=[], metavar="NAME", help="mutants as a run names them; * is a wildcard"
    )
    arguments = parser.parse_args()
    if find_spec("mutmut") is None:
        sys.exit("mutmut is not installed; --help gives a command that brings it")
    folder, files = SCRATCH / "copy", files_to_mutate(arguments.paths)
    make_copy(folder, files)
    run_mutmut(folder, arguments.jobs, arguments.only)
    sys.exit(0 if report(folder, files, arguments.only) else 1)


if __name__ == "__main__":
    main()
