"""From binary records to a secret on real nodes (Linux): `uv run python benchmarks/records.py [NAME...]`."""

import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from qrecon.formats.records import read_records, write_records
from qrecon.lab.throwaway import Link, throwaway_link
from qrecon.quantum import Fibre, default_source, pulses_for, simulate_block
from qrecon_common.base.records import Records
from qrecon_common.security.screening.own_records import OwnRecords
from qrecon_common.sifting.pages import Page

FIBRE = Fibre(km=50)
SOURCE = default_source(FIBRE)


def _write(folder: Path, pulses: int, seed: int, *, indexed: bool = True, every_pulse: bool = False) -> int:
    block = simulate_block(FIBRE, SOURCE, pulses=pulses, seed=seed, every_pulse=every_pulse)

    def rows(batches: Iterator[Records], with_index: bool) -> Iterator[Records]:
        return (batch if with_index else replace(batch, index=None) for batch in batches)

    write_records(folder / "alice.qrec", rows(block.alice(), indexed and not every_pulse), intensity=True)
    write_records(folder / "bob.qrec", rows(block.bob(), indexed), intensity=False)
    return block.detections


def _distil(link: Link, folder: Path, key_id: str) -> tuple[float, int]:
    """The seconds from opening the files to holding both secrets, and the secret's length."""

    def side(role: str) -> bytes:
        client = getattr(link, role)
        client.submit_records(key_id, folder / f"{role}.qrec", source=SOURCE, profile="balanced")
        return client.fetch(key_id).packed

    began = time.perf_counter()
    with ThreadPoolExecutor(2) as threads:
        alices, bobs = threads.map(side, ("alice", "bob"))
    seconds = time.perf_counter() - began
    if alices != bobs or not alices:
        sys.exit("the two sides hold no common secret")
    return seconds, 8 * len(alices)


def speed(runs: int = 5) -> None:
    """Blocks of 10^7 detections, with indices and paired by position."""
    with tempfile.TemporaryDirectory() as scratch, throwaway_link() as link:
        for indexed in (True, False):
            rates = []
            for run in range(runs):
                seed = 2 * run + indexed
                detections = _write(Path(scratch), pulses_for(FIBRE, SOURCE, 1e7), seed, indexed=indexed)
                rates.append(detections / _distil(link, Path(scratch), str(seed))[0] / 1e6)
            print(
                f"{'with indices' if indexed else 'by position'}: median {statistics.median(rates):.1f} "
                f"million detections a second, from {min(rates):.1f} to {max(rates):.1f}"
            )


def screening(runs: int = 5) -> None:
    """The time that each side's screening of 10^7 detections takes, as a share of the block's."""
    with tempfile.TemporaryDirectory() as scratch, throwaway_link() as link:
        shares: dict[str, list[float]] = {"alice": [], "bob": []}
        for run in range(runs):
            pulses = pulses_for(FIBRE, SOURCE, 1e7)
            detections = _write(Path(scratch), pulses, run)
            seconds, _ = _distil(link, Path(scratch), str(run))
            for role, found in shares.items():
                batches = read_records(
                    Path(scratch, f"{role}.qrec"), intensities=SOURCE.intensities
                ).batches()
                pages = [Page.of(each.codes, each.index) for each in batches if each.index is not None]
                began = time.perf_counter()
                records = OwnRecords(SOURCE.model, role, rounds=detections, span=pulses)
                records.add(pages)
                records.doubts()
                found.append((time.perf_counter() - began) / seconds)
        print(", ".join(f"{role}: {statistics.median(found):.1%}" for role, found in shares.items()))


def memory() -> None:
    """Peak memory for 10^8 detections, and for 10^9 pulses that Alice holds in full."""
    for pulses, every_pulse in ((pulses_for(FIBRE, SOURCE, 1e8), False), (10**9, True)):
        with tempfile.TemporaryDirectory() as scratch, throwaway_link() as link:
            detections = _write(Path(scratch), pulses, 1, every_pulse=every_pulse)
            seconds, secret = _distil(link, Path(scratch), "block")
            statuses = (Path(f"/proc/{each.pid}/status").read_text() for each in link.processes)
            peaks = [int(status.split("VmHWM:")[1].split()[0]) * 1024 // 10**6 for status in statuses]
        rows = pulses if every_pulse else detections
        print(f"{detections:,} detections, {rows:,} rows at Alice:", end=" ")
        print(f"{secret:,} secret bits in {seconds:.1f} s, peak MB {peaks}")


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ("speed", "screening", "memory"):
        {"speed": speed, "screening": screening, "memory": memory}[chosen]()
