"""Fingerprints: keyed hashes of a few windows of a key, by which a stretch of it is recognised in a later
key.

A window starts wherever the bits show one short pattern, about every 64 bits. So two keys that share a
stretch have the same windows in it, whatever its offset. A node keeps the fingerprints of some evenly spread
windows, and looks for them among all the windows of each new key. A window and its inverse hash alike.

Long windows have too many values to search, so their fingerprints can outlive the key's erasure. Short ones
survive a few percent of errors, and can be searched: they are kept only of keys from which nothing was
released.
"""

import hmac
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from qrecon_common.jit import kernel
from qrecon_common.jit.lanes import lowest_one

Hashes = NDArray[np.uint64]

LONG_BITS, SHORT_BITS = 128, 56
#: Keys share a stretch when they share this many fingerprints. One can be chance.
MATCHING_FINGERPRINTS = 2


def long_spacing(key_bits: int) -> int:
    """The bits from one fingerprint to the next: 256 fingerprints a key, within limits."""
    return min(max(key_bits // 256, 2 * LONG_BITS), 1 << 14)


def short_spacing(key_bits: int) -> int:
    """1,024 fingerprints, of which 9 survive 8% of errors."""
    return max(key_bits // 1024, SHORT_BITS)


class Submitted(NamedTuple):
    """A span of a new key, with the hashes of all its long windows, and the few of those that are kept."""

    data: bytes
    windows: Hashes
    kept: Hashes


class Fingerprinter:
    """Threads may share one."""

    def __init__(self, secret: bytes) -> None:
        self._cipher = Cipher(algorithms.AES(hmac.digest(secret, b"marks", "sha256")), modes.ECB())

    def of(self, packed: bytes, window_bits: int, spacing: int = 1) -> Hashes:
        """The hashes of windows that start at least `spacing` bits apart. By default, of all."""
        words = _reversed_bytes(np.frombuffer(packed + bytes(16 + -len(packed) % 8), "<u8"))
        windows = _windows(words, 8 * len(packed), window_bits, spacing)
        # Adding the input to its encryption (Davies and Meyer) makes this one-way even with the secret.
        encrypted = np.frombuffer(self._cipher.encryptor().update(windows.view(np.uint8).data), "<u8")
        return encrypted[::2] ^ windows[::2]

    def of_submitted(self, span: bytes, key_bits: int) -> Submitted:
        return Submitted(span, self.of(span, LONG_BITS), self.of(span, LONG_BITS, long_spacing(key_bits)))


@kernel
def _reversed_bytes(words: Hashes) -> Hashes:
    """Reversing each byte puts the key's bit i at bit i % 64 of word i // 64."""
    turned = np.empty(words.size, np.uint64)
    for index in range(words.size):
        word = words[index]
        for by, low in ((1, 0x5555555555555555), (2, 0x3333333333333333), (4, 0x0F0F0F0F0F0F0F0F)):
            word = (word & np.uint64(low)) << np.uint64(by) | word >> np.uint64(by) & np.uint64(low)
        turned[index] = word
    return turned


@kernel
def _windows(words: Hashes, bits: int, window_bits: int, spacing: int) -> Hashes:
    """Two words for each window that starts with 0100111 or its inverse, inverted back in that case."""
    one, last = np.uint64(1), np.uint64(63)
    found, count, start = np.empty(2 * (bits // max(spacing, 5) + 1), np.uint64), 0, 0
    index = 0
    while index < bits // 32:
        word = words[index >> 1]
        if index & 1:
            word = word >> np.uint64(32) | words[(index >> 1) + 1] << np.uint64(32)
        change = word ^ word >> one
        starts = change & change >> one & ~(change >> np.uint64(2)) & change >> np.uint64(3)
        matches = np.uint32(starts & ~(change >> np.uint64(4)) & ~(change >> np.uint64(5)))
        while matches:
            at = 32 * index + lowest_one(matches)
            matches = np.uint32(matches & (matches - 1))
            if start <= at <= bits - window_bits:
                start, first, shift = at + spacing, at >> 6, np.uint64(at & 63)
                low = words[first] >> shift | words[first + 1] << one << (last - shift)
                high = words[first + 1] >> shift | words[first + 2] << one << (last - shift)
                if low & one:
                    low, high = ~low, ~high
                if window_bits < 64:
                    low, high = low << np.uint64(64 - window_bits), np.uint64(0)
                found[count], found[count + 1], count = low, high, count + 2
        index = max(index + 1, start >> 5)
    return found[:count]
