"""Measuring the whole path: simulated keys through two new nodes."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from qrecon.lab.simulation import simulate_keys
from qrecon.lab.throwaway import throwaway_link
from qrecon.results import Record
from qrecon_common.base.entropy import binary_entropy


@dataclass(frozen=True, kw_only=True)
class Row:
    profile: str
    qber: float
    #: All that leaked, for discarded frames too, over the entropy of the verified bits' errors.
    efficiency: float | None
    frames: int
    frames_lost: int
    round_trips_per_frame: float
    #: The median over the keys.
    mbit_per_second: float


def measure(profile: str, qber: float, *, bits: int, runs: int = 1, seed: int = 1) -> Row:
    """Each key gets new nodes, which know nothing of the link and have built no matrix set."""
    reports = []
    for run in range(runs):
        keys = simulate_keys(bits, qber, seed + run)
        with throwaway_link() as link:
            reports.append(link.run("bench", keys, profile=profile))
    return summarize(profile, qber, reports)


def summarize(profile: str, qber: float, reports: Sequence[Record]) -> Row:
    frames = [frame for report in reports for frame in report["frames"]]
    least = sum(report["verified_bits"] * binary_entropy(report["qber_measured"] or 0) for report in reports)
    return Row(
        profile=profile,
        qber=qber,
        efficiency=sum(report["leaked_bits"] for report in reports) / least if least else None,
        frames=len(frames),
        frames_lost=sum(frame["outcome"] != "verified" for frame in frames),
        round_trips_per_frame=sum(report["round_trips"] for report in reports) / max(len(frames), 1),
        mbit_per_second=statistics.median(
            report["verified_bits"] / report["seconds"] / 1e6 for report in reports
        ),
    )
