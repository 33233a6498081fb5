"""How earlier blocks affect the next one's leakage: `uv run python benchmarks/link_history.py [NAME...]`.

Bob sizes a block's first frame from the error rates of recent blocks, which may mislead him. Alice and Bob
run in this process.

Every figure is a count of bits or messages, and the keys are seeded.
"""

import sys
from pathlib import Path
from statistics import mean

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from harness.history import MISMATCHES, after, efficiency, stated_range
from qrecon.lab.simulation import simulate_keys
from qrecon_common.config.options import PROFILE_NAMES

#: For each key length in bits, the number of keys over which a figure is averaged.
KEYS = {256: 4, 3000: 8, 10_000: 40, 100_000: 12, 1_000_000: 2, 4_000_000: 1}
RATES = (0.002, 0.01, 0.02, 0.07)


def pasts(qber: float) -> dict[str, list[float]]:
    """Link histories to try before a key at `qber`, by name. Each lists earlier error rates, newest first."""
    steady = {f"{factor} times": 8 * [min(factor * qber, 0.105)] for factor in (0.6, 1.2, 1.5, 2.5)}
    return {"clean": 8 * [0.0], "noisy": [0.1, 0.1], "one noisy": [0.1, qber, qber], **steady}


def measure(bits: int, qber: float, past: list[float], profile: str) -> tuple[float, float]:
    """Mean f and round trips."""
    keys = (simulate_keys(bits, qber, seed) for seed in range(KEYS[bits]))
    reports = [after(past).reconcile(each, profile=profile) for each in keys]
    return efficiency(reports, qber), mean(report["round_trips"] for report in reports)


def changes() -> None:
    """Print f and round trips on a new link and on a steady one, and the history that raises f the most."""
    for bits in KEYS:
        for profile in PROFILE_NAMES:
            for qber in RATES:
                new, steady = (measure(bits, qber, past, profile) for past in ([], 8 * [qber]))
                added, worst = max(
                    (measure(bits, qber, past, profile)[0] - new[0], name)
                    for name, past in pasts(qber).items()
                )
                print(
                    f"{bits} bits, {profile}, {qber:.1%}: new {new[0]:.3f} in {new[1]:.1f}, "
                    f"steady {steady[0]:.3f} in {steady[1]:.1f}, worst {added:+.3f} ({worst})",
                    flush=True,
                )


def mismatches() -> None:
    """The bits that a key leaks if it does not match its partner, over every kind of mismatch and of link."""
    for bits in (256, 500, 700, 1000, 2000, 10_000, 60_000, 1_000_000):
        leaks = [
            after(past).reconcile(mismatch(simulate_keys(bits, 0.02, seed)))["leaked_bits"]
            for past in ([], 8 * [0.002], 8 * [0.02], 8 * [0.08])
            for mismatch in MISMATCHES.values()
            for seed in range(25 if bits < 100_000 else 3)
        ]
        over_half = sum(2 * leak > bits for leak in leaks)
        print(
            f"{bits} bits: mean {mean(leaks):.0f}, most {max(leaks)}, {over_half} of {len(leaks)} over half"
        )


def ranges() -> None:
    """How often the range in a discarded key's report misses its true error rate."""
    for options in ({"profile": "lean"}, {"profile": "fast"}, {"scheme": "paper"}):
        stated = missed = 0
        for bits in (1000, 10_000, 100_000):
            for qber in (0.115, 0.13, 0.16, 0.2, 0.3, 0.5, 0.8, 0.97):
                for seed in range(25 if bits < 100_000 else 8):
                    if found := stated_range(bits, qber, seed, **options):
                        low, truth, high = found
                        stated, missed = stated + 1, missed + (not low <= truth <= high)
        print(f"{options}: {missed} of {stated} ranges miss", flush=True)


if __name__ == "__main__":
    measures = {each.__name__: each for each in (changes, mismatches, ranges)}
    for name in sys.argv[1:] or measures:
        measures[name]()
