"""What both parties know of a frame, and of a probe, under the rate-adaptive scheme."""

from dataclasses import dataclass, field

from qrecon_common.codes.probes import probe_edges
from qrecon_common.codes.rate_adaptive import Words
from qrecon_common.codes.shape import MAX_REPAIRS, Shape, columns_for
from qrecon_common.protocol.schemes.frames import MAX_STEPS, KeyFrame


@dataclass(kw_only=True)
class Probe:
    """A few light parity checks on bits that no frame has taken yet. They show Bob the error rate."""

    offset: int
    bits: int
    #: The bits in each check.
    degree: int
    rows: int
    #: The rows of the earlier probes of the same bits. They seed this probe, so that its checks are new.
    earlier_rows: int
    #: None until Alice has answered.
    syndromes: bytes | None = None

    @property
    def edges(self) -> Words:
        return probe_edges(columns_for(self.bits), self.degree, self.rows, self.earlier_rows)


def probes_on(holders: list["AdaptiveFrame"], offset: int, bits: int) -> list[Probe]:
    """Of the probes that these frames hold, those that cover exactly this stretch of the key."""
    found = (each.probe for each in holders)
    return [each for each in found if each and (each.offset, each.bits) == (offset, bits)]


@dataclass(kw_only=True)
class AdaptiveFrame(KeyFrame):
    #: A probe travels in a frame of its own, which takes no bits of the key.
    probe: Probe | None = None
    #: The frames of the probes that start within this frame's bits. The report counts them with this frame.
    probed_by: list["AdaptiveFrame"] = field(default_factory=list)
    #: Names the frame's matrix set. None if the frame was skipped, or holds a probe.
    shape: Shape | None = None
    #: Open asked for rows beyond the set's first matrix, which the report counts as a second syndrome.
    opened_past_first: bool = False
    #: Alice's budget for this frame, in rows.
    most_rows: int = 0
    #: The rows and the repair matrices that Alice has sent.
    rows: int = 0
    repairs: int = 0

    @property
    def probes(self) -> list[Probe]:
        """The probes that cover exactly this frame's bits. Their checks count as the frame's first rows."""
        return probes_on(self.probed_by, self.offset, self.bits)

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
