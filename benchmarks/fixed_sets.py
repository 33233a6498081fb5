"""Fixed-rate sets over the whole path, against the first release: `uv run python benchmarks/fixed_sets.py`.

Each version runs its own two nodes, and they take turns. Time runs from submitting to the end of fetching.
Give schedules, `large` or `agreement` to run only those.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import psutil

from qrecon.lab.simulation import simulate_keys
from qrecon.lab.throwaway import Link, throwaway_link
from qrecon_common.codes.paper import paper_set

ROOT = Path(__file__).parents[1]
SCHEDULES = ("flooding", "shuffled", "layered")
BITS, QBER, TURNS = 4_000_000, 0.02, 3


def timed_key(link: Link, bits: int, qber: float, seed: int, **options: Any) -> dict[str, float]:
    keys, name = simulate_keys(bits, qber, seed), str(seed)
    processes = [psutil.Process(), *(psutil.Process(each.pid) for each in link.processes)]
    busy, began = -sum(sum(each.cpu_times()[:2]) for each in processes), time.perf_counter()
    report = link.run(name, keys, **options)
    hers, his = (client.fetch(name).packed for client in (link.alice, link.bob))
    seconds = time.perf_counter() - began
    busy += sum(sum(each.cpu_times()[:2]) for each in processes)
    assert hers == his
    return {"seconds": seconds, "busy": busy, "f": report["efficiency"], "lost": report["discarded_bits"]}


def serve() -> None:
    """Reconcile a key for each line of input, on whichever version is first on the path."""
    with throwaway_link(pool_keys=64) as link:
        for line in sys.stdin:
            print(json.dumps(timed_key(link, **json.loads(line))), flush=True)


def compare(schedules: list[str]) -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    from harness.released import checkout

    def start(source: Path) -> "subprocess.Popen[str]":
        path = os.pathsep.join(str(source / each) for each in ("", "common", "alice", "bob"))
        command, pipe = [sys.executable, __file__, "serve"], subprocess.PIPE
        return subprocess.Popen(
            command, stdin=pipe, stdout=pipe, text=True, env={**os.environ, "PYTHONPATH": path}
        )

    def ask(version: "subprocess.Popen[str]", **key: object) -> Any:
        assert version.stdin and version.stdout
        print(json.dumps({"qber": QBER, "scheme": "paper", **key}), file=version.stdin, flush=True)
        return json.loads(version.stdout.readline())

    with start(checkout()) as released, start(ROOT) as present:
        for schedule in schedules:
            first, runs = (TURNS + 1) * SCHEDULES.index(schedule), []
            for turn in range(TURNS + 1):
                # The first turn only compiles the kernels.
                key = {"bits": BITS if turn else 10_000, "seed": first + turn, "schedule": schedule}
                runs.append([ask(version, **key) for version in (released, present)])
            old, new = (
                {name: statistics.median(run[side][name] for run in runs[1:]) for name in runs[0][side]}
                for side in (0, 1)
            )
            print(
                f"{schedule}: {BITS / old['seconds'] / 1e6:.2f} -> {BITS / new['seconds'] / 1e6:.2f} Mbit/s, "
                f"{old['seconds'] / new['seconds']:.1f} times; "
                f"processor {old['busy']:.2f} -> {new['busy']:.2f} s, "
                f"{old['busy'] / new['busy']:.1f} times; f {old['f']:.4f} -> {new['f']:.4f}; "
                f"bits lost {old['lost']} -> {new['lost']}",
                flush=True,
            )


def large() -> None:
    """A random quasi-cyclic code of rate 1/2 and LDPC4QKD's size, which the first release refuses (Linux)."""
    sys.path.insert(0, str(ROOT / "tests"))
    from harness.codes import quasi_cyclic

    matrices = quasi_cyclic(400, [2] * 300 + [3] * 300 + [14] * 200, 1024)
    print(f"{matrices}, {matrices.matrices[0].ones:,} ones, at 8%")
    with throwaway_link(matrix_set=matrices) as link:
        timed_key(link, matrices.columns, 0.01, 0, matrix_set=matrices.id)
        for seed, schedule in enumerate(SCHEDULES, start=1):
            for frames in (1, 8):
                bits = frames * matrices.columns
                run = timed_key(
                    link, bits, 0.08, 10 * seed + frames, matrix_set=matrices.id, schedule=schedule
                )
                print(
                    f"{schedule}, {frames} frames: {bits / run['seconds'] / 1e6:.1f} Mbit/s, "
                    f"processor {run['busy']:.2f} s, f {run['f']:.3f}, bits lost {run['lost']}"
                )
        statuses = (Path(f"/proc/{each.pid}/status").read_text() for each in link.processes)
        print("peak MB", [int(status.split("VmHWM:")[1].split()[0]) * 1024 // 10**6 for status in statuses])


def agreement(frames: int = 96) -> None:
    """The vector decoders against the exact ones, at the edge of what the paper's sets correct."""
    sys.path.insert(0, str(ROOT / "tests"))
    from harness.codes import both_ways

    for schedule in SCHEDULES:
        exact, vector = both_ways(paper_set(3), schedule, 0.027, frames, 100, known_share=0)
        print(
            f"{schedule}, exact and vector: {frames - exact[:, 0].sum()} and {frames - vector[:, 0].sum()} "
            f"of {frames} frames lost; {exact[:, 1].mean():.2f} and {vector[:, 1].mean():.2f} iterations"
        )


if __name__ == "__main__":
    chosen = sys.argv[1:] or [*SCHEDULES, "large", "agreement"]
    if chosen == ["serve"]:
        serve()
    if schedules := [each for each in chosen if each in SCHEDULES]:
        compare(schedules)
    if "large" in chosen:
        large()
    if "agreement" in chosen:
        agreement()
