"""What a bound starts from, and what it gives."""

from dataclasses import dataclass, fields
from itertools import zip_longest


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
    phase_error: float
    epsilons: dict[str, float]
