"""A set of fingerprints in memory, which tells at once that nearly every window of a new key is unknown."""

import numpy as np
from numpy.typing import NDArray

from qrecon_common.jit import kernel
from qrecon_common.security.reuse.fingerprints import Hashes

_MOST_LOAD = 0.75


class FingerprintFilter:
    """It keeps 31 bits of each hash, so it may claim a fingerprint that it never held, but it misses none."""

    def __init__(self, room: int) -> None:
        """There will be room for at least `room` fingerprints, and half as many again."""
        self._slots = np.zeros(1 << (2 * room + 4095).bit_length(), np.uint32)
        self._count = 0

    def has_room(self, count: int) -> bool:
        return self._count + count <= _MOST_LOAD * self._slots.size

    def add(self, fingerprints: Hashes) -> None:
        self._count += fingerprints.size
        _probe(self._slots, fingerprints.copy(), True)

    def known(self, fingerprints: Hashes) -> Hashes:
        return fingerprints[_probe(self._slots, fingerprints, False)]


@kernel
def _probe(slots: NDArray[np.uint32], fingerprints: Hashes, insert: bool) -> NDArray[np.bool_]:
    """Open addressing: a hash's low bits choose where to start, and its high bits are what is stored."""
    present, mask = np.empty(fingerprints.size, np.bool_), np.uint64(slots.size - 1)
    for index in range(fingerprints.size):
        at, tag = fingerprints[index] & mask, np.uint32(fingerprints[index] >> np.uint64(32) | np.uint64(1))
        while slots[at] and slots[at] != tag:
            at = (at + np.uint64(1)) & mask
        present[index] = slots[at] == tag
        if insert:
            slots[at] = tag
    return present
