"""The bare decoder: against `ldpc`, on each vector path, and on two threads. Run it on a quiet machine."""

import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from qrecon.lab.bench.decoder import Workload, compare_decoders
from qrecon_bob.schemes.rate_adaptive.profiles import PROFILES
from qrecon_common.jit.target import VECTOR_PATH

SECONDS = 0.5
TURNS = 7


class Timer:
    """Decodes the same few frames again and again, for SECONDS at a time."""

    def __init__(self) -> None:
        self._work = Workload()
        self._syndromes = [self._work.frame(seed)[1] for seed in range(8)]
        self._work.decode(self._syndromes[0])

    def speed(self, *_: object) -> float:
        """Mbit/s by the wall clock."""
        began, frames = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - began) < SECONDS:
            self._work.decode(self._syndromes[frames % len(self._syndromes)])
            frames += 1
        return frames * self._work.bits / elapsed / 1e6


class Worker:
    """A Timer in a process of its own, which times one turn for each line that it is sent."""

    def __init__(self, stack: ExitStack, cpu: str | None = None) -> None:
        environment = os.environ | ({"NUMBA_CPU_NAME": cpu} if cpu else {})
        command, pipe = [sys.executable, __file__, "worker"], subprocess.PIPE
        self._process = stack.enter_context(
            subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True)
        )
        self.path = self._process.stdout.readline().strip()

    def speed(self) -> float:
        print(file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())


def serve() -> None:
    """The other end of a Worker: name the vector instructions in use, then time a turn for each line."""
    timer = Timer()
    print(VECTOR_PATH, flush=True)
    for _ in sys.stdin:
        print(timer.speed(), flush=True)


def main() -> None:
    found = compare_decoders()
    print(f"{found.frame_bits:,} bits at {found.qber:.0%}, f = {found.efficiency:.3f}, {found.vector_path}")
    for speed in filter(None, (found.ours, found.ldpc)):
        print(
            f"  {speed.name:12}{speed.mbit_per_second:9.3f} Mbit/s  {speed.iterations:.0f} iterations  "
            f"{speed.failures} of {speed.frames} frames failed"
        )
    print(f"  ratio {found.ratio:,.0f}" if found.ratio else "  no ratio: ldpc is absent or decoded nothing")

    print("Mbit/s of each profile at 2% and 5%")
    for name in PROFILES:
        speeds = (compare_decoders(name, qber, with_ldpc=False).ours.mbit_per_second for qber in (0.02, 0.05))
        print(f"  {name:12}" + "".join(f"{speed:9.1f}" for speed in speeds))

    timer = Timer()
    with ExitStack() as stack, ThreadPoolExecutor(2) as pool:
        pair = [Worker(stack), Worker(stack)]
        ways = {"one thread": timer.speed}
        for cpu in ("haswell", "generic") if VECTOR_PATH == "avx512" else ("generic",):
            worker = Worker(stack, cpu)
            ways[worker.path] = worker.speed
        ways["two threads"] = lambda: sum(pool.map(timer.speed, range(2)))
        ways["two processes"] = lambda: sum(pool.map(Worker.speed, pair))
        turns = [[way() for way in ways.values()] for _ in range(TURNS)]
    print(f"Mbit/s and ratio to one thread, medians of {TURNS} turns")
    for at, name in enumerate(ways):
        ratio = statistics.median(turn[at] / turn[0] for turn in turns)
        print(f"  {name:14}{statistics.median(turn[at] for turn in turns):7.1f}{ratio:7.2f}")


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["worker"] else main()
