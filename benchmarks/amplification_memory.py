"""Each node's peak memory for one key, on Linux: python benchmarks/amplification_memory.py [BITS]"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np

from qrecon import Amplification
from qrecon_common.base.bits import Key, byte_length

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from harness.nodes import NodePair


def key_pair(bits: int) -> tuple[Key, Key]:
    """One byte in eight differs in one bit, for an error rate of 1.6%."""
    generator = np.random.default_rng(bits)
    alice = np.frombuffer(generator.bytes(byte_length(bits)), np.uint8)
    errors = np.uint8(1) << generator.integers(0, 64, alice.size, np.uint8)
    return Key.from_bytes(alice.tobytes(), bits), Key.from_bytes((alice ^ errors).tobytes(), bits)


def amplify(pair: NodePair, bits: int) -> list[float]:
    """Returns each node's highest resident memory so far, in MiB."""
    key_id = f"key-{bits}"
    pair.submit(key_id, key_pair(bits), amplification=Amplification(min_entropy_bits=bits * 7 // 10))
    alice, bob = (node.client.fetch(key_id, timeout=900).packed for node in pair.nodes)
    if not alice or alice != bob:
        sys.exit("the nodes did not release the same secret key")
    print(f"{bits:,} bits gave {8 * len(alice):,} secret bits")
    statuses = [Path(f"/proc/{node.process.pid}/status").read_text() for node in pair.nodes]
    return [int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024 for status in statuses]


def main() -> None:
    bits = int(sys.argv[1]) if sys.argv[1:] else 2**30
    with tempfile.TemporaryDirectory() as folder, NodePair(Path(folder)) as pair:
        pair.start()
        before, after = amplify(pair, 100_000), amplify(pair, bits)
    for name, idle, peak in zip(("Alice", "Bob"), before, after, strict=True):
        print(f"{name}: {idle:.0f} MiB, then {peak:.0f}; {(peak - idle) * 2**23 / bits:.1f} packed keys more")


if __name__ == "__main__":
    main()
