"""Stand in for one side's optics: submit the records of a simulated link, and print each one's report.

Usage: SEED=1 BLOCKS_PER_RUN=8 BLOCK_BITS=1000000 python feeder.py NODE_DIR

Both feeders derive the blocks from a public seed, so they are test keys, and not secret. provision.py counts
the demo's runs in NODE_DIR/runs, and run R feeds the blocks up to number R x BLOCKS_PER_RUN. BLOCK_BITS is
about how many bits each block has after sifting.

Bob has a passive receiver with unequal detectors. Blocks of the runs before NODE_DIR/first_passive_run have
an older release's active receiver, since the other node may already hold its half of one.
"""

import math
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from qrecon import Client, QreconError
from qrecon.quantum import Block, Fibre, default_source, pulses_for, record_files, simulate_block


def setting(name: str) -> int:
    if not (text := os.environ.get(name, "")).isdecimal():
        sys.exit(f"{name} must be a whole number, not {text!r}")
    return int(text)


def simulate(seed: int, number: int, bits: int, *, passive: bool) -> Block:
    """A block over 25 km with about `bits` in its sifted key."""
    fibre = Fibre(km=25, misalignment=0.015 + 0.007 * math.sin(number / 2))
    source = default_source(fibre)
    if passive:
        fibre = replace(fibre, detector_efficiencies=(0.245, 0.26, 0.24, 0.255))
        source = default_source(fibre, receiver="passive", splitter=fibre.key_basis_probability)
    pulses = pulses_for(fibre, source, bits / fibre.key_basis_probability**2)
    return simulate_block(fibre, source, pulses=pulses, seed=seed << 32 | number)


def describe(report: dict[str, Any]) -> str:
    parts = [f"{report['verified_bits']:,} of {report['key_bits']:,} bits verified"]
    if report["qber_measured"] is not None:
        parts.append(f"QBER {report['qber_measured']:.2%}")
    parts.append(f"{report['leaked_bits']:,} leaked")
    if report["efficiency"] is not None:
        parts.append(f"f = {report['efficiency']:.3f}")
    if report["amplification"]:
        parts.append(f"{report['amplification']['secret_bits']:,} secret")
    if report["reason"]:
        parts.append(report["reason"])
    return f"{report['key_id']}: {', '.join(parts)}"


def main(node: Path) -> None:
    seed, bits = setting("SEED"), setting("BLOCK_BITS")
    last = int((node / "runs").read_text()) * setting("BLOCKS_PER_RUN")
    last_active = (int((node / "first_passive_run").read_text()) - 1) * setting("BLOCKS_PER_RUN")
    with Client(node, connect_seconds=60) as client:
        status = client.status()
        if status["compiling"]:
            print("The node is compiling its kernels, which takes a while.")
        held = {entry["key_id"] for entry in client.ledger()}
        # Resume at the newest block that the node holds: the last run may have stopped before reporting it.
        first = max((number for number in range(1, last + 1) if f"block-{number}" in held), default=1)
        for number in range(first, last + 1):
            key_id = f"block-{number}"
            if key_id not in held:
                block = simulate(seed, number, bits, passive=number > last_active)
                records = record_files(block)[status["role"] == "bob"]
                client.submit_records(key_id, records, source=block.source, test_key=True)
            client.wait(key_id)
            print(describe(client.report(key_id)))


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]))
    except QreconError as error:
        sys.exit(str(error))
