"""What sifting makes public about Bob's detections, and the strings into which that divides them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qrecon_common.base.bits import Bytes
from qrecon_common.base.records import LEVELS
from qrecon_common.sifting.planes import count, select

#: A basis and an intensity level.
Setting = tuple[int, int]


def by_setting(mask: Bytes, bases: Bytes, low: Bytes, high: Bytes) -> dict[Setting, Bytes]:
    """The rounds of `mask`, divided by the planes of their bases and intensity levels."""
    return {
        (basis, level): in_basis & at_level
        for basis, in_basis in enumerate((mask & ~bases, mask & bases))
        for level, at_level in enumerate((~(low | high), low, high))
    }


@dataclass(frozen=True, eq=False)
class Selection:
    """Some of the detections, which form one string in the order of their rounds."""

    mask: Bytes
    #: Alice's planes: bases, and the two bits of the intensity level.
    settings: Bytes

    @cached_property
    def counts(self) -> dict[Setting, int]:
        return {setting: count(plane) for setting, plane in by_setting(self.mask, *self.settings).items()}

    @property
    def length(self) -> int:
        return sum(self.counts.values())

    @cached_property
    def _planes(self) -> list[Bytes]:
        return [select(plane, self.mask).packed for plane in self.settings]

    def at_level(self, level: int) -> Bytes:
        """Which bits of the string have this intensity level, which is 1 or 2."""
        return self._planes[level]

    def count_by_setting(self, flags: Bytes, start: int = 0) -> dict[Setting, int]:
        """The ones in `flags`, which has a bit for each of the string's, from byte `start` on."""
        planes = (plane[start : start + flags.size] for plane in self._planes)
        return {setting: count(plane) for setting, plane in by_setting(flags, *planes).items()}


class Sifted(NamedTuple):
    """How sifting divided the rounds in which the bases agree."""

    key: Selection
    #: The test basis and the sample, whose bits estimation publishes.
    announced: Selection


class Rounds:
    """Planes over all of Bob's detections, filled in as the parties announce them."""

    def __init__(self, size: int) -> None:
        self.held, self.sifted = np.zeros((2, size), np.uint8)
        self.settings = np.zeros((3, size), np.uint8)
        #: For passive receivers: each side's cross clicks, and Bob's bases. Otherwise these stay untouched.
        self.crosses, self.alice_crosses, self.bob_bases = np.zeros((3, size), np.uint8)
        #: For entangled pairs at passive receivers: the rounds in which only Alice's key arm clicked.
        self.alice_key_arm = 0

    @property
    def uncrossed(self) -> Bytes:
        """The rounds that both sides hold, and in which each has one basis."""
        return self.held & ~(self.crosses | self.alice_crosses)

    def counts(self, mask: Bytes) -> list[list[int]]:
        """The rounds of `mask` in which Alice holds one basis, by that basis and then by her intensity
        level."""
        planes = by_setting(mask & self.held & ~self.alice_crosses, *self.settings)
        return [[count(planes[basis, level]) for level in range(LEVELS)] for basis in (0, 1)]

    def in_basis(self, basis: int) -> Bytes:
        return self.sifted & (self.settings[0] if basis else ~self.settings[0])

    def divide(self, key_basis: int | None, sampled: Bytes) -> Sifted:
        """With no key basis, both bases are key."""
        key = self.sifted if key_basis is None else self.in_basis(key_basis) & ~sampled
        return Sifted(Selection(key, self.settings), Selection(self.sifted & ~key, self.settings))
