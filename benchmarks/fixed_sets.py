"""Fixed-rate matrix sets through two real nodes: `uv run python benchmarks/fixed_sets.py [NAME...]`.

The names are `speed`, `large` and `agreement`. Time runs from submitting a block to the end of fetching it.
"""

import itertools
import statistics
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
    """Run one block. In the result, `busy` is the CPU seconds of both nodes and this client together."""
    keys, name = simulate_keys(bits, qber, seed), str(seed)
    processes = [psutil.Process(), *(psutil.Process(each.pid) for each in link.processes)]
    busy, began = -sum(sum(each.cpu_times()[:2]) for each in processes), time.perf_counter()
    report = link.run(name, keys, **options)
    hers, his = (client.fetch(name).packed for client in (link.alice, link.bob))
    seconds = time.perf_counter() - began
    busy += sum(sum(each.cpu_times()[:2]) for each in processes)
    assert hers == his
    return {"seconds": seconds, "busy": busy, "f": report["efficiency"], "lost": report["discarded_bits"]}


def speed() -> None:
    """Mbit/s of the paper's three matrices under each schedule."""
    seeds = itertools.count()
    with throwaway_link(pool_keys=64) as link:
        for schedule in SCHEDULES:
            options = {"scheme": "paper", "schedule": schedule}
            timed_key(link, 10_000, QBER, next(seeds), **options)  # keeps compiling out of the times
            runs = [timed_key(link, BITS, QBER, next(seeds), **options) for _ in range(TURNS)]
            median = {name: statistics.median(run[name] for run in runs) for name in runs[0]}
            print(
                f"{schedule}: {BITS / median['seconds'] / 1e6:.2f} Mbit/s, processor {median['busy']:.2f} s, "
                f"f {median['f']:.4f}, bits lost {median['lost']}",
                flush=True,
            )


def large() -> None:
    """Time and memory for a random quasi-cyclic code of rate 1/2, as large as LDPC4QKD's (Linux)."""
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
    """Compare the nodes' float32 decoders with the exact ones, at an error rate where frames begin to
    fail."""
    sys.path.insert(0, str(ROOT / "tests"))
    from harness.codes import both_ways

    for schedule in SCHEDULES:
        exact, vector = both_ways(paper_set(3), schedule, 0.027, frames, 100, known_share=0)
        print(
            f"{schedule}, exact and vector: {frames - exact[:, 0].sum()} and {frames - vector[:, 0].sum()} "
            f"of {frames} frames lost; {exact[:, 1].mean():.2f} and {vector[:, 1].mean():.2f} iterations"
        )


if __name__ == "__main__":
    measures = {each.__name__: each for each in (speed, large, agreement)}
    for name in sys.argv[1:] or measures:
        measures[name]()
