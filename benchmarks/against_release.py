"""This checkout against the first release, by turns (Linux): `uv run python benchmarks/against_release.py`.

Each version keeps a pair of nodes, and both get the same keys. A turn runs from the start of submitting to
the end of fetching. Processor time is that of the two nodes.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
#: The profile, the bits of a key, and how many keys.
CASES = {
    "long-balanced": ("balanced", 1 << 28, 1),
    "long-fast": ("fast", 1 << 28, 1),
    "stream-balanced": ("balanced", 10**6, 64),
    "stream-fast": ("fast", 10**6, 64),
    "short": ("balanced", 10**4, 200),
}
QBER = 0.02


def _processor_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def serve() -> None:
    """Run the turns that come on standard input, with whichever qrecon is on the path."""
    from qrecon.lab.throwaway import throwaway_link

    with throwaway_link(pool_keys=20_000) as link:
        for turn, line in enumerate(sys.stdin):
            print(json.dumps(run_turn(link, turn, *json.loads(line))), flush=True)


def run_turn(link, turn: int, profile: str, bits: int, count: int) -> dict[str, float]:
    from qrecon.lab.simulation import simulate_keys
    from qrecon_common.base.entropy import binary_entropy

    keys = {f"{turn}-{at}": simulate_keys(bits, QBER, turn << 20 | at) for at in range(count)}
    clients = link.alice, link.bob

    def run(side: int) -> list:
        for name, pair in keys.items():
            clients[side].submit(name, pair[side], profile=profile)
        return [clients[side].fetch(name) for name in keys]

    before, began = [_processor_seconds(each.pid) for each in link.processes], time.perf_counter()
    with ThreadPoolExecutor(2) as threads:
        alices, bobs = threads.map(run, (0, 1))
    wall = time.perf_counter() - began
    alice, bob = (
        _processor_seconds(each.pid) - was for each, was in zip(link.processes, before, strict=True)
    )
    for (name, pair), *results in zip(keys.items(), alices, bobs, strict=True):
        if any(result.packed != pair[0].packed.tobytes() for result in results):
            sys.exit(f"key {name} did not come back whole")
        for client in clients:
            client.acknowledge(name)
    reports = [result.report for result in bobs]
    least = sum(each["verified_bits"] * binary_entropy(each["qber_measured"]) for each in reports)
    leaked = sum(each["leaked_bits"] for each in reports)
    return {"wall": wall, "cpu": alice + bob, "alice": alice, "bob": bob, "f": leaked / least}


def _start(root: Path) -> subprocess.Popen:
    path = os.pathsep.join(str(root / part) for part in ("", "common", "alice", "bob"))
    return subprocess.Popen(
        [sys.executable, __file__, "--serve"],
        env={**os.environ, "PYTHONPATH": path},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _ask(version: subprocess.Popen, *turn: object) -> dict[str, float]:
    print(json.dumps(turn), file=version.stdin, flush=True)
    return json.loads(version.stdout.readline() or sys.exit("a version stopped"))


def compare(cases: list[str], runs: int, shrink: int) -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    from harness.released import checkout

    with ExitStack() as cleanup:
        versions = [cleanup.enter_context(_start(root)) for root in (checkout(), ROOT)]
        for name in cases:
            profile, bits, count = CASES[name]
            for version in versions:
                _ask(version, profile, min(bits, 1 << 22), min(count, 4))
            size = (bits // shrink, 1) if count == 1 else (bits, max(count // shrink, 2))
            turns = [[_ask(version, profile, *size) for version in versions] for _ in range(runs)]
            print(f"{name}: {size[1]} x {size[0]:,} bits at {QBER:.0%}, medians of {runs}")
            for label, own in zip(("release", "now"), zip(*turns, strict=True), strict=True):
                median = {field: statistics.median(each[field] for each in own) for field in own[0]}
                line = "{wall:.2f} s, processor {alice:.2f} s at Alice and {bob:.2f} s at Bob, f = {f:.4f}"
                print(f"  {label:8}{line.format(**median)}")
            for field, label in (("wall", "wall time"), ("cpu", "processor time")):
                ratios = sorted(then[field] / now[field] for then, now in turns)
                spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
                print(f"  {statistics.median(ratios):.2f} times as fast by {label} ({spread})", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--shrink", type=int, default=1, help="divide each turn's bits by this")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)!r}")
    if given.serve:
        serve()
    else:
        compare(given.cases or list(CASES), given.runs, given.shrink)
