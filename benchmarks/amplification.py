"""Time the Toeplitz hash on one core: python benchmarks/amplification.py [INPUT_BITS ...]"""

import os
import statistics
import sys
import time
import tracemalloc

import numpy as np

from qrecon_common.bits import Key, byte_length
from qrecon_common.crypto.toeplitz import MAX_INPUT_BITS, seed_bits, toeplitz_hash


def random_key(bits: int) -> Key:
    packed = np.frombuffer(os.urandom(byte_length(bits)), np.uint8).copy()
    packed[-1] &= 0xFF << (-bits % 8) & 0xFF
    return Key(packed=packed, length=bits)


def measure(input_bits: int, runs: int) -> tuple[float, int]:
    """Median CPU seconds and peak working memory, for an output half as long as the input."""
    output_bits = input_bits // 2
    key, seed = random_key(input_bits), random_key(seed_bits(input_bits, output_bits))
    seconds = []
    tracemalloc.start()
    for _ in range(runs):
        started = time.process_time()
        toeplitz_hash(key, seed, output_bits)
        seconds.append(time.process_time() - started)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return statistics.median(seconds), peak


def main() -> None:
    toeplitz_hash(random_key(100), random_key(99), 50)  # compile first
    for input_bits in [int(text) for text in sys.argv[1:]] or [10**6, 10**7, 2**25, MAX_INPUT_BITS]:
        seconds, peak = measure(input_bits, runs=5 if input_bits <= 2**25 else 1)
        rate = input_bits / seconds / 1e6
        print(f"{input_bits:>11,} bits  {seconds:7.3f} s  {rate:5.1f} Mbit/s  {peak / 1e6:4.0f} MB")


if __name__ == "__main__":
    main()
