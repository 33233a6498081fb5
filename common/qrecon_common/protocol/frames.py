"""What both parties know of one frame under reconciliation."""

from dataclasses import dataclass, field

from qrecon_common.codes.shape import LIFTING_SIZE, MAX_REPAIRS, Shape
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


@dataclass(kw_only=True)
class KeyFrame(Frame):
    offset: int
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
