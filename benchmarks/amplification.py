"""The Toeplitz hash's speed and memory: `uv run python benchmarks/amplification.py [INPUT_BITS...]`."""

import statistics
import sys
import time
import tracemalloc

import numpy as np

from qrecon_common.base.bits import Key, byte_length
from qrecon_common.crypto.toeplitz import seed_bits, toeplitz_hash

LENGTHS = [10**4, 10**6, 10**7, 2**25, 2**27, 2**30]


def measure(input_bits: int) -> tuple[float, int]:
    """Median CPU seconds and peak working memory in bytes, for an output about half as long as the input."""
    generator, output_bits = np.random.default_rng(input_bits), input_bits // 2 - 1
    key, seed = (
        Key.from_bytes(generator.bytes(byte_length(bits)), bits)
        for bits in (input_bits, seed_bits(input_bits, output_bits))
    )
    seconds: list[float] = []
    tracemalloc.start()
    while sum(seconds) < 1 and len(seconds) < 200:
        started = time.thread_time()
        toeplitz_hash(key, seed, output_bits)
        seconds.append(time.thread_time() - started)
        if tracemalloc.is_tracing():
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
    return statistics.median(seconds), peak


def main() -> None:
    toeplitz_hash(Key.from_bits([1] * 100), Key.from_bits([1] * 99), 50)  # keeps compiling out of the times
    for bits in [int(text) for text in sys.argv[1:]] or LENGTHS:
        seconds, peak = measure(bits)
        print(
            f"{bits:>13,} bits {1e3 * seconds:10.3f} ms {bits / seconds / 1e6:6.0f} Mbit/s "
            f"{peak / 1e6:7.2f} MB"
        )


if __name__ == "__main__":
    main()
