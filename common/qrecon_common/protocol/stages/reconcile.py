"""Correcting Bob's key to Alice's, a frame at a time. Each frame ends verified by hash, or discarded."""

from collections.abc import Mapping
from dataclasses import replace

from qrecon_common.bits import byte_length
from qrecon_common.codes.shape import LIFTING_SIZE, MAX_REPAIRS, Shape, columns_for
from qrecon_common.crypto.polyhash import PRIME, TAG_BITS, collision_bound
from qrecon_common.options import MIN_KEY_BITS
from qrecon_common.protocol.effects import Notes
from qrecon_common.protocol.frames import MAX_FRAMES, MAX_STEPS, KeyFrame, budget_rows, fixed_frame_bits
from qrecon_common.protocol.handoff import Handoff
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.machine import Rule, Stage
from qrecon_common.protocol.messages import require
from qrecon_common.protocol.report import DISCARDS, describe_frames
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

#: Only a key's last frame may be shorter. This bounds what a peer can make a key cost in memory.
_MIN_FRAME_BITS = 4096
#: Bob's choice among More, Repair, Verify and Abandon; and among the four reasons to abandon.
_CHOICE_BITS = 2
#: Skip and its four reasons take the sixteenth of the code that Open leaves.
_SKIP_BITS = 6


class Table(Stage):
    MANY_FRAMES = True
    frames: dict[int, KeyFrame]
    _verified_bits = _discarded_bits = 0

    @staticmethod
    def needed(given: Handoff) -> bool:
        return not given.futile

    @property
    def progress(self) -> tuple[int, int]:
        return self._verified_bits, self._discarded_bits

    @property
    def opened_bits(self) -> int:
        return last.offset + last.bits if (last := self.frames.get(len(self.frames))) else 0

    @property
    def remaining_bits(self) -> int:
        return self.given.key_bits - self.opened_bits

    @property
    def can_open(self) -> bool:
        room = len(self.open) < self.terms.accept.frames_in_flight and len(self.frames) < MAX_FRAMES
        return room and self.remaining_bits > 0

    @property
    def complete(self) -> bool:
        return not self.open and not self.remaining_bits

    def new_frame(self) -> KeyFrame:
        return KeyFrame(offset=self.opened_bits)

    def _cut(self, frame: KeyFrame, bits: int, *, unit: int, least: int) -> None:
        require(self.can_open, "a request passes the limit on frames")
        fits = bits % unit == 0 and least <= bits <= self.remaining_bits - MIN_KEY_BITS
        require(fits or bits == self.remaining_bits, "a frame has the wrong length")
        frame.bits = bits

    def _may_open(self, frame: KeyFrame, opening: wire.Open) -> None:
        """The next bits of the key, while fewer than `frames_in_flight` frames are open."""
        frame.set_id = opening.matrix_set_id
        if fixed := self.terms.fixed:
            require(self.can_open, "a request passes the limit on frames")
            frame.bits, frame.first_matrices = (
                min(self.remaining_bits, fixed_frame_bits(fixed)),
                fixed.matrices,
            )
            require(opening.bits == frame.bits, "a frame has the wrong length")
            require(not (opening.family or opening.base_rows or opening.rows), "Open sizes a fixed-rate set")
            return
        self._cut(frame, opening.bits, unit=8, least=_MIN_FRAME_BITS)
        frame.shape = Shape(
            family=opening.family, columns=columns_for(frame.bits), base_rows=opening.base_rows
        )
        frame.most_rows = budget_rows(self.terms.accept.leak_budget, frame.bits)
        frame.first_matrices = 1 + (opening.rows > opening.base_rows)
        require(frame.shape.valid, "Open names a set outside the limits")
        require(opening.rows >= opening.base_rows, "Open asks for less than the first matrix")
        require(opening.rows <= frame.most_rows, "Open passes the leakage budget")

    def _may_skip(self, frame: KeyFrame, skip: wire.Skip) -> None:
        """From version 2: the next bits are not worth a syndrome."""
        require(self.terms.start.version > 1 and skip.reason in DISCARDS, "Skip gives no known reason")
        self._cut(
            frame, skip.bits, unit=fixed_frame_bits(self.terms.fixed) if self.terms.fixed else 8, least=1
        )

    def _may_extend(self, frame: KeyFrame, more: wire.More) -> None:
        """The estimate or the decoder needs more rows of a rate-adaptive set, within the budget."""
        require(frame.steps < MAX_STEPS and more.rows > frame.rows, "More asks for no new row, or too often")
        require(more.rows - frame.rows <= frame.rows_left, "More passes the leakage budget")

    def _may_verify(self, frame: KeyFrame, verify: wire.Verify) -> None:
        """Every check is satisfied."""
        require(frame.steps < MAX_STEPS and max(verify.seed, verify.tag) < PRIME, "Verify is out of range")

    def _may_repair(self, frame: KeyFrame, _: wire.Repair) -> None:
        """Up to three times for a rate-adaptive set, within the budget."""
        require(frame.can_repair, "Repair is not due, or passes the leakage budget")

    def _may_abandon(self, _: KeyFrame, abandon: wire.Abandon) -> None:
        """Bob gives up."""
        require(abandon.reason in DISCARDS, "Abandon gives no known reason")

    def _open_leak(self, frame: KeyFrame, opening: wire.Open) -> Charge:
        if fixed := self.terms.fixed:
            # Parities of fewer bits than the rank cannot tell more than those bits.
            return Charge(syndromes=min(fixed.rank, frame.bits), requests=int(self.terms.start.version > 1))
        return Charge(syndromes=LIFTING_SIZE * opening.rows, requests=2 * _row_count_bits(frame))

    def _skip_leak(self, *_: object) -> Charge:
        return Charge(requests=_SKIP_BITS)

    def _more_leak(self, frame: KeyFrame, more: wire.More) -> Charge:
        return Charge(
            syndromes=LIFTING_SIZE * (more.rows - frame.rows), requests=_CHOICE_BITS + _row_count_bits(frame)
        )

    def _verify_leak(self, *_: object) -> Charge:
        return Charge(verification=TAG_BITS, requests=_CHOICE_BITS, verdicts=1)

    def _repair_leak(self, frame: KeyFrame, _: wire.Repair) -> Charge:
        return Charge(syndromes=LIFTING_SIZE * frame.repair_rows, requests=_CHOICE_BITS)

    def _abandon_leak(self, *_: object) -> Charge:
        return Charge(requests=2 * _CHOICE_BITS)

    def _got_rows(self, frame: KeyFrame, request: wire.Open | wire.More, syndromes: bytes) -> None:
        bits = self.terms.fixed.rows if self.terms.fixed else LIFTING_SIZE * (request.rows - frame.rows)
        require(len(syndromes) == byte_length(bits), "syndromes have the wrong length")
        frame.rows = request.rows

    def _got_repair(self, frame: KeyFrame, _: wire.Repair, syndromes: bytes) -> None:
        require(8 * len(syndromes) == LIFTING_SIZE * frame.repair_rows, "syndromes have the wrong length")
        frame.repairs += 1

    def _got_verdict(self, frame: KeyFrame, verify: wire.Verify, equal: bool) -> str:
        frame.verdicts.append((verify, equal))
        self._verified_bits += frame.bits * equal
        return "verified" if equal else "mismatched"

    def _discard(self, frame: KeyFrame, request: wire.Abandon | wire.Skip, _: bool) -> None:
        frame.discard = request.reason
        self._discarded_bits += frame.bits

    RULES = (
        Rule("new", "open", "syndromes", ("decoding",), _may_open, _open_leak, _got_rows),
        Rule("new", "skip", "noted", ("discarded",), _may_skip, _skip_leak, _discard),
        Rule("decoding", "more", "syndromes", ("decoding",), _may_extend, _more_leak, _got_rows),
        Rule(
            "decoding", "verify", "equal", ("verified", "mismatched"), _may_verify, _verify_leak, _got_verdict
        ),
        Rule("decoding", "abandon", "noted", ("discarded",), _may_abandon, _abandon_leak, _discard),
        Rule("mismatched", "repair", "syndromes", ("decoding",), _may_repair, _repair_leak, _got_repair),
        Rule("mismatched", "abandon", "noted", ("discarded",), _may_abandon, _abandon_leak, _discard),
    )

    def handoff(self) -> Handoff:
        bits, fixed = self.given.key_bits, self.terms.fixed
        most_frames = bits // (fixed_frame_bits(fixed) if fixed else _MIN_FRAME_BITS) + 1
        return replace(
            self.given,
            verified={
                at: (each.offset, each.bits) for at, each in self.frames.items() if each.state == "verified"
            },
            discarded_bits=self._discarded_bits,
            epsilon_correctness=(MAX_REPAIRS + 1)
            * (collision_bound(bits) + most_frames * collision_bound(1)),
        )

    def describe(self, report: Report, notes: Mapping[int, Notes]) -> None:
        describe_frames(report, self.terms, self.frames, notes)


def _row_count_bits(frame: KeyFrame) -> int:
    return columns_for(frame.bits).bit_length()
