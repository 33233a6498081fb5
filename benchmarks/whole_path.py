"""Figures for two real nodes on this machine: `uv run python benchmarks/whole_path.py [NAME...]`.

Each NAME is one of the functions below, and docs/performance.md gives its results. All run by default.
"""

import csv
import itertools
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from qrecon import Amplification, reconcile
from qrecon.lab.bench.decoder import compare_decoders
from qrecon.lab.bench.path import measure, summarize
from qrecon.lab.simulation import simulate_keys
from qrecon.lab.throwaway import throwaway_link
from qrecon_common.base.bits import Key
from qrecon_common.base.entropy import binary_entropy
from qrecon_common.config.options import PROFILE_NAMES

ROOT = Path(__file__).parents[1]
BITS = 32_000_000
RATES = (0.002, 0.005, 0.01, 0.015, 0.02, 0.033, 0.05, 0.065, 0.08, 0.105)
COLUMNS = ("profile", "qber", "efficiency", "frames", "frames_lost", "round_trips_per_frame")


def curve() -> None:
    """f against the error rate, as docs/performance/efficiency.csv and .png."""
    import matplotlib.pyplot as plt

    rows = [measure(profile, qber, bits=BITS, runs=3) for profile in PROFILE_NAMES for qber in RATES]
    folder = ROOT / "docs" / "performance"
    folder.mkdir(exist_ok=True)
    with (folder / "efficiency.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for row in rows:
            values = (getattr(row, name) for name in COLUMNS)
            writer.writerow(round(each, 4) if isinstance(each, float) else each for each in values)
            print(row)
    figure, axes = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    for profile in PROFILE_NAMES:
        values = [row.efficiency for row in rows if row.profile == profile]
        axes.plot([100 * qber for qber in RATES], values, "o-", markersize=4, label=profile)
    axes.axhline(1, color="black", linestyle="--", label="Shannon limit")
    axes.set(
        xlabel="QBER (%)", ylabel="f, with all leakage counted", xlim=(0, 11), title="32 Mbit keys, no hint"
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(folder / "efficiency.png", dpi=100)


def lean() -> None:
    """f on `lean` for short and long keys, with no hint and no earlier blocks for Bob to learn from."""
    rates = (0.005, 0.01, 0.02, 0.05, 0.08)
    for bits, keys in ((10_000, 200), (100_000, 100)):
        for qber in rates:
            reports = [_in_process(bits, qber, seed, profile="lean") for seed in range(keys)]
            print(f"{bits:,} bits: {summarize('lean', qber, reports)}")
    for qber in rates:
        print(f"8,000,000 bits: {measure('lean', qber, bits=8_000_000)}")


def hints() -> None:
    """f of 200,000 bits at 5%, with no hint and with hints that are too low."""
    for profile in PROFILE_NAMES:
        found = {}
        for hint in (None, 0.001, 0.01, 0.03):
            reports = [_in_process(200_000, 0.05, seed, profile=profile, qber_hint=hint) for seed in range(5)]
            found[hint] = round(summarize(profile, 0.05, reports).efficiency or 0, 3)
        print(profile, found)


def _in_process(bits: int, qber: float, seed: int, **options: object) -> dict[str, object]:
    return reconcile(*(key.to_bits() for key in simulate_keys(bits, qber, seed)), **options).report


def delay() -> None:
    """Throughput at 50 ms of round-trip delay over that at none, through the same proxy."""
    sys.path.insert(0, str(ROOT / "tests"))
    from harness.nodes import NodePair
    from harness.proxy import Proxy

    for bits, hint in ((BITS, None), (BITS, 0.02), (8 * BITS, None)):
        speeds: dict[float, list[float]] = {0.0: [], 0.025: []}
        for seed in range(3):
            for one_way, found in speeds.items():
                with (
                    tempfile.TemporaryDirectory() as root,
                    NodePair(Path(root)) as pair,
                    Proxy(pair, one_way),
                ):
                    pair.start()
                    while any(node.client.status()["warming_up"] for node in pair.nodes):
                        time.sleep(0.1)
                    pair.submit(
                        "key", keys := simulate_keys(bits, 0.02, seed), qber_hint=hint, profile="balanced"
                    )
                    found.append(bits / pair.assert_reconciled("key", keys)["seconds"] / 1e6)
        near, far = map(statistics.median, speeds.values())
        print(f"{bits:,} bits, hint {hint}: {near:.1f} Mbit/s, and {far:.1f} at 50 ms ({far / near:.0%})")


def speed(turns: int = 3) -> None:
    """Each profile's Mbit/s through the nodes, also as a share of the decoder's speed alone (Linux)."""
    runs: dict[tuple[str, float], list[tuple[float, float]]] = {}
    psutil.cpu_times_percent()
    for seed, profile, qber in itertools.product(range(turns), PROFILE_NAMES, (0.02, 0.05)):
        whole = measure(profile, qber, bits=BITS, seed=seed).mbit_per_second
        bare = compare_decoders(profile, qber, with_ldpc=False).ours.mbit_per_second
        runs.setdefault((profile, qber), []).append((whole, whole / bare))
    for (profile, qber), found in runs.items():
        speeds, shares = zip(*found, strict=True)
        print(
            f"{profile} at {qber:.0%}: median {statistics.median(speeds):.1f} Mbit/s, "
            f"from {min(speeds):.1f} to {max(speeds):.1f}; {statistics.median(shares):.0%} of bare"
        )
    print(f"the host took {psutil.cpu_times_percent().steal}% of the processor time")


def scale() -> None:
    """Time and peak memory against the length of the key (Linux)."""
    for bits, profile in (
        (2**30 // 100, "balanced"),
        (2**30 // 10, "balanced"),
        (2**30, "balanced"),
        (2**30, "efficient"),
    ):
        keys = simulate_keys(bits, 0.02, 1)
        with throwaway_link() as link:
            report = link.run("key", keys, profile=profile)
            assert link.alice.fetch("key").packed == link.bob.fetch("key").packed == keys[0].packed.tobytes()
            statuses = (Path(f"/proc/{each.pid}/status").read_text() for each in link.processes)
            peaks = [int(status.split("VmHWM:")[1].split()[0]) * 1024 // 10**6 for status in statuses]
        print(f"{bits:,} bits, {profile}: {report['seconds']:.2f} s, peak MB {peaks}")


def short(count: int = 2000) -> None:
    """Keys of 10,000 bits, each submitted, fetched and acknowledged on both nodes by this process."""
    keys = [simulate_keys(10_000, 0.02, seed) for seed in range(count)]
    for at_once in (1, 16):
        with throwaway_link(pool_keys=count) as link, ThreadPoolExecutor(at_once) as threads:

            def one_key(number: int) -> dict[str, object]:
                for client, key in zip((link.alice, link.bob), keys[number], strict=True):
                    client.submit(str(number), key, qber_hint=0.02, profile="efficient")
                for client in (link.alice, link.bob):
                    result = client.fetch(str(number))
                    assert result.packed == keys[number][0].packed.tobytes()
                    client.acknowledge(str(number))
                return result.report

            began = time.perf_counter()
            row = summarize("efficient", 0.02, list(threads.map(one_key, range(count))))
            print(f"{at_once} at once: {count / (time.perf_counter() - began):.0f} keys/s, {row}")


def sharing(bits: int = 2**28, short_bits: int = 100_000) -> None:
    """A long key alone, and then with one short key after another beside it. All are amplified."""

    def options(length: int) -> dict[str, object]:
        return {"profile": "balanced", "amplification": Amplification(min_entropy_bits=length * 3 // 4)}

    keys, seeds = simulate_keys(bits, 0.02, 0), itertools.count(1)
    for shared in (False, True):
        with throwaway_link(pool_keys=5000) as link:

            def short_key() -> float:
                pair, began = simulate_keys(short_bits, 0.02, seed := next(seeds)), time.perf_counter()
                assert not link.run(str(seed), pair, **options(short_bits))["reason"]
                return time.perf_counter() - began

            alone, beside = [short_key() for _ in range(9)], []
            for client, key in zip((link.alice, link.bob), keys, strict=True):
                client.submit("long", key, **options(bits))
            while shared and link.bob.status("long")["ended_at"] is None:
                beside.append(short_key())
            link.bob.wait("long")
            report = link.bob.report("long")
        print(f"the long key: {report['seconds']:.1f} s, f {report['efficiency']:.3f}")
        for name, seconds in (("before it", alone), ("beside it", beside))[: 1 + shared]:
            median = statistics.median(seconds)
            print(f"  {len(seconds)} short keys {name}: median {median:.2f} s, at most {max(seconds):.2f}")


def drift() -> None:
    """f while the error rate drifts or jumps within a key. Each frame's limit is taken at its own rate."""
    random, part = np.random.default_rng(1), 10 << 20
    shapes = {"drift": np.linspace(0.01, 0.06, 3 * part), "jump": np.repeat([0.01, 0.06, 0.01], part)}
    for name, rates in shapes.items():
        alice = random.integers(0, 2, rates.size, np.uint8)
        with throwaway_link() as link:
            report = link.run(
                name,
                (Key.from_bits(alice), Key.from_bits(alice ^ (random.random(rates.size) < rates))),
                profile="balanced",
            )
        frames = report["frames"]
        least = [
            frame["bits"] * binary_entropy(frame["corrected_errors"] / frame["bits"]) for frame in frames
        ]
        print(f"{name}: {report['discarded_bits']} bits lost, f {report['leaked_bits'] / sum(least):.3f}")
        for jump in (part, 2 * part) if name == "jump" else ():
            after = [
                each["leaked_bits"] / entropy
                for each, entropy in zip(frames, least, strict=True)
                if each["offset"] >= jump
            ]
            print("  f of the frames after a jump:", " ".join(f"{each:.2f}" for each in after[:12]))


def reliability(wanted: int = 100_000) -> None:
    """Frames lost or released wrong, on `balanced`, over the whole range of error rates."""
    frames = lost = wrong = repaired = seed = 0
    with throwaway_link(pool_keys=1000) as link:
        while frames < wanted:
            keys, seed = simulate_keys(4 * BITS, RATES[seed % len(RATES)], seed), seed + 1
            found = link.run(str(seed), keys, profile="balanced")["frames"]
            frames += len(found)
            lost += sum(frame["outcome"] != "verified" for frame in found)
            repaired += sum(len(frame["verifications"]) > 1 for frame in found)
            for client in (link.alice, link.bob):
                wrong += client.fetch(str(seed)).packed != keys[0].packed.tobytes()
                client.acknowledge(str(seed))
        resident = [psutil.Process(each.pid).memory_info().rss // 10**6 for each in link.processes]
    print(
        f"{frames:,} frames: {lost} lost, {repaired} repaired, {wrong} keys wrong; MB at the end {resident}"
    )
    if not lost:
        print(f"with 95% confidence, a frame is lost with a chance below {1 - 0.05 ** (1 / frames):.1e}")


MEASURES: dict[str, Callable[[], None]] = {
    each.__name__: each
    for each in (curve, lean, hints, speed, delay, scale, short, sharing, drift, reliability)
}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or MEASURES:
        print(f"# {chosen}")
        MEASURES[chosen]()
