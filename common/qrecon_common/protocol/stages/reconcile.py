"""Correcting Bob's key to Alice's, a frame at a time. Each frame ends verified by hash, or discarded.
At most `frames_in_flight` frames are open at once.

The stage cuts, verifies and discards frames. The requests that correct a frame are those of the block's
scheme (protocol/schemes).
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
from qrecon_common.protocol.schemes.choices import SKIP_BITS, abandon_bits, verify_bits
from qrecon_common.protocol.schemes.frames import MAX_STEPS, Cutter, KeyFrame
from qrecon_common.protocol.schemes.report import DISCARDS, describe_frames
from qrecon_common.protocol.storage import Notes, Place
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

#: The most hashes that one frame may be tested with. epsilon_correctness allows for so many.
_MAX_TAGS = 4


class Table(Stage):
    MANY_FRAMES = True
    frames: dict[int, KeyFrame]
    _verified_bits = _discarded_bits = 0

    def __init__(self, name: str, given: StageResult, origin: Place) -> None:
        super().__init__(name, given, origin)
        self.cutter = Cutter(given=given, frames=self.frames, open=self.open)
        self.scheme_name = scheme_name(self.terms.options)
        self.scheme = all_schemes()[self.scheme_name](self.cutter)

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
        return self.scheme.new_frame(self.cutter.opened_bits)

    def cut(self, frame: KeyFrame) -> None:
        """Give a new frame the next bits of the key. Call this only once nothing can refuse the frame."""
        self.cutter.opened_bits += frame.bits
        self.scheme.was_cut(frame)

    def _may_skip(self, frame: KeyFrame, skip: wire.Skip) -> None:
        """From version 2: the next bits are not worth a syndrome."""
        known = not version_1.is_spoken(self.terms.start) and skip.reason in DISCARDS
        require(known, "Skip gives no known reason")
        frame.bits = self.cutter.checked_length(skip.bits, unit=self.scheme.skip_unit, least=1)
        self.cut(frame)

    def _may_verify(self, frame: KeyFrame, verify: wire.Verify) -> None:
        """Every check is satisfied."""
        allowed = frame.steps < MAX_STEPS and len(frame.verdicts) < _MAX_TAGS
        require(allowed and max(verify.seed, verify.tag) < PRIME, "Verify is out of range")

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
        frame.verdicts.append((verify, equal))
        self._verified_bits += frame.bits * equal
        return "verified" if equal else "mismatched"

    def _discard(self, frame: KeyFrame, request: wire.Abandon | wire.Skip, _: bool) -> None:
        frame.discard = request.reason
        self._discarded_bits += frame.bits

    RULES = (
        Rule("new", "skip", "noted", ("discarded",), _may_skip, _skip_leak, _discard),
        Rule(
            "decoding", "verify", "equal", ("verified", "mismatched"), _may_verify, _verify_leak, _got_verdict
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
            epsilon_correctness=_MAX_TAGS * (collision_bound(bits) + most_frames * collision_bound(1)),
        )

    def describe(self, report: Report, notes: Mapping[int, Notes]) -> None:
        describe_frames(report, self.scheme, notes)


@cache
def _rules_under(scheme: str) -> tuple[Rule, ...]:
    return (*map(_adopted, all_schemes()[scheme].RULES), *Table.RULES)


def _adopted(rule: Rule) -> Rule:
    """A scheme's rule as a rule of the stage. If it gives a new frame a length, the stage cuts that frame."""

    def guard(stage: Table, frame: KeyFrame, message: Any) -> None:
        rule.guard(stage.scheme, frame, message)
        if not frame.steps and frame.bits:
            stage.cut(frame)

    return rule._replace(
        guard=guard,
        leakage=lambda stage, *rest: rule.leakage(stage.scheme, *rest),
        settle=lambda stage, *rest: rule.settle(stage.scheme, *rest),
    )
