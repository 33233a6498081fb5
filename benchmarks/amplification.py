"""Time the Toeplitz hash against the first release's: python benchmarks/amplification.py [INPUT_BITS ...]"""

import hashlib
import json
import os
import statistics
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

from qrecon_common.base.bits import Key, byte_length
from qrecon_common.crypto.toeplitz import MAX_INPUT_BITS, seed_bits, toeplitz_hash

LENGTHS = [10**4, 10**6, 10**7, 2**25, 2**27, 2**30]


def measure(input_bits: int) -> tuple[float, int, str]:
    """Median CPU seconds, peak working memory and a digest of the output, which is about half the input."""
    generator, output_bits = np.random.default_rng(input_bits), input_bits // 2 - 1
    key, seed = (
        Key.from_bytes(generator.bytes(byte_length(bits)), bits)
        for bits in (input_bits, seed_bits(input_bits, output_bits))
    )
    seconds: list[float] = []
    tracemalloc.start()
    while sum(seconds) < 1 and len(seconds) < 200:
        started = time.thread_time()
        output = toeplitz_hash(key, seed, output_bits)
        seconds.append(time.thread_time() - started)
        if tracemalloc.is_tracing():
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
    return statistics.median(seconds), peak, hashlib.sha256(output.packed.tobytes()).hexdigest()


def measure_all(lengths: list[int]) -> dict[str, tuple[float, int, str]]:
    toeplitz_hash(Key.from_bits([1] * 100), Key.from_bits([1] * 99), 50)  # compile first
    return {str(bits): measure(bits) for bits in lengths if bits <= MAX_INPUT_BITS}


def measure_release(lengths: list[int]) -> dict[str, tuple[float, int, str]]:
    """Run this file on the release's source."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from harness.released import checkout

    command = [sys.executable, __file__, "--json", *map(str, lengths)]
    environment = os.environ | {"PYTHONPATH": str(checkout() / "common")}
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    lengths = [int(text) for text in sys.argv[1:] if text != "--json"] or LENGTHS
    found = measure_all(lengths)
    if "--json" in sys.argv:
        print(json.dumps(found))
        return
    released = measure_release(lengths)
    for bits, (seconds, peak, digest) in found.items():
        line = f"{int(bits):>13,} bits  {1e3 * seconds:9.3f} ms  {int(bits) / seconds / 1e6:5.0f} Mbit/s"
        line += f"  {peak / 1e6:6.2f} MB"
        if bits in released:
            then, _, expected = released[bits]
            if digest != expected:
                sys.exit(f"the hash of {bits} bits differs from the release's")
            line += f"  {then / seconds:5.1f} times the release's speed, same output"
        print(line)


if __name__ == "__main__":
    main()
