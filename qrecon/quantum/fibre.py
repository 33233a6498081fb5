"""The physical link that is simulated, and a source to suit it."""

import math
from dataclasses import dataclass
from typing import Any

from qrecon_common.base.errors import InputError
from qrecon_common.security.models.base import NO_DETECTOR_MEMORY
from qrecon_common.security.source import Source

EAVESDROPPERS = ("intercept-resend", "photon-splitting", "bright-resending")

_RANGES = {
    "km": (0, 1000),
    "loss_db_per_km": (0, 100),
    "detector_efficiency": (1e-6, 1),
    "dark_count_probability": (0, 0.1),
    "misalignment": (0, 0.5),
    "drift": (0, 0.5),
    "drift_period": (1e-6, 1e9),
    "pulse_rate": (1, 1e12),
    "key_basis_probability": (0.001, 0.999),
    "pairs_per_pulse": (1e-6, 2),
    "attacked_share": (0, 1),
}
# Click probabilities are differences of numbers near 1, so a double leaves them four digits at this loss.
_MOST_LOSS_DB = 120
# Intensities and their probabilities by the number of decoys: round figures near `qrecon plan`'s best
# for 10^6 detections over the default fibre.
_DECOYS = {1: ((0.5, 0.2), (0.4, 0.6)), 2: ((0.5, 0.15, 0.0002), (0.65, 0.28, 0.07))}


@dataclass(frozen=True, kw_only=True)
class Fibre:
    """The fibre, the detectors at its end, the clock, and whoever listens in."""

    km: float = 50.0
    loss_db_per_km: float = 0.2
    #: Includes the losses inside the receiver.
    detector_efficiency: float = 0.25
    #: In its place, the efficiencies for bits 0 and 1 in basis 0, then in basis 1.
    detector_efficiencies: tuple[float, ...] = ()
    #: For one detector in one round.
    dark_count_probability: float = 6e-7
    #: The chance that a photon measured in its own basis reaches the wrong detector.
    misalignment: float = 0.01
    #: The misalignment rises by this much and falls back, once in `drift_period` seconds.
    drift: float = 0.0
    drift_period: float = 60.0
    pulse_rate: float = 1e8
    #: Each side chooses the key basis this often, unless the source states a splitter or a probability.
    key_basis_probability: float = 0.8
    #: The mean for an entangled source, which sits at Alice.
    pairs_per_pulse: float = 0.02
    eavesdropper: str | None = None
    attacked_share: float = 1.0

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            value = getattr(self, name)
            if not isinstance(value, int | float) or not least <= value <= most:
                raise InputError(f"{name} is a number from {least:g} to {most:g}, not {value!r}")
        if len(self.efficiencies) != 4 or not all(1e-6 <= each <= 1 for each in self.efficiencies):
            raise InputError(
                "detector_efficiencies is four numbers from 1e-06 to 1, for bits 0 and 1 in basis 0 and "
                "then in basis 1, "
                f"not {list(self.efficiencies)}"
            )
        if self.misalignment + self.drift > 0.5:
            raise InputError(
                f"misalignment and drift add up to {self.misalignment + self.drift:g}; the most is 0.5"
            )
        if self.loss_db > _MOST_LOSS_DB:
            raise InputError(
                f"{self.km:g} km of this fibre lose {self.loss_db:g} dB; the most is {_MOST_LOSS_DB} dB"
            )
        if self.eavesdropper not in (None, *EAVESDROPPERS):
            raise InputError(f"the eavesdropper is {' or '.join(EAVESDROPPERS)}, not {self.eavesdropper!r}")

    @property
    def efficiencies(self) -> tuple[float, ...]:
        return self.detector_efficiencies or (self.detector_efficiency,) * 4

    @property
    def detector_mismatch(self) -> float:
        """The least that is true of the detectors, to nine places."""
        least, most = min(self.efficiencies), max(self.efficiencies)
        return round((most - least) / (most + least), 9)

    @property
    def loss_db(self) -> float:
        return self.km * self.loss_db_per_km

    @property
    def transmittance(self) -> float:
        return math.pow(10, -self.loss_db / 10)

    def misalignment_during(self, start: float, seconds: float) -> float:
        """The mean of misalignment + drift sin^2(pi t / drift_period) over that time."""
        half = math.pi * seconds / self.drift_period
        middle = 2 * math.pi * start / self.drift_period + half
        return self.misalignment + self.drift * (1 - math.cos(middle) * math.sin(half) / half) / 2


def default_source(fibre: Fibre, protocol: str = "decoy-bb84", decoys: int = 2, **settings: Any) -> Source:
    """A source true of the simulated devices, which for bb84 emit perfect single photons.

    `settings` are further ones of a source.toml, such as receiver="passive", whose splitter is 0.5 by
    default. Distil a simulated block with its own `source`, which states the true number of pulses.
    """
    if decoys not in _DECOYS:
        raise InputError(f"there are 1 or 2 decoys, not {decoys!r}")
    intensities, probabilities = _DECOYS[decoys] if protocol == "decoy-bb84" else ((), ())
    stated: dict[str, Any] = {
        "intensities": intensities,
        "probabilities": probabilities,
        "detector_mismatch": math.ceil(round(1000 * fibre.detector_mismatch, 6)) / 1000,
        "dark_count_probability": fibre.dark_count_probability or None,
        "multi_photon_probability": 0.0 if protocol == "bb84" else None,
    }
    if passive := settings.get("receiver") == "passive":
        stated |= {"splitter": 0.5, "assume": [NO_DETECTOR_MEMORY]}
        if protocol != "bbm92":
            stated |= {"key_basis_probability": fibre.key_basis_probability, "pulses": 1}
    if passive or fibre.detector_mismatch:
        # The bounds for these receivers need a limit above 0, even for detectors with no dark counts.
        stated["dark_count_probability"] = fibre.dark_count_probability or 1e-15
    return Source(protocol=protocol, **stated | settings)
