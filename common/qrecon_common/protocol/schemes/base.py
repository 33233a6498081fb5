"""What the reconcile stage asks of a scheme."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, TypeVar

from qrecon_common.config.options import Options
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.machine import Rule
from qrecon_common.protocol.schemes.frames import Cutter, KeyFrame
from qrecon_common.v1.report_pb2 import Report

SchemeFrame = TypeVar("SchemeFrame", bound=KeyFrame)


class BaseScheme(ABC, Generic[SchemeFrame]):
    """A scheme's public state in one block. Both parties compute it from the transcript."""

    #: The scheme's requests. Their functions take the scheme where a stage's take the stage. A guard in the
    #: state "new" sets `frame.bits`, and the stage then cuts so many bits off the key. The stage verifies a
    #: frame that is "decoding", and leaves it "mismatched" if the hashes differ. If an Open begins a batch,
    #: the stage copies the first frame for the others, and settles each with its share of the reply.
    RULES: ClassVar[tuple[Rule, ...]]
    #: The fields of Accept that Alice fills in under this scheme, and under no other.
    ACCEPT_FIELDS: ClassVar[tuple[str, ...]] = ()
    #: Only a key's last frame may be shorter. This bounds the number of hashes, and so epsilon_correctness.
    least_frame_bits: int
    #: Skip discards a multiple of this many bits, or else the rest of the key.
    skip_unit = 8

    def __init__(self, cutter: Cutter[SchemeFrame]) -> None:
        self.cutter, self.terms = cutter, cutter.given.terms

    @staticmethod
    @abstractmethod
    def chosen_by(options: Options) -> bool:
        """Whether a block with these options uses this scheme."""

    @abstractmethod
    def new_frame(self, offset: int) -> SchemeFrame:
        """A frame that has had no request yet."""

    def was_cut(self, frame: SchemeFrame) -> None:
        """The stage has given `frame` the next bits of the key, to correct or to skip."""

    def charges_of(self, frame: SchemeFrame) -> list[Charge]:
        """For the report: the charge of each exchange that concerned this frame's bits."""
        return frame.charges

    def syndromes_of(self, frame: SchemeFrame) -> int:
        """For the report: how many matrices' syndromes Bob has asked for."""
        return sum(charge.syndromes > 0 for charge in self.charges_of(frame))

    @abstractmethod
    def describe(self, report: Report) -> None:
        """Set `report.scheme`, and any field that only this scheme has."""
