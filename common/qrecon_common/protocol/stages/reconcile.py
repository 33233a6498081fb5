"""Correcting Bob's key to Alice's, a frame at a time. Each frame ends verified by hash, or discarded.
At most `frames_in_flight` frames are open at once.

The stage cuts, verifies and discards frames. The requests that correct a frame are those of the block's
scheme (protocol/schemes).

With the feature "batches", one Open may begin several frames, and one Verify may hash several. The exchange
travels in the Open's first frame or the Verify's last, and counts as a step of each. All else is still said
frame by frame, so a frame that needs more rows, or is wrong, costs the rest of its batch nothing.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from qrecon_common.crypto.polyhash import PRIME, TAG_BITS, collision_bound
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.machine import Rule, Stage
from qrecon_common.protocol.older import version_1
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.results import StageResult
from qrecon_common.protocol.schemes import all_schemes, scheme_name
from qrecon_common.protocol.schemes.choices import (
    BATCH_BITS,
    MAX_BATCH_FRAMES,
    SHARED_HASH_BITS,
    SKIP_BITS,
    abandon_bits,
    verify_bits,
)
from qrecon_common.protocol.schemes.frames import MAX_STEPS, Cutter, KeyFrame, shares
from qrecon_common.protocol.schemes.report import DISCARDS, describe_frames
from qrecon_common.protocol.storage import Notes, Place
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

#: The most hashes that one frame may be tested with. epsilon_correctness allows for so many.
MAX_TAGS = 4


class Table(Stage):
    MANY_FRAMES = True
    frames: dict[int, KeyFrame]
    _verified_bits = _discarded_bits = 0

    def __init__(self, name: str, given: StageResult, origin: Place) -> None:
        super().__init__(name, given, origin)
        self.cutter = Cutter(given=given, frames=self.frames, open=self.open)
        self.scheme_name = scheme_name(self.terms.options)
        self.scheme = all_schemes()[self.scheme_name](self.cutter)
        #: Without "lean", Bob may choose between two lengths of frame, and the code has no room for batches.
        self.allows_batches = {"batches", "lean"} <= set(self.terms.start.features)

    @staticmethod
    def needed(given: StageResult) -> bool:
        return not given.futile

    @classmethod
    def variants(cls) -> dict[str, tuple[Rule, ...]]:
        return {name: scheme.RULES for name, scheme in all_schemes().items()}

    @property
    def rules(self) -> tuple[Rule, ...]:
        return _rules_under(self.scheme_name)

    @property
    def progress(self) -> tuple[int, int]:
        return self._verified_bits, self._discarded_bits

    @property
    def complete(self) -> bool:
        return not self.open and not self.cutter.remaining_bits

    def new_frame(self) -> KeyFrame:
        require(self.cutter.can_open, "a request passes the limit on frames")
        frame = self.scheme.new_frame(self.cutter.opened_bits)
        frame.number = len(self.frames) + 1
        return frame

    def cut(self, frame: KeyFrame) -> None:
        """Give a new frame the next bits of the key. Call this only once nothing can refuse the frame."""
        self.cutter.opened_bits += frame.bits
        self.scheme.was_cut(frame)

    def check_batch(self, opening: wire.Open) -> None:
        fits = opening.bits and opening.following < self.cutter.room_for(opening.bits)
        require(self.allows_batches and fits, "Open asks for too many frames")

    def open_batch(self, first: KeyFrame, opening: wire.Open, charge: Charge) -> None:
        """Cut the frames that follow `first`, each as a copy of it, and charge each for its syndromes."""
        first.batch = range(first.number, first.number + opening.following + 1)
        self.frames[first.number] = first
        for number in first.batch[1:]:
            offset = self.cutter.opened_bits
            frame = replace(first, number=number, offset=offset, charges=[], unanswered=[], verdicts=[])
            self.frames[number] = frame
            self.open.add(number)
            self.cut(frame)
            self._include(frame, opening, charge)

    def _include(self, frame: KeyFrame, request: wire.Open | wire.Verify, charge: Charge) -> None:
        """Make a request that travels in another frame a step of this one too."""
        frame.charges.append(charge)
        frame.unanswered.append(request)
        frame.shared_steps += 1
        self.charged = self.charged.plus(charge)

    def hashed(self, last: KeyFrame, verify: wire.Verify) -> list[KeyFrame]:
        """The frames that a Verify covers, in order."""
        return [*(self.frames[at] for at in range(last.number - verify.preceding, last.number)), last]

    def _may_skip(self, frame: KeyFrame, skip: wire.Skip) -> None:
        """From version 2: the next bits are not worth a syndrome."""
        known = not version_1.is_spoken(self.terms.start) and skip.reason in DISCARDS
        require(known, "Skip gives no known reason")
        frame.bits = self.cutter.checked_length(skip.bits, unit=self.scheme.skip_unit, least=1)
        self.cut(frame)

    def _may_verify(self, frame: KeyFrame, verify: wire.Verify) -> None:
        """Every check is satisfied. A batch's hash is the first of each of its frames, and if it differs,
        they are all decoding again."""
        known = verify.preceding < (min(frame.number, MAX_BATCH_FRAMES) if self.allows_batches else 1)
        require(known and max(verify.seed, verify.tag) < PRIME, "Verify is out of range")
        frames, most_tags = self.hashed(frame, verify), 1 if verify.preceding else MAX_TAGS
        for each in frames:
            ready = each.state == "decoding" and not each.unanswered
            require(
                ready and each.steps < MAX_STEPS and len(each.verdicts) < most_tags, "Verify is out of range"
            )
        for each in frames[:-1]:
            self._include(each, verify, Charge(requests=SHARED_HASH_BITS))

    def _may_abandon(self, _: KeyFrame, abandon: wire.Abandon) -> None:
        """Bob gives up."""
        require(abandon.reason in DISCARDS, "Abandon gives no known reason")

    def _skip_leak(self, *_: object) -> Charge:
        return Charge(requests=SKIP_BITS)

    def _verify_leak(self, *_: object) -> Charge:
        return Charge(verification=TAG_BITS, requests=verify_bits(self.terms.profile), verdicts=1)

    def _abandon_leak(self, *_: object) -> Charge:
        return Charge(requests=abandon_bits(self.terms.profile))

    def _got_verdict(self, frame: KeyFrame, verify: wire.Verify, equal: bool) -> str:
        state = "verified" if equal else "decoding" if verify.preceding else "mismatched"
        for each in self.hashed(frame, verify):
            each.verdicts.append((verify, equal))
            self._verified_bits += each.bits * equal
            if each is not frame:
                each.state, each.unanswered = state, []
                if equal:
                    self.open.remove(each.number)
        return state

    def _discard(self, frame: KeyFrame, request: wire.Abandon | wire.Skip, _: bool) -> None:
        frame.discard = request.reason
        self._discarded_bits += frame.bits

    RULES = (
        Rule("new", "skip", "noted", ("discarded",), _may_skip, _skip_leak, _discard),
        Rule(
            "decoding",
            "verify",
            "equal",
            ("verified", "mismatched", "decoding"),
            _may_verify,
            _verify_leak,
            _got_verdict,
        ),
        Rule("decoding", "abandon", "noted", ("discarded",), _may_abandon, _abandon_leak, _discard),
        Rule("mismatched", "abandon", "noted", ("discarded",), _may_abandon, _abandon_leak, _discard),
    )

    def result(self) -> StageResult:
        bits = self.given.key_bits
        most_frames = bits // self.scheme.least_frame_bits + 1
        return replace(
            self.given,
            verified={
                at: (each.offset, each.bits) for at, each in self.frames.items() if each.state == "verified"
            },
            discarded_bits=self._discarded_bits,
            epsilon_correctness=MAX_TAGS * (collision_bound(bits) + most_frames * collision_bound(1)),
        )

    def describe(self, report: Report, notes: Mapping[int, Notes]) -> None:
        describe_frames(report, self.scheme, notes)


@cache
def _rules_under(scheme: str) -> tuple[Rule, ...]:
    return (*map(_adopted, all_schemes()[scheme].RULES), *Table.RULES)


def _adopted(rule: Rule) -> Rule:
    """A scheme's rule as a rule of the stage. If it gives a new frame a length, the stage cuts that frame."""

    def guard(stage: Table, frame: KeyFrame, message: Any) -> None:
        if is_batch(message):
            stage.check_batch(message)
        rule.guard(stage.scheme, frame, message)
        if not frame.steps and frame.bits:
            stage.cut(frame)
        if is_batch(message):
            syndromes = rule.leakage(stage.scheme, frame, message).syndromes
            stage.open_batch(frame, message, Charge(syndromes=syndromes))

    def leakage(stage: Table, frame: KeyFrame, message: Any) -> Charge:
        charge = rule.leakage(stage.scheme, frame, message)
        return charge.plus(Charge(requests=BATCH_BITS)) if is_batch(message) else charge

    def settle(stage: Table, frame: KeyFrame, message: Any, reply: Any) -> str | None:
        if is_batch(message):
            reply, *rest = shares(reply, len(frame.batch))
            for number, share in zip(frame.batch[1:], rest, strict=True):
                other = stage.frames[number]
                other.state = rule.settle(stage.scheme, other, message, share) or rule.next_states[0]
                other.unanswered.clear()
        return rule.settle(stage.scheme, frame, message, reply)

    return rule._replace(guard=guard, leakage=leakage, settle=settle)


def is_batch(message: object) -> bool:
    """Whether a request's message opens several frames."""
    return isinstance(message, wire.Open) and message.following > 0
