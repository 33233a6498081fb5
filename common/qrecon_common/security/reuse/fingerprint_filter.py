"""A set of marks in memory, which tells at once that nearly every window of a new key is unknown."""

import numpy as np
from numpy.typing import NDArray

from qrecon_common.jit import kernel
from qrecon_common.security.reuse.fingerprints import Hashes

_MOST_LOAD = 0.75


class MarkFilter:
    """It keeps 31 bits of each hash, so it may claim a mark that it never held, but it misses none."""

    def __init__(self, room: int) -> None:
        """There will be room for at least `room` marks, and half as many again."""
        self._slots = np.zeros(1 << (2 * room + 4095).bit_length(), np.uint32)
        self._count = 0

    def has_room(self, count: int) -> bool:
        return self._count + count <= _MOST_LOAD * self._slots.size

    def add(self, marks: Hashes) -> None:
        self._count += marks.size
        _probe(self._slots, marks.copy(), True)

    def known(self, marks: Hashes) -> Hashes:
        return marks[_probe(self._slots, marks, False)]


@kernel
def _probe(slots: NDArray[np.uint32], marks: Hashes, insert: bool) -> NDArray[np.bool_]:
    """Open addressing: a hash's low bits choose where to start, and its high bits are what is stored."""
    present, mask = np.empty(marks.size, np.bool_), np.uint64(slots.size - 1)
    for index in range(marks.size):
        at, tag = marks[index] & mask, np.uint32(marks[index] >> np.uint64(32) | np.uint64(1))
        while slots[at] and slots[at] != tag:
            at = (at + np.uint64(1)) & mask
        present[index] = slots[at] == tag
        if insert:
            slots[at] = tag
    return present
