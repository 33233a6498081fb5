"""What a bound starts from, and what it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import zip_longest
from typing import NamedTuple

from qrecon_common.security.bounds.tails import Arithmetic, Number


class Clicks(NamedTuple):
    """What one receiver's own records show."""

    #: The rounds in which only the key basis clicked, only the test basis, and both.
    key: int
    test: int
    cross: int
    #: The rounds from the first click to the last, and the fewest from one click to the next.
    span: int
    closest: int


class Pairing(NamedTuple):
    """What sifting has made public before any bit is."""

    #: Bob's detections, and those in which Alice holds one basis, by that basis and then by her intensity.
    detections: int
    paired: Sequence[Sequence[int]]
    #: The rest is for passive receivers. The same two for Bob's cross clicks.
    crosses: int = 0
    paired_crosses: Sequence[Sequence[int]] = ()
    #: Alice's cross clicks in the rounds in which only Bob's key arm clicked.
    alice_crosses: int = 0
    #: Alice's rounds and Bob's in which only the key arm clicked, and those of them that have a partner.
    key_arm: tuple[int, int] = (0, 0)
    paired_key_arm: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class Counts:
    """Sifted detections and errors by intensity, strongest first.

    `key` counts the key basis, and `test` the other basis, whose bits are all published. `sample` counts
    the bits of the key basis that a model has published too, and `key` leaves those out.
    """

    key: tuple[int, ...]
    test: tuple[int, ...]
    test_errors: tuple[int, ...]
    sample: tuple[int, ...] = ()
    sample_errors: tuple[int, ...] = ()
    #: For a passive receiver: Bob's clicks in both bases, in the rounds that had the key basis at Alice.
    cross: tuple[int, ...] = ()
    #: For entangled pairs: Alice's clicks in both bases, in the rounds in which only Bob's key arm clicked.
    alice_cross: tuple[int, ...] = ()
    #: For those too: Alice's rounds and Bob's in which only the key arm clicked, with or without a partner.
    key_arm: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for each in fields(self):
            object.__setattr__(self, each.name, tuple(getattr(self, each.name)))

    @property
    def detections(self) -> int:
        return sum(self.key) + sum(self.test) + sum(self.sample)

    @property
    def published(self) -> tuple[tuple[int, int], ...]:
        """At each intensity, the errors and the bits of the test basis and the sample together."""
        levels = zip_longest(self.test_errors, self.sample_errors, self.test, self.sample, fillvalue=0)
        return tuple((wrong + also_wrong, bits + more) for wrong, also_wrong, bits, more in levels)


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Lower bounds on the entropy and the single-photon detections, and upper bounds on their errors.

    `epsilons` holds the `smoothing` of the entropy, and the epsilon of each kind of bound that it rests on.
    """

    min_entropy_bits: int
    single_photon_key: float
    single_photon_test: float
    single_photon_errors: float
    #: The key's rounds that the entropy rests on. A passive receiver loses some single photons to Eve.
    good_rounds: float
    phase_error: float
    epsilons: dict[str, float]

    @classmethod
    def of(
        cls,
        maths: Arithmetic,
        single_photons: tuple[Number, Number, Number],
        good_rounds: Number,
        phase_error: Number,
        epsilons: dict[str, float],
    ) -> "Estimate":
        """`single_photons` are those of the key, those of the test basis, and the errors among the latter."""
        key, test, errors = map(float, single_photons)
        return cls(
            min_entropy_bits=maths.min_entropy_bits(good_rounds, phase_error),
            single_photon_key=key,
            single_photon_test=test,
            single_photon_errors=errors,
            good_rounds=max(float(good_rounds), 0.0),
            phase_error=float(phase_error),
            epsilons=epsilons,
        )
