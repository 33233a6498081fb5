"""Time two commits against each other: `uv run python benchmarks/compare_commits.py OLD NEW [CASE...]`.

Each commit runs its own pair of nodes, from its own source and on this environment's packages. The two get
the same blocks in alternating turns, so that a machine whose speed drifts affects both alike. A turn lasts
from the first submission to the last acknowledgement, and fails unless both sides hold the same key.

A stream's turn lasts from the first bit in to the last bit out. A commit that has no streams gets the same
bits as one key, or for `pieces` as one key for each piece. The CPU time of each engine's thread is read from
/proc, so it is shown only on Linux.

Only the command line and the Python client are used, so any commit from the first release on will do.
"""

import argparse
import io
import json
import os
import random
import socket
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("qrecon", "common", "alice", "bob")
QBER = 0.02
BLOCKS_AT_ONCE = 16
#: The untimed first turn of a case, which compiles its kernels, has one block of at most this size.
#: Fewer detections might give no secret, so --scale makes no lone block smaller.
WARM_UP_SIZE = 500_000


class Case(NamedTuple):
    #: The bits of a sifted key, or the detections of a block of records.
    size: int
    blocks: int
    options: dict[str, str]
    records: bool = False
    #: Where a commit has streams, the blocks are written to one, in pieces of at most so many bits.
    piece_bits: int = 0

    def scaled(self, scale: float) -> "Case":
        """Change the number of blocks if there are several, and otherwise the size of the one."""
        if self.blocks > 1:
            return self._replace(blocks=max(round(self.blocks * scale), 2))
        return self._replace(size=max(round(self.size * scale), WARM_UP_SIZE))


CASES = {
    "long-balanced": Case(1 << 28, 1, {"profile": "balanced"}),
    "long-fast": Case(1 << 28, 1, {"profile": "fast"}),
    "stream-balanced": Case(1 << 29, 1, {"profile": "balanced"}, piece_bits=1 << 22),
    "stream-fast": Case(1 << 29, 1, {"profile": "fast"}, piece_bits=1 << 22),
    "pieces": Case(10_000, 1000, {"profile": "balanced"}, piece_bits=10_000),
    "short": Case(10_000, 400, {"profile": "balanced"}),
    "paper": Case(4_000_000, 1, {"scheme": "paper"}),
    "records": Case(10**7, 1, {"profile": "balanced"}, records=True),
}


# Each commit has a child process, which imports that commit's qrecon and runs its turns.


def qrecon_command(*arguments: object) -> list[str]:
    return [sys.executable, "-P", "-m", "qrecon", *map(str, arguments)]


#: Runs qrecon with its threads' names made known to Linux, so that the engine's can be found in /proc.
WITH_THREAD_NAMES = """
import contextlib, pathlib, runpy, threading
def run(thread, run=threading.Thread.run):
    with contextlib.suppress(OSError):
        pathlib.Path("/proc/thread-self/comm").write_text(thread.name[:15])
    run(thread)
threading.Thread.run = run
runpy.run_module("qrecon", run_name="__main__")
"""


def engine_seconds(node: psutil.Process) -> float:
    """The CPU time of a node's engine thread, or 0 where that cannot be found."""
    for thread in node.threads():
        with suppress(OSError):
            if Path(f"/proc/{node.pid}/task/{thread.id}/comm").read_text() == "engine\n":
                return thread.user_time + thread.system_time
    return 0.0


def free_base_port() -> int:
    """A port from which `qrecon init` can take eight, and two more for the status pages."""
    for base in random.sample(range(25_000, 25_890), 100):
        with suppress(OSError), ExitStack() as probes:
            for port in (*range(base, base + 8), base + 1000, base + 1001):
                probes.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return base
    sys.exit("found no free ports")


@contextmanager
def running_link(folder: Path) -> Iterator[tuple[list[Any], list[psutil.Process]]]:
    """Alice's and Bob's clients, and their nodes' processes."""
    from qrecon import Client

    init = qrecon_command("init", folder, "--base-port", free_base_port())
    subprocess.run(init, check=True, stdout=subprocess.DEVNULL)
    with ExitStack() as cleanup:
        clients, nodes = [], []
        for role in ("alice", "bob"):
            # A refill of the pool would take the short secrets, and leave no key to compare.
            config = folder / role / "config.toml"
            lines = [line for line in config.read_text().splitlines() if not line.startswith("refill_keys")]
            config.write_text("\n".join(lines).replace("[auth]", "[auth]\nrefill_keys = 0"))
            log = cleanup.enter_context((folder / f"{role}.log").open("wb"))
            command = [
                sys.executable,
                "-P",
                "-c",
                WITH_THREAD_NAMES,
                role,
                folder / role,
                "--until-stdin-closes",
            ]
            node = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
            nodes.append(psutil.Process(cleanup.enter_context(node).pid))
            clients.append(cleanup.enter_context(Client(folder / role, connect_seconds=120)))
        yield clients, nodes


def sifted_keys(bits: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(seed)
    alice = generator.integers(0, 2, bits, np.uint8)
    bob = alice.copy()
    bob[generator.integers(0, bits, round(QBER * bits))] ^= 1
    return alice, bob


def simulated_records(detections: int, seed: int, folder: Path) -> tuple[Path, Path]:
    """Indexed records of 50 km of decoy-state BB84. Their source.toml is written beside them."""
    options = "--km", 50, "--detections", detections, "--seed", seed, "--binary", "--force", "--out", folder
    subprocess.run(qrecon_command("simulate", *options), check=True, capture_output=True)
    return folder / "alice.qrec", folder / "bob.qrec"


def run_turn(clients: list[Any], nodes: list[psutil.Process], folder: Path, turn: int, case: Case) -> Any:
    """The turn's figures, or None if this commit cannot run the case."""
    if case.records and not hasattr(clients[0], "submit_records"):
        return None
    blocks = {
        str(seed): simulated_records(case.size, seed, folder)
        if case.records
        else sifted_keys(case.size, seed)
        for seed in range(turn << 20, (turn << 20) + case.blocks)
    }

    def one_side(client: Any, key_id: str, data: Any) -> Any:
        if case.records:
            client.submit_records(key_id, data, source=folder / "source.toml", test_key=True, **case.options)
        else:
            client.submit(key_id, data, **case.options)
        result = client.fetch(key_id)
        client.acknowledge(key_id)
        return result

    def as_keys(side: int) -> list[Any]:
        with ThreadPoolExecutor(BLOCKS_AT_ONCE) as threads:
            return list(threads.map(lambda name: one_side(clients[side], name, blocks[name][side]), blocks))

    def write(side: int) -> None:
        with clients[side].stream(f"turn-{turn}", **case.options) as stream:
            for keys in blocks.values():
                for start in range(0, case.size, case.piece_bits):
                    stream.write(keys[side][start : start + case.piece_bits])

    def as_stream(side: int) -> list[Any]:
        with ThreadPoolExecutor(1) as writer:
            writing = writer.submit(write, side)
            results = list(clients[side].stream(f"turn-{turn}"))
        writing.result()
        return results

    def cpu_seconds() -> np.ndarray:
        return np.array([*(sum(node.cpu_times()[:2]) for node in nodes), *map(engine_seconds, nodes)])

    run_side = as_stream if case.piece_bits and hasattr(clients[0], "stream") else as_keys
    cpu_before, began = cpu_seconds(), time.perf_counter()
    with ThreadPoolExecutor(2) as sides:
        results = list(zip(*sides.map(run_side, (0, 1)), strict=True))
    wall, (alice_cpu, bob_cpu, *engines) = time.perf_counter() - began, cpu_seconds() - cpu_before
    if any(not hers.bits or hers.packed != his.packed for hers, his in results):
        sys.exit("the two nodes did not release the same key")
    reports, millions = [his.report for _, his in results], case.size * case.blocks / 1e6
    return {
        "wall": wall,
        "rate": millions / wall,
        "alice": alice_cpu,
        "bob": bob_cpu,
        "cpu": alice_cpu + bob_cpu,
        "alice_engine": 1000 * engines[0] / millions,
        "bob_engine": 1000 * engines[1] / millions,
        "f": np.average(
            [each["efficiency"] for each in reports], weights=[each["verified_bits"] for each in reports]
        ),
        "discarded": sum(report["discarded_bits"] for report in reports),
    }


def serve() -> None:
    """Run one turn for each Case on standard input, and print its figures as a line of JSON."""
    with tempfile.TemporaryDirectory() as scratch, running_link(Path(scratch, "link")) as link:
        for turn, line in enumerate(sys.stdin):
            figures = run_turn(*link, Path(scratch, "records"), turn, Case(*json.loads(line)))
            print(json.dumps(figures), flush=True)


# The parent process, which gives the turns and compares them.


def git(*arguments: str) -> bytes:
    done = subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True)
    if done.returncode:
        sys.exit(f"git {' '.join(arguments)} failed: {done.stderr.decode().strip()}")
    return done.stdout


def source_of(commit: str) -> Path:
    """A commit's packages. The folder is kept between runs, and with it the compiled kernels."""
    if commit == ".":
        return ROOT
    full = git("rev-parse", "--verify", f"{commit}^{{commit}}").decode().strip()
    folder = ROOT / ".released_cache" / full
    if not folder.is_dir():
        folder.parent.mkdir(exist_ok=True)
        # tests/harness/released.py shares these folders, and needs the harness in them.
        archive = git("archive", full, *PACKAGES, "tests/harness")
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(Path(scratch, full))
            Path(scratch, full).rename(folder)
    return folder


def start(source: Path) -> subprocess.Popen:
    path = os.pathsep.join(str(source / part) for part in ("", "common", "alice", "bob"))
    command, pipe = [sys.executable, "-P", __file__, "--serve"], subprocess.PIPE
    return subprocess.Popen(
        command, env=os.environ | {"PYTHONPATH": path}, stdin=pipe, stdout=pipe, text=True
    )


def ask(child: subprocess.Popen, case: Case) -> Any:
    print(json.dumps(case), file=child.stdin, flush=True)
    return json.loads(child.stdout.readline() or sys.exit("one commit's run stopped; its error is above"))


def compare(commits: list[str], children: list[subprocess.Popen], case: Case, runs: int) -> None:
    warm_up = case._replace(size=min(case.size, WARM_UP_SIZE), blocks=1)
    warmed = [ask(child, warm_up) for child in children]
    if None in warmed:
        print(f"  skipped: {commits[warmed.index(None)]} does not take detector records")
        return
    turns = [[ask(child, case) for child in children] for _ in range(runs)]
    line = (
        "{wall:.2f} s; CPU {alice:.2f} s at Alice, {bob:.2f} s at Bob; f = {f:.4f}; {discarded:.0f} bits lost"
    )
    for commit, own in zip(commits, zip(*turns, strict=True), strict=True):
        medians = {field: statistics.median(each[field] for each in own) for field in own[0]}
        print(f"  {commit:10} {line.format(**medians)}")
        engines = "; engine threads {alice_engine:.1f} and {bob_engine:.1f} ms a million" * bool(
            medians["bob_engine"]
        )
        print(f"  {'':10} {medians['rate']:.3g} million a second{engines.format(**medians)}")
    for field, label in (("wall", "wall time"), ("cpu", "CPU time")):
        ratios = sorted(old[field] / new[field] for old, new in turns)
        spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
        print(f"  {commits[1]} is {statistics.median(ratios):.2f} times as fast by {label} ({spread})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", help="a commit")
    parser.add_argument("new", help="another commit, or . for the files of this checkout")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--runs", type=int, default=3, help="timed turns of each commit in each case")
    parser.add_argument("--scale", type=float, default=1, help="multiply each turn's work by this")
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)!r}; choose from {', '.join(CASES)}")
    if given.runs < 1 or not given.scale > 0:
        parser.error("--runs and --scale must be above 0")
    commits = [given.old, given.new]
    with ExitStack() as cleanup:
        children = [cleanup.enter_context(start(source)) for source in list(map(source_of, commits))]
        for name in given.cases or CASES:
            case = CASES[name].scaled(given.scale)
            unit = "detections" if case.records else f"bits at {QBER:.0%} errors"
            print(f"{name}: {case.blocks} x {case.size:,} {unit}, medians of {given.runs}", flush=True)
            compare(commits, children, case, given.runs)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
