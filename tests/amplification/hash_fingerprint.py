"""A digest of Toeplitz hashes, from one leaf to several tiles. Also runs as a script."""

import hashlib
import json

from qrecon_common.base.bits import Key, byte_length
from qrecon_common.crypto.toeplitz import toeplitz_hash

SHAPES = [(100, 37), (10_000, 6_001), (70_001, 33), (2**19, 300_001)]


def noise(name, bits):
    return Key.from_bytes(hashlib.shake_128(name.encode()).digest(byte_length(bits)), bits)


def fingerprint():
    digest = hashlib.sha256()
    for bits, output_bits in SHAPES:
        digest.update(toeplitz_hash(noise("key", bits), noise("seed", bits - 1), output_bits).packed)
    return digest.hexdigest()[:16]


if __name__ == "__main__":
    from qrecon_common.jit.target import CARRYLESS_PATH

    print(json.dumps([CARRYLESS_PATH, fingerprint()]))
