"""Make small wrong edits to the code on which secrecy rests, and list those that no test notices.

    uv run --with 'mutmut>=3.10,<4' python scripts/mutate.py
    uv run --with 'mutmut>=3.10,<4' python scripts/mutate.py common/qrecon_common/store/tables/pool.py
    uv run --with 'mutmut>=3.10,<4' python scripts/mutate.py --seconds 60 --only '*:Pool.spend:*'

The edits are mutmut's, and the deletion of each call or yield that stands alone. Each is made in the memory
of a forked process, so the checkout never changes. It faces the tests that reach its line, likeliest and
fastest first, for --seconds of processor time. Survivors are printed as they are found, and the status is 1
if there is any. Many have yet to meet the test that catches them, so try them with --only and more time.
One that still survives needs a test, unless its edit changes nothing that matters. CI does not run this.

Not mutated: messages for people, constants and rule tables outside functions, and Numba kernels.
"""

import argparse
import gc
import mmap
import os
import re
import signal
import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from difflib import ndiff
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from textwrap import indent
from types import FrameType, FunctionType
from typing import Any, NamedTuple

import pytest
from _pytest.runner import runtestprotocol

try:
    import libcst as cst
    from libcst.metadata import MetadataWrapper, PositionProvider
    from mutmut.mutation.mutators import mutation_operators
except ImportError:
    sys.exit("mutmut is missing; run: uv run --with 'mutmut>=3.10,<4' python scripts/mutate.py")

ROOT = Path(__file__).resolve().parents[1]
TARGETS = [
    ROOT / path
    for path in (
        "alice/qrecon_alice/node/session.py",
        "alice/qrecon_alice/schemes",
        "alice/qrecon_alice/stages",
        "bob/qrecon_bob/node/session.py",
        "bob/qrecon_bob/stages/amplify.py",
        "bob/qrecon_bob/stages/authenticate.py",
        "bob/qrecon_bob/stages/estimate.py",
        "bob/qrecon_bob/stages/negotiate.py",
        "bob/qrecon_bob/stages/sift.py",
        "common/qrecon_common/store/tables/pool.py",
        "common/qrecon_common/protocol",
        "common/qrecon_common/crypto",
        "common/qrecon_common/security/models",
        "common/qrecon_common/security/bounds/decoy.py",
        "common/qrecon_common/security/bounds/tails.py",
        "common/qrecon_common/sifting/rounds.py",
        "common/qrecon_common/service/delivery/key_id.py",
        "common/qrecon_common/service/delivery/key_store.py",
        "common/qrecon_common/service/delivery/pieces.py",
    )
]
TESTS = [
    "tests/protocol",
    "tests/amplification",
    "tests/finite_key",
    "tests/records/test_interruptions.py",
    "tests/records/test_refused_records.py",
    "tests/records/test_sifting.py",
    "tests/records/test_sifting_rules.py",
    "tests/delivery/test_key_store.py",
    "tests/released/test_transcripts.py",
    "tests/store/test_erasure.py",
    "tests/store/test_pool_rows.py",
]
#: A test is left out if its name contains one of these. Such tests are slow, or start another process,
#: which would run the code without the edit.
LEFT_OUT = [
    "test_reconciling.py",
    "any_sequence_of_messages",
    "within_one_percent",
    "so_it_is_for_the_papers_scheme",
    "a_crash_after_any_message",
    "longest_transform",
    "randextract",
    "importing_loads",
    "a_failed_write",
    "a_hopeless_key",
    "shared_stretch",
    "dropout",
    "short_secrets_erased",
    "without_the_entropy_claimed",
    "a_biased_key",
]
_KERNELS = {"kernel", "inline", "intrinsic"}
_SQL = re.compile(r"\b(SELECT|INSERT|UPDATE|DELETE|WHERE|FROM)\b")
_CODE = cst.Module([]).code_for_node


class Mutant(NamedTuple):
    path: Path
    qualname: str
    number: int
    function: cst.FunctionDef
    #: The source lines of the statement that the edit changes.
    lines: range
    old: cst.CSTNode
    new: cst.CSTNode

    @property
    def name(self) -> str:
        return f"{self.path.relative_to(ROOT)}:{self.qualname}:{self.number}"

    @property
    def edited(self) -> Any:
        return self.function.deep_replace(self.old, self.new)

    def diff(self) -> str:
        lines = ndiff(_CODE(self.function).splitlines(), _CODE(self.edited).splitlines())
        return "\n".join(f"  {line[0]} {line[1:].strip()}" for line in lines if line[0] in "+-")

    def apply(self, live: FunctionType) -> None:
        # Python swaps a function's code only for code with the same closure. A method that uses super()
        # has one, so its replacement must also be compiled in a class and mention super.
        source = _CODE(self.edited.with_changes(decorators=[])) + "    super\n" * bool(live.__closure__)
        source = "class Holder:\n" + indent(source, "    ")
        exec(compile(source, self.path, "exec"), scope := dict(live.__globals__))
        for part in ("__code__", "__defaults__", "__kwdefaults__"):
            setattr(live, part, getattr(vars(scope["Holder"])[self.function.name.value], part))
        for each in live.__globals__.values():
            if hasattr(each, "cache_clear") and each.__wrapped__ is live:
                each.cache_clear()


def is_message(node: cst.CSTNode) -> bool:
    return isinstance(node, cst.BaseString) and " " in _CODE(node) and not _SQL.search(_CODE(node))


def edits(node: cst.CSTNode) -> Iterator[cst.CSTNode]:
    if isinstance(node, cst.Expr) and isinstance(node.value, cst.Call | cst.Yield):
        yield cst.Pass()
    for node_type, kind, operator in mutation_operators:
        # Skip edits that only change the case of SQL text. SQL ignores case, so no test could catch them.
        if not isinstance(node, node_type) or kind in ("string.lower", "string.upper"):
            continue
        for new in operator(node):
            if kind == "argument.removal":
                (lost, *_) = [each for each in node.args if not any(each is kept for kept in new.args)]
                # Skip edits that drop a positional argument: the call nearly always raises, which tests
                # nothing.
                if is_message(lost.value) or (len(new.args) < len(node.args) and not lost.keyword):
                    continue
            yield new


def mutants_of(path: Path) -> Iterator[Mutant]:
    wrapper = MetadataWrapper(cst.parse_module(path.read_text()))
    positions = wrapper.resolve(PositionProvider)

    def walk(node: cst.CSTNode, lines: range) -> Iterator[tuple[range, cst.CSTNode, cst.CSTNode]]:
        if isinstance(node, cst.Annotation | cst.Decorator) or is_message(node):
            return
        if isinstance(node, cst.BaseStatement):
            lines = range(positions[node].start.line, positions[node].end.line + 1)
        yield from ((lines, node, new) for new in edits(node))
        for child in node.children:
            yield from walk(child, lines)

    for top in wrapper.module.body:
        owner, members = (
            (f"{top.name.value}.", top.body.body) if isinstance(top, cst.ClassDef) else ("", [top])
        )
        for each in members:
            if isinstance(each, cst.FunctionDef) and _KERNELS.isdisjoint(
                _CODE(mark.decorator) for mark in each.decorators
            ):
                for number, edit in enumerate(walk(each, range(0)), 1):
                    yield Mutant(path, owner + each.name.value, number, each, *edit)


def passes(test: pytest.Item) -> bool:
    return not any(report.failed for report in runtestprotocol(test, log=False))


def in_child(work: Callable[[], int]) -> int:
    if not (child := os.fork()):
        try:
            os._exit(work())
        finally:
            os._exit(2)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


class Trials:
    """A pytest plugin. It runs the tests once as they are, and then forks for each mutant."""

    def __init__(self, mutants: list[Mutant], seconds: float) -> None:
        self.mutants, self.seconds = mutants, seconds
        self.totals: Counter[str] = Counter()
        self._cost: dict[pytest.Item, float] = {}
        self._reach: dict[tuple[str, int], set[pytest.Item]] = defaultdict(set)
        #: How many mutants each test has caught, by function and by file.
        self._caught: Counter[tuple[pytest.Item, object]] = Counter()

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        if session.testsfailed:
            pytest.exit("the tests cannot be collected", 2)
        for test in session.items:
            self._measure(test)
        if in_child(lambda: not all(map(passes, session.items))):
            pytest.exit("a test fails when it is repeated in a forked process, even with no edit", 2)
        print(f"\n{len(self.mutants)} mutants, {len(session.items)} tests", flush=True)
        for done, mutant in enumerate(self.mutants, 1):
            status, detail = self._try(mutant)
            self.totals[status] += 1
            if status != "killed":
                print(f"[{done}] {mutant.name} {status}{detail}\n{mutant.diff()}", flush=True)
        return True

    def _measure(self, test: pytest.Item) -> None:
        def on_line(frame: FrameType, *_: object) -> Any:
            self._reach[frame.f_code.co_filename, frame.f_lineno].add(test)
            return on_line

        def on_call(frame: FrameType, *_: object) -> Any:
            return on_line if frame.f_code.co_filename in files else None

        files, start = self._files, time.process_time()
        threading.settrace(on_call)
        sys.settrace(on_call)
        passed = passes(test)
        sys.settrace(None)
        threading.settrace(None)
        self._cost[test] = time.process_time() - start
        if not passed:
            pytest.exit(f"{test.nodeid} fails with no edit", 2)

    @cached_property
    def _files(self) -> set[str]:
        return {str(mutant.path) for mutant in self.mutants}

    @cached_property
    def _functions(self) -> dict[tuple[str, str], FunctionType]:
        found = [each for each in gc.get_objects() if type(each) is FunctionType]
        # Garbage collection in a forked child would touch, and so copy, all the memory that it shares.
        gc.freeze()
        return {(each.__code__.co_filename, each.__code__.co_qualname): each for each in found}

    def _tests_for(self, mutant: Mutant) -> list[pytest.Item]:
        tests = set().union(*(self._reach[str(mutant.path), line] for line in mutant.lines))
        cases: Counter[object] = Counter()
        rank = {}
        for test in sorted(tests, key=self._cost.__getitem__):
            # Keep the many cases of one parametrized test from using up the mutant's time.
            cases[family := test.nodeid.partition("[")[0]] += 1
            odds = 1 + 20 * self._caught[test, mutant.function] + 2 * self._caught[test, mutant.path]
            rank[test] = (self._cost[test] + 0.002) * cases[family] / odds
        return sorted(rank, key=rank.__getitem__)

    def _try(self, mutant: Mutant) -> tuple[str, str]:
        if not (tests := self._tests_for(mutant)):
            return "unreached", ""
        live = self._functions[str(mutant.path), mutant.qualname]
        with mmap.mmap(-1, 4) as begun:
            code, count = in_child(lambda: self._run(mutant, live, tests, begun)), int.from_bytes(begun)
        if not count:
            return "not applied", ""
        if code == 0:
            return "survived", f" {count} of {len(tests)} tests"
        self._caught.update([(tests[count - 1], mutant.function), (tests[count - 1], mutant.path)])
        return "hung" if code in (-signal.SIGPROF, -signal.SIGALRM) else "killed", ""

    def _run(self, mutant: Mutant, live: FunctionType, tests: list[pytest.Item], begun: mmap.mmap) -> int:
        mutant.apply(live)
        for count, test in enumerate(tests, 1):
            begun[:] = count.to_bytes(4)
            # The limit is in processor time, so a busy machine is not mistaken for an endless loop. The
            # wall-clock alarm catches a deadlock, which uses no processor time.
            signal.setitimer(signal.ITIMER_PROF, 1 + 4 * self._cost[test])
            signal.alarm(30 + int(40 * self._cost[test]))
            if not passes(test):
                return 1
            if time.process_time() > self.seconds:
                break
        return 0


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("paths", nargs="*", type=Path, default=TARGETS, help="files or folders to mutate")
    parser.add_argument("--seconds", type=float, default=1.0, help="the time for one mutant's tests")
    parser.add_argument(
        "--only",
        nargs="+",
        default=["*"],
        metavar="NAME",
        help="mutants as a run names them; * is a wildcard",
    )
    arguments, mutants = parser.parse_args(), []
    for path in map(Path.resolve, arguments.paths):
        files = sorted(path.rglob("*.py")) if path.is_dir() else [path]
        if not (path.is_relative_to(ROOT) and path.exists() and files and files[0].suffix == ".py"):
            sys.exit(f"{path} is not a Python file or folder of this checkout")
        mutants += [mutant for file in files for mutant in mutants_of(file)]
    mutants = [each for each in mutants if any(fnmatchcase(each.name, name) for name in arguments.only)]
    if not mutants:
        sys.exit("no mutant has such a name; a run prints them as FILE:FUNCTION:NUMBER")
    os.chdir(ROOT)
    trials, selection = Trials(mutants, arguments.seconds), f"not ({' or '.join(LEFT_OUT)})"
    options = ["-qq", "-n0", "-s", "--timeout=0", "--tb=no", "--assert=plain", "-p", "no:cacheprovider"]
    if status := pytest.main([*TESTS, "-k", selection, *options], plugins=[trials]):
        sys.exit(status)
    print(f"{len(mutants)} mutants:", ", ".join(f"{n} {status}" for status, n in trials.totals.most_common()))
    sys.exit(not set(trials.totals) <= {"killed", "hung"})


if __name__ == "__main__":
    main()
