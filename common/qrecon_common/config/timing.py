"""How time tags become rounds: the settings of a tagger.toml that the two nodes need."""

from dataclasses import dataclass, fields, replace

from qrecon_common.base.errors import InputError
from qrecon_common.base.tags import SECOND
from qrecon_common.security.settings import convert
from qrecon_common.v1 import options_pb2

#: The feature of the peer protocol, and of a node's local API, that brings time tags.
TAGS = "tags"
#: The least and the most of each setting.
_RANGES = {
    "window_seconds": (1e-12, 1e-4),
    "opening_seconds": (1e-3, 10),
    "segment_seconds": (1e-3, 10),
    "pulse_hz": (1e3, 1e10),
    "beacon_hz": (1, 1e6),
    "beacon_guard_seconds": (0, 1e-3),
    "recovery_seconds": (0, 1e-3),
}


@dataclass(frozen=True, kw_only=True)
class Timing:
    """docs/time-tags.md explains each setting. Both sides must state the same, but for the last two."""

    window_seconds: float | None = None
    opening_seconds: float = 0.25
    segment_seconds: float = 0.1
    pulse_hz: float | None = None
    beacon_hz: float | None = None
    beacon_guard_seconds: float | None = None
    #: How long a detector's dead time and its echoes last.
    recovery_seconds: float | None = None
    #: Whether tagger.toml states `delay_seconds`, which the client has already subtracted.
    delays_stated: bool = False

    def __post_init__(self) -> None:
        for each in fields(self):
            object.__setattr__(
                self, each.name, value := convert(each.name, getattr(self, each.name), each.type)
            )
            least, most = _RANGES.get(each.name, (0, 1))
            if value is not None and not least <= value <= most:
                unit = "hertz" if each.name.endswith("hz") else "seconds, such as 10e-9 for 10 ns"
                raise InputError(
                    f"{each.name} must be from {least:g} to {most:g}, not {value:g}; it is in {unit}"
                )
        if self.window_seconds is None and self.pulse_hz is None:
            raise InputError(
                "window_seconds is missing: the length of a round, such as 10e-9. For a pulsed source, "
                "pulse_hz alone makes each period one round"
            )
        if self.pulse_hz and self.window_seconds and self.window_seconds * self.pulse_hz > 1 + 1e-9:
            raise InputError(
                f"window_seconds must fit into one period of pulse_hz, which is {1 / self.pulse_hz:g} s"
            )
        if self.beacon_guard_seconds is not None and self.beacon_hz is None:
            raise InputError("beacon_guard_seconds needs beacon_hz")

    @property
    def opening(self) -> int:
        """In picoseconds, as are the next two."""
        return round(self.opening_seconds * SECOND)

    @property
    def window(self) -> float:
        return self.window_seconds * SECOND if self.window_seconds else self.period

    @property
    def period(self) -> float:
        """From one pulse to the next, or for a continuous source from one window to the next."""
        return SECOND / self.pulse_hz if self.pulse_hz else round(self.window)

    def agrees_with(self, other: "Timing") -> bool:
        return (
            replace(self, recovery_seconds=other.recovery_seconds, delays_stated=other.delays_stated) == other
        )

    def to_proto(self) -> options_pb2.Timing:
        return options_pb2.Timing(**vars(self))

    @classmethod
    def from_proto(cls, message: options_pb2.Timing) -> "Timing":
        return cls(**{each.name: value for each, value in message.ListFields()})
