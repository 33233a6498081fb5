"""Stand in for one side's sifting stage: submit simulated blocks, and print each one's report.

Usage: SEED=1 BLOCKS_PER_RUN=8 BLOCK_BITS=1000000 python feeder.py NODE_DIR

Both feeders derive the blocks from a public seed, so they are test keys, and not secret.
"""

import math
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from qrecon import Amplification, Client, QreconError


def setting(name: str) -> int:
    if not (text := os.environ.get(name, "")).isdecimal():
        sys.exit(f"{name} must be a whole number, not {text!r}")
    return int(text)


def simulate(role: str, seed: int, number: int, bits: int) -> tuple[np.ndarray, Amplification]:
    """This side's sifted key of a block, and the bound that both sides state for it."""
    qber = 0.03 + 0.015 * math.sin(number / 2)
    generator = np.random.default_rng([seed, number])
    key = generator.integers(0, 2, bits, dtype=np.uint8)
    sample_bits = max(bits // 10, 1)
    sample_qber = generator.binomial(sample_bits, qber) / sample_bits
    if role == "bob":
        key ^= generator.random(bits) < qber
    return key, Amplification(model="bb84-finite", sample_bits=sample_bits, sample_qber=sample_qber)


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
    with Client(node, connect_seconds=60) as client:
        status = client.status()
        if status["warming_up"]:
            print("The node is preparing its kernels. The first run compiles them, which takes a while.")
        held = {entry["key_id"] for entry in client.ledger()}
        # The newest block that the node holds may have been cut off before its report was printed.
        first = max((number for number in range(1, last + 1) if f"block-{number}" in held), default=1)
        for number in range(first, last + 1):
            key_id = f"block-{number}"
            if key_id not in held:
                key, amplification = simulate(status["role"], seed, number, bits)
                client.submit(key_id, key, amplification=amplification, test_key=True)
            client.wait(key_id)
            print(describe(client.report(key_id)))


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]))
    except QreconError as error:
        sys.exit(str(error))
