"""The public state of one block of key, as both parties compute it.

Theory of operation
-------------------
A block passes through stages, in the order of the protos' Stage enum. It skips those that it does not need:

    negotiate -> [pair] -> [sift -> estimate] -> reconcile -> [amplify] -> authenticate

Each stage takes a StageResult, which gives the block's bits, leakage and entropy bound, and passes on
another.

All that the parties say is an exchange: Bob's request, then Alice's reply. An exchange belongs to a frame,
and a frame is in one named state. Most stages have a single frame, number 0. Reconciliation has many, which
run side by side. The stage's table has a Rule for each request that a state allows. For example:

    in "decoding", Verify is charged 67 bits, is answered by `equal`, and leads to "verified" or "mismatched"

A request that no rule takes, or that its rule's guard refuses, raises PeerError and changes nothing. A state
that has no rules is final, and a stage ends when its frames are.

Each party feeds its own messages through the table too, before it sends them. So the two ledgers agree, and
neither party can send what the other must refuse. The state follows from the transcript alone, so a party
that restarts gets it back by feeding in the transcript again.

The table says what may be said. A party's moves (moves.py) choose what to say. They act only by yielding
effects (effects.py) and through the block's storage (storage.py). The engine commits what they wrote before
any message leaves.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module
from typing import Any, ClassVar, NamedTuple

from qrecon_common.base.bits import Key
from qrecon_common.base.errors import InternalError, PeerError
from qrecon_common.protocol.effects import Move
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.older import version_1
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.results import StageResult
from qrecon_common.protocol.storage import Notes, Place, Storage
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

#: The stages' names and numbers, in order.
PIPELINE = {
    name.removeprefix("STAGE_").lower(): at
    for name, at in sorted(wire.Stage.items(), key=lambda each: each[1])
    if at
}


class Rule(NamedTuple):
    """One row of a stage's table: a request that a frame may make in one state, and what follows from it.

    `guard`, `leakage` and `settle` take the stage, the frame and the request's message.
    """

    state: str
    #: The names of the fields of wire.Request and wire.Reply that hold the two messages.
    request: str
    reply: str
    next_states: tuple[str, ...]
    #: Raises PeerError if the request is not allowed.
    guard: Callable[..., None]
    #: What the request and its reply disclose together.
    leakage: Callable[..., Charge] = lambda *_: Charge()
    #: Takes the reply's value too, checks it, and records it in the stage. It returns the frame's next state,
    #: or None for the first of `next_states`.
    settle: Callable[..., str | None] = lambda *_: None
    #: Whether Bob may send this request before the frame's previous one is answered.
    overlaps: bool = False


@dataclass(kw_only=True)
class Frame:
    state: str = "new"
    #: The leakage of each request so far.
    charges: list[Charge] = field(default_factory=list)
    unanswered: list[Any] = field(default_factory=list)

    @property
    def steps(self) -> int:
        return len(self.charges)


class Stage:
    """The base of each stage's table, which is the class `Table` in stages/NAME.py."""

    RULES: ClassVar[tuple[Rule, ...]]
    #: Whether the frames are numbered from 1, and opened in order by Bob. Otherwise there is only frame 0.
    MANY_FRAMES = False

    def __init__(self, name: str, given: StageResult, origin: Place) -> None:
        """`given` is the previous stage's result. `origin` is the wire's number for the first exchange."""
        self.name, self.given, self.terms, self._origin = name, given, given.terms, origin
        self.charged = given.leakage
        self.frames: dict[int, Any] = {} if self.MANY_FRAMES else {0: Frame()}
        #: The numbers of the frames that are not in a final state.
        self.open = set(self.frames)

    @staticmethod
    def needed(given: StageResult) -> bool:
        """Whether a block that has come this far passes through this stage, or skips it."""
        return True

    @classmethod
    def variants(cls) -> dict[str, tuple[Rule, ...]]:
        """Further sets of rules, by name, of which a block's terms choose one."""
        return {}

    @property
    def rules(self) -> tuple[Rule, ...]:
        """The rules that hold in this block: RULES, and those of its variant."""
        return self.RULES

    @property
    def complete(self) -> bool:
        return not self.open

    @property
    def progress(self) -> tuple[int, int]:
        """The bits verified so far, and the bits discarded."""
        return self.given.verified_bits, self.given.discarded_bits

    def new_frame(self) -> Frame:
        """The frame for a request that names a new one. Raises PeerError if there may be no more."""
        return Frame()

    def result(self) -> StageResult:
        """What the next stage is given, once this one is complete."""
        return self.given

    def describe(self, report: Report, notes: Mapping[int, Notes]) -> None:
        """Add this stage's fields to the report, as far as the stage has come."""

    def conclude(self, report: Report, ended: StageResult, storage: Storage, *, at_bob: bool) -> None:
        """Add to the report what can be said only once the block has run its course."""

    def output(self, storage: Storage) -> Move[Key | None]:
        """The key that this stage makes of the verified frames, if it makes one."""
        yield from ()
        return None

    def place(self, number: int, step: int | None = None) -> Place:
        """How a step of a frame, by default its next, is numbered on the wire."""
        if step is None:
            step = self.frames[number].steps if number in self.frames else 0
        stage, frame, first = self._origin
        return Place(stage, number, step) if self.MANY_FRAMES else Place(stage, frame, first + step)


class Asked(NamedTuple):
    """A request that awaits its reply, with the rule that allowed it and its frame's number."""

    rule: Rule
    frame: int
    request: wire.Request


@cache
def table(name: str) -> type[Stage]:
    return import_module(f"qrecon_common.protocol.stages.{name}").Table


class ProtocolState:
    """One block's way through the stages. `request` and `reply` are all that change it."""

    def __init__(self) -> None:
        first, *self._ahead = PIPELINE
        self.stage = table(first)(first, StageResult(), Place(0, 0, 0))
        self.stages = [self.stage]
        self.unanswered: dict[Place, Asked] = {}

    @property
    def negotiated(self) -> bool:
        return len(self.stages) > 1

    def expects(self, place: Place) -> bool:
        """Whether a request here would be a new one, and in order."""
        stage = self.stage
        in_range = not stage.MANY_FRAMES or 0 < place.frame <= len(stage.frames) + 1
        return in_range and place == stage.place(place.frame * stage.MANY_FRAMES)

    def request(self, place: Place, request: wire.Request) -> None:
        """Check a request against the current stage's table, and charge for it and for its reply."""
        require(self.expects(place), "a request is out of order")
        stage, number = self.stage, place.frame * self.stage.MANY_FRAMES
        frame, kind = stage.frames.get(number) or stage.new_frame(), request.WhichOneof("kind") or ""
        rule = next(
            (each for each in stage.rules if each.request == kind and each.state == frame.state), None
        )
        if rule is None or (frame.unanswered and not rule.overlaps):
            raise PeerError(f"a request does not fit the state of its frame in the {stage.name} stage")
        message = getattr(request, kind)
        rule.guard(stage, frame, message)
        charge = rule.leakage(stage, frame, message)
        frame.charges.append(charge)
        frame.unanswered.append(message)
        stage.frames[number], stage.charged = frame, stage.charged.plus(charge)
        stage.open.add(number)
        self.unanswered[place] = Asked(rule, number, request)

    def reply(self, place: Place, reply: wire.Reply) -> None:
        """Check a reply, and move its frame on. When that completes the stage, begin the next."""
        stage, (rule, number, request) = self.stage, self.unanswered[place]
        frame, message = stage.frames[number], getattr(request, rule.request)
        require(reply.WhichOneof("kind") == rule.reply, f"{type(message).__name__} got the wrong reply")
        require(rule.reply != "noted" or reply.noted, f"{type(message).__name__} was not noted")
        in_order = stage.place(number, frame.steps - len(frame.unanswered)) == place
        require(in_order, "a reply is out of order")
        frame.state = rule.settle(stage, frame, message, getattr(reply, rule.reply)) or rule.next_states[0]
        if frame.state not in rule.next_states:
            raise InternalError(f"{rule.request} led to {frame.state}, which its rule does not list")
        del self.unanswered[place], frame.unanswered[0]
        if all(each.state != frame.state for each in stage.rules):
            stage.open.remove(number)
        if stage.complete and self._ahead:
            self._begin_next_stage(replace(stage.result(), leakage=stage.charged))

    def _begin_next_stage(self, result: StageResult) -> None:
        while not table(name := self._ahead.pop(0)).needed(result):
            pass
        origin = Place(PIPELINE[name], 0, 0)
        if version_1.is_spoken(result.terms.start):
            # Protocol version 1 has no stage numbers, so frames and steps count on from the previous stage's.
            origin = self.stage.place((len(self.stage.frames) + 1) * self.stage.MANY_FRAMES)
        self.stage = table(name)(name, result, origin)
        self.stages.append(self.stage)

    def report(self, notes: Mapping[int, Notes]) -> Report:
        """The report so far, in which no bit counts as verified yet."""
        charged, bits = self.stage.charged, self.stage.given.key_bits
        report = Report(
            key_bits=bits, discarded_bits=bits, leaked_bits=charged.total, leakage=charged.to_proto()
        )
        for stage in self.stages:
            stage.describe(report, notes)
        return report

    def output(self, storage: Storage) -> Move[Key | None]:
        """The key to release, or None if that is the verified frames as they are."""
        for stage in reversed(self.stages):
            if (key := (yield from stage.output(storage))) is not None:
                return key
        return None
