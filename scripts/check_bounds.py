"""Hold the bounds for real receivers against simulated attacks whose truth is known. See docs/checking.md."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness.attacks import CLAIMED, LINKS, judge


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=4000, help="for each link")
    parser.add_argument("--seed", type=int, default=2)
    options = parser.parse_args()
    if options.blocks < 1 or options.seed < 0:
        parser.error("--blocks must be 1 or more, and --seed 0 or more")
    print(f"{'link':<50} {'with key':>8} {'failed':>7}  claimed / true entropy")
    failures = []
    for name, link in LINKS.items():
        verdict = judge(link.source().model, link.blocks(options.blocks, options.seed))
        failures.append(verdict.failed)
        print(f"{name:<50} {verdict.keys:>8} {verdict.failed:>7}  {verdict.tightness:.3f}", flush=True)
    print(
        f"{sum(failures):,} of {len(LINKS) * options.blocks:,} blocks failed; the bounds allow {CLAIMED:.1%}"
    )
    return int(max(failures) > CLAIMED * options.blocks)


if __name__ == "__main__":
    sys.exit(main())
