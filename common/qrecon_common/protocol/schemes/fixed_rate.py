"""The fixed-rate scheme: one matrix set serves the whole block, and a frame gets all its syndromes at once.

The set is the paper's, or one that the operators imported. Alice describes it in Accept.
"""

from dataclasses import dataclass

from qrecon_common.base.bits import byte_length
from qrecon_common.config.options import Options
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.machine import Rule
from qrecon_common.protocol.older import version_1
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.schemes.base import BaseScheme
from qrecon_common.protocol.schemes.frames import Cutter, KeyFrame
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report


def frame_bits(matrices: wire.FixedSet) -> int:
    """The key bits in a full frame. Frames start on a byte, so up to seven columns are padding."""
    return matrices.columns // 8 * 8


@dataclass(kw_only=True)
class FixedFrame(KeyFrame):
    #: False if the frame was skipped.
    opened: bool = False


class Scheme(BaseScheme[FixedFrame]):
    ACCEPT_FIELDS = ("fixed_set",)

    def __init__(self, cutter: Cutter[FixedFrame]) -> None:
        super().__init__(cutter)
        self.set = self.terms.accept.fixed_set
        self.frame_bits = self.least_frame_bits = self.skip_unit = frame_bits(self.set)

    @staticmethod
    def chosen_by(options: Options) -> bool:
        return options.names_fixed_set

    def new_frame(self, offset: int) -> FixedFrame:
        return FixedFrame(offset=offset)

    @property
    def next_bits(self) -> int:
        """The length of the next frame."""
        return min(self.cutter.remaining_bits, self.frame_bits)

    def _may_open(self, frame: FixedFrame, opening: wire.Open) -> None:
        """The next bits of the key, as many as the agreed set has columns."""
        require(opening.bits == self.next_bits, "a frame has the wrong length")
        require(not (opening.family or opening.base_rows or opening.rows), "Open sizes a fixed-rate set")
        frame.bits, frame.set_id, frame.opened = opening.bits, opening.matrix_set_id, True

    def _open_leak(self, frame: FixedFrame, _: wire.Open) -> Charge:
        # The parities of a short frame cannot tell more than its bits, whatever the rank. Bob's choice of
        # Open over Skip costs one bit, except in version 1, which has no Skip.
        may_skip = not version_1.is_spoken(self.terms.start)
        return Charge(syndromes=min(self.set.rank, frame.bits), requests=int(may_skip))

    def _got_syndromes(self, _: FixedFrame, opening: wire.Open, syndromes: bytes) -> None:
        require(len(syndromes) == byte_length(self.set.rows), "syndromes have the wrong length")

    RULES = (Rule("new", "open", "syndromes", ("decoding",), _may_open, _open_leak, _got_syndromes),)

    def syndromes_of(self, frame: FixedFrame) -> int:
        return self.set.matrices * frame.opened

    def describe(self, report: Report) -> None:
        report.scheme = self.terms.options.scheme or "imported"
        if report.scheme == "paper":
            # The paper claims that all of a frame's syndromes together leak no more than one does.
            opened = sum(frame.opened for frame in self.cutter.frames.values())
            report.paper_claimed_leak_bits = opened * self.set.rows // self.set.matrices
