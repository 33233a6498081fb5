"""Run the real engines under simulated faults. docs/checking.md says what is checked."""

import argparse
import gc
import sys
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from faults import delivery, exhaustive, schedules, shortcuts, streams, workload
from faults.invariants import Violation

KINDS = {"": schedules, "delivery": delivery, "streams": streams}


def random_schedules(first: int, count: int, kind: str) -> int:
    totals: Counter[str] = Counter()
    for done, seed in enumerate(range(first, first + count), 1):
        try:
            totals += KINDS[kind].run(seed)
        except Violation as violation:
            totals["VIOLATION"] += 1
            print(f"{violation}\n    replay it with --replay {seed}{kind and ' --'}{kind}", flush=True)
        if done % 5000 == 0 or done == count:
            counts = ", ".join(f"{name}: {number:,}" for name, number in sorted(totals.items()))
            print(f"{done:,} schedules in {time.process_time():.0f} s of CPU. {counts}", flush=True)
    return int("VIOLATION" in totals)


def replay(seed: int, kind: str) -> int:
    trace: list[str] = []
    try:
        KINDS[kind].run(seed, trace)
    finally:
        print("\n".join(trace))
    return 0


def explore(most_faults: int, prompt: bool) -> int:
    for faults, found in enumerate(exhaustive.Search(workload.small_case(), prompt=prompt).run(most_faults)):
        counts = ", ".join(
            f"{name.replace('_', ' ')}: {number:,}" for name, number in found._asdict().items()
        )
        print(f"up to {faults} faults in {time.process_time():.0f} s of CPU. {counts}", flush=True)
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    mode = parser.add_mutually_exclusive_group(required=True)
    mode.add_argument("--schedules", type=int, metavar="N", help="run N random schedules")
    mode.add_argument("--replay", type=int, metavar="SEED", help="run one schedule, and print each move")
    mode.add_argument(
        "--explore", type=int, metavar="FAULTS", help="run every interleaving of the small case"
    )
    parser.add_argument("--prompt", action="store_true", help="with --explore: nodes never put off a commit")
    kinds = parser.add_mutually_exclusive_group()
    for kind, text in ("delivery", "include key delivery"), ("streams", "are of a stream"):
        kinds.add_argument(
            f"--{kind}",
            dest="kind",
            action="store_const",
            const=kind,
            default="",
            help=f"the schedules {text}",
        )
    parser.add_argument("--seed", type=int, default=0, help="the first schedule's seed; the rest count up")
    arguments = parser.parse_args()
    # Collect garbage rarely, since each collection walks all the decoding results that `shortcuts` caches.
    gc.set_threshold(50_000, 20, 100)
    with shortcuts.installed():
        try:
            if arguments.replay is not None:
                return replay(arguments.replay, arguments.kind)
            if arguments.explore is not None:
                return explore(arguments.explore, arguments.prompt)
            return random_schedules(arguments.seed, arguments.schedules, arguments.kind)
        except Violation as violation:
            print(*getattr(violation, "__notes__", ()), f"VIOLATION: {violation}", sep="\n")
            return 1


if __name__ == "__main__":
    sys.exit(main())
