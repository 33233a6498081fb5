"""What a lab claims of its source and detectors."""

from dataclasses import asdict, dataclass

from qrecon_common.v1 import options_pb2


@dataclass(frozen=True, kw_only=True)
class Source:
    protocol: str
    detector_mismatch: float
    intensities: tuple[float, ...] = ()
    probabilities: tuple[float, ...] = ()
    key_basis: int = 0
    dark_count_probability: float | None = None
    epsilon: float = 1e-10
    multi_photon_probability: float | None = None
    pulses: int | None = None
    inequalities: str = "tight"
    detectors_swapped: bool = False

    @property
    def levels(self) -> int:
        return max(len(self.intensities), 1)

    @property
    def prepared(self) -> bool:
        """Whether Alice prepares her states, as against measuring half of a pair."""
        return self.protocol != "bbm92"

    def to_proto(self) -> options_pb2.Source:
        return options_pb2.Source(**asdict(self))

    @classmethod
    def from_proto(cls, message: options_pb2.Source) -> "Source":
        given = {
            field.name: tuple(value) if field.is_repeated else value for field, value in message.ListFields()
        }
        return cls(**given)
