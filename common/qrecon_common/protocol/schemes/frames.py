"""What both parties know of one frame under reconciliation."""

from dataclasses import dataclass, field

from qrecon_common.codes.probes import probe_edges
from qrecon_common.codes.rate_adaptive import Words
from qrecon_common.codes.shape import LIFTING_SIZE, MAX_REPAIRS, Shape, columns_for
from qrecon_common.protocol.machine import Frame
from qrecon_common.v1 import peer_pb2 as wire

MAX_FRAMES = 1 << 17
MAX_STEPS = 128


def budget_rows(leak_budget: float, bits: int) -> int:
    """The base-graph rows that Alice discloses for a frame at most."""
    return int(leak_budget * bits) // LIFTING_SIZE


def fixed_frame_bits(matrices: wire.FixedSet) -> int:
    """Frames start on a byte, so up to seven columns are padding."""
    return matrices.columns // 8 * 8


def gamma_bits(number: int) -> int:
    """The length of Elias's gamma code for a number from 1 up. These lengths satisfy Kraft's inequality."""
    return 2 * number.bit_length() - 1


@dataclass(kw_only=True)
class Probe:
    offset: int
    bits: int
    degree: int
    rows: int
    #: Those of the earlier probes of the same bits.
    earlier_rows: int
    #: None until Alice has answered.
    syndromes: bytes | None = None

    @property
    def edges(self) -> Words:
        return probe_edges(columns_for(self.bits), self.degree, self.rows, self.earlier_rows)


@dataclass(kw_only=True)
class KeyFrame(Frame):
    """One that holds a `probe` takes no bits of the key."""

    offset: int
    probe: Probe | None = None
    #: The frames of the probes that start within its bits.
    probed_by: list["KeyFrame"] = field(default_factory=list)
    bits: int = 0
    set_id: str = ""
    #: None under a fixed-rate set.
    shape: Shape | None = None
    #: How many matrices' syndromes Open asked for.
    first_matrices: int = 0
    most_rows: int = 0
    #: The rows and the repair matrices that Alice has sent.
    rows: int = 0
    repairs: int = 0
    #: The hashes that Alice has answered, each with her verdict.
    verdicts: list[tuple[wire.Verify, bool]] = field(default_factory=list)
    discard: wire.Discard = wire.DISCARD_UNSPECIFIED

    @property
    def probes(self) -> list[Probe]:
        """Those of exactly its bits, which are its first rows."""
        found = (each.probe for each in self.probed_by)
        return [each for each in found if each and (each.offset, each.bits) == (self.offset, self.bits)]

    @property
    def repair_rows(self) -> int:
        return self.shape.repair_rows if self.shape else 0

    @property
    def rows_left(self) -> int:
        return self.most_rows - self.rows - self.repairs * self.repair_rows

    @property
    def can_repair(self) -> bool:
        return (
            self.repairs < MAX_REPAIRS and 0 < self.repair_rows <= self.rows_left and self.steps < MAX_STEPS
        )
