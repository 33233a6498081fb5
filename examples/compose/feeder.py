"""Stand in for one side's optics: stream the records of a simulated link, and print each block's report.

Usage: SEED=1 BLOCKS_PER_RUN=8 BLOCK_BITS=1000000 python feeder.py NODE_DIR

Both feeders derive the blocks from a public seed, so they are test keys, and not secret. provision.py counts
the demo's runs in NODE_DIR/runs, and after run R the link has had R x BLOCKS_PER_RUN blocks. BLOCK_BITS is
about how many bits each block has after sifting.

Bob has a passive receiver with unequal detectors. In a volume from an older release, the other node may
already hold its half of a block. So the runs before NODE_DIR/first_stream_run submit their blocks one by one,
and those before NODE_DIR/first_passive_run have an active receiver.
"""

import math
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from qrecon import Client, NotFoundError, QreconError
from qrecon.quantum import Block, Fibre, default_source, pulses_for, record_files, simulate_block


def setting(name: str) -> int:
    if not (text := os.environ.get(name, "")).isdecimal():
        sys.exit(f"{name} must be a whole number, not {text!r}")
    return int(text)


def simulate(seed: int, number: int, bits: int, *, passive: bool = True, pulses: int = 0) -> Block:
    """A block over 25 km with about `bits` in its sifted key."""
    fibre = Fibre(km=25, misalignment=0.015 + 0.007 * math.sin(number / 2))
    source = default_source(fibre)
    if passive:
        fibre = replace(fibre, detector_efficiencies=(0.245, 0.26, 0.24, 0.255))
        source = default_source(fibre, receiver="passive", splitter=fibre.key_basis_probability)
    pulses = pulses or pulses_for(fibre, source, bits / fibre.key_basis_probability**2)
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


def feed_stream(client: Client, side: int, seed: int, bits: int, numbers: range) -> None:
    """Write the rounds of one simulated block at a time, and let the nodes cut a block of that many."""
    model = simulate(seed, 0, bits)
    pulses = model.pulses
    stream = client.stream(
        "fibre", source=model.source, block_rounds=pulses, block_seconds=math.inf, test_key=True
    )
    try:
        status = stream.status()
        start, made, reported = (
            status["position"] - status["lag"],
            status["blocks"],
            status["acknowledged_blocks"],
        )
    except NotFoundError:
        start = made = reported = 0
    results = stream.results(acknowledge=False)
    for at in range(reported, len(numbers)):
        if at >= made:
            # The node skips whatever an interrupted run has written of these rounds.
            block = simulate(seed, numbers[at], bits, pulses=pulses)
            stream.write(record_files(block, first_round=start)[side], position=start, until=start + pulses)
            stream.flush()
            start += pulses
        print(describe(next(results).report))
        stream.acknowledge(at + 1)


def finish_older_runs(client: Client, side: int, seed: int, bits: int, last_active: int, last: int) -> None:
    held = {entry["key_id"] for entry in client.ledger()}
    # Resume at the newest block that the node holds: the last run may have stopped before reporting it.
    first = max((number for number in range(1, last + 1) if f"block-{number}" in held), default=1)
    for number in range(first, last + 1):
        if (key_id := f"block-{number}") not in held:
            block = simulate(seed, number, bits, passive=number > last_active)
            client.submit_records(key_id, record_files(block)[side], source=block.source, test_key=True)
        client.wait(key_id)
        print(describe(client.report(key_id)))


def main(node: Path) -> None:
    seed, bits, each = setting("SEED"), setting("BLOCK_BITS"), setting("BLOCKS_PER_RUN")
    runs, passive, streamed = (
        int((node / name).read_text()) for name in ("runs", "first_passive_run", "first_stream_run")
    )
    with Client(node, connect_seconds=60) as client:
        status = client.status()
        if status["compiling"]:
            print("The node is compiling its kernels, which takes a while.")
        side, submitted = int(status["role"] == "bob"), (streamed - 1) * each
        if not any(stream["name"] == "fibre" for stream in status["streams"]):
            finish_older_runs(client, side, seed, bits, (passive - 1) * each, submitted)
        feed_stream(client, side, seed, bits, range(submitted + 1, runs * each + 1))


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]))
    except QreconError as error:
        sys.exit(str(error))
