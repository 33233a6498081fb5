"""Measuring the whole chain, from detector records to a secret on both sides, and each stage of it."""

import json
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from qrecon.client import Client
from qrecon.formats.records import write_records
from qrecon.lab.throwaway import Link, throwaway_link
from qrecon.quantum import Fibre, default_source, pulses_for, simulate_block
from qrecon.results import Result

#: On a link this short, even a small block leaves a secret.
FIBRE = Fibre(km=10)
LEAST_DETECTIONS = 200_000
#: The protocol stage at which each reported stage begins. Bob hashes his key while the tags are exchanged.
_STAGES = {
    "sift": "sifting",
    "estimate": "estimation",
    "reconcile": "reconciliation",
    "amplify": "amplification",
}


@dataclass(frozen=True, kw_only=True)
class Chain:
    km: float
    detections: int
    sifted_bits: int
    secret_bits: int
    seconds: float
    detections_per_second: float
    #: Wall seconds in submit, the four stages and fetch. They add up to `seconds`.
    stages: dict[str, float]


def measure_chain(detections: int, seed: int = 1) -> Chain:
    """A simulated decoy-state block on `balanced`. A small one goes first, so that all kernels are loaded."""
    with throwaway_link({"log": {"level": "debug", "format": "json"}}) as link:
        _distil(link, "first", LEAST_DETECTIONS, 2 * seed)
        return _distil(link, "timed", detections, 2 * seed + 1)


def _distil(link: Link, key_id: str, detections: int, seed: int) -> Chain:
    source = default_source(FIBRE)
    block = simulate_block(FIBRE, source, pulses=pulses_for(FIBRE, source, detections), seed=seed)
    with tempfile.TemporaryDirectory(prefix="qrecon-") as scratch, ThreadPoolExecutor(2) as threads:
        files = Path(scratch, "alice.qrec"), Path(scratch, "bob.qrec")
        write_records(files[0], block.alice(), intensity=True)
        write_records(files[1], block.bob(), intensity=False)

        def side(client: Client, file: Path) -> Result:
            client.submit_records(key_id, file, source=source, profile="balanced")
            return client.fetch(key_id)

        began = time.time()
        _, result = threads.map(side, (link.alice, link.bob), files)
        ended = time.time()
    starts = {"submit": began, **_starts(link.folders[1].with_suffix(".log"), key_id)}
    ends = [*list(starts.values())[1:], ended]
    return Chain(
        km=FIBRE.km,
        detections=block.detections,
        sifted_bits=result.report["key_bits"],
        secret_bits=result.bits,
        seconds=ended - began,
        detections_per_second=block.detections / (ended - began),
        stages={name: end - start for (name, start), end in zip(starts.items(), ends, strict=True)},
    )


def _starts(log: Path, key_id: str) -> dict[str, float]:
    """When each stage of a block began, by Bob's log. Fetching begins when he is done."""
    starts = {}
    for event in (json.loads(line) for line in log.read_text().splitlines() if line.startswith("{")):
        name = "fetch" if event["event"] == "key done" else _STAGES.get(event.get("stage"))
        if name and event.get("key_id") == key_id:
            starts[name] = datetime.fromisoformat(event["time"]).timestamp()
    return starts
