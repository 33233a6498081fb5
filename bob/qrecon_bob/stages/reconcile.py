"""Bob begins frames as the link has room, runs the scheme's decoding, and verifies or discards each frame.

What to open, and how to decode it, is up to the block's scheme. schemes/base.py shows the order of the calls.
"""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any

from qrecon_bob.schemes.base import Context, SchemeMoves, Work
from qrecon_bob.schemes.lost_spans import LostSpans
from qrecon_bob.schemes.outcomes import GiveUp, NeedRows, Round, Solved
from qrecon_bob.stages.block import BobBlock
from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.config.options import MIN_KEY_BITS
from qrecon_common.crypto import polyhash
from qrecon_common.protocol.effects import Compute, Move, Random, Send
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.older import version_1
from qrecon_common.protocol.schemes.frames import MAX_STEPS
from qrecon_common.protocol.stages.reconcile import Table
from qrecon_common.protocol.storage import Kind, Notes
from qrecon_common.v1 import peer_pb2 as wire


def _hash_seed() -> Move[int]:
    """A seed for a frame's hash. The decoder never sees it, so a wrong candidate cannot depend on it."""
    while (seed := int.from_bytes((yield Random(8)))) >= polyhash.PRIME:
        pass
    return seed


def _decode_and_hash(
    decode: Callable[[], Sequence[Round]], seeds: list[int]
) -> list[tuple[Round, wire.Verify | None]]:
    """Each frame's round, with its hash if it is solved. One task does both, to save a second hand-over."""

    def hashed(found: Round, seed: int) -> wire.Verify | None:
        if not isinstance(found.outcome, Solved):
            return None
        return wire.Verify(seed=seed, tag=polyhash.tag(found.outcome.frame, seed))

    return [(found, hashed(found, seed)) for found, seed in zip(decode(), seeds, strict=True)]


class Moves(BaseMoves[Table]):
    block: BobBlock

    def begin(self) -> Move[None]:
        yield from ()
        stage, self._link = self.stage, self.block.link
        self._lost_spans = LostSpans(stage.cutter.key_frames.values())
        context = Context(
            stage=stage,
            storage=self.storage,
            past=self._link.guess(),
            threshold=self.block.config.reconcile.qber_threshold,
            lost_spans=self._lost_spans,
        )
        moves = import_module(f"qrecon_bob.schemes.{stage.scheme_name}.moves").Moves
        self._scheme: SchemeMoves[Any] = moves(stage.scheme, context)
        #: The lengths of the frames that still need decoding, by number.
        self._undecoded: dict[int, int] = {}
        #: How many of this block's decoding tasks are with the workers.
        self._running = 0
        #: The frames whose last reply came before a restart, and has not been acted on.
        self._interrupted = [at for at in sorted(stage.open) if not stage.frames[at].unanswered]

    @property
    def eager(self) -> bool:
        return bool(self._interrupted) or self._scheme.batch_due(busy=self._running > 0) or self._may_open

    @property
    def _may_open(self) -> bool:
        wanted = self.stage.cutter.can_open and self._scheme.may_open(self._undecoded)
        return wanted and self._link.has_room(self._scheme)

    @property
    def bits_ahead(self) -> int:
        return sum(self._undecoded.values())

    def advance(self) -> Move[None]:
        if self._interrupted:
            yield from self.answered(self._interrupted.pop(0), wire.Reply())
        elif work := self._scheme.take_batch(can_grow=self._may_open):
            yield from self._decode(work)
        else:
            yield from self._begin_frame(len(self.stage.frames) + 1)

    def _begin_frame(self, number: int) -> Move[None]:
        yield from self._scheme.measure()
        reason = self._lost_spans.reason(self.stage.cutter.opened_bits)
        if reason and not version_1.is_spoken(self.terms.start):
            if notes := self._scheme.skipped():
                self.block.notes[number] = notes
            yield Send(number, wire.Request(skip=wire.Skip(bits=self._rest_of_span(), reason=reason)))
        else:
            yield Send(number, self._scheme.next_frame(self.bits_ahead))
            if bits := self.stage.frames[number].bits:
                self._undecoded[number] = bits
        self._link.opened(self._scheme, self._undecoded.get(number, 0))

    def _rest_of_span(self) -> int:
        """The bits to skip to reach the next span; or the rest of the key, if too little would be left."""
        cutter, unit = self.stage.cutter, self.stage.scheme.skip_unit
        bits = -(-(SPAN_BITS - cutter.opened_bits % SPAN_BITS) // unit) * unit
        return bits if bits <= cutter.remaining_bits - MIN_KEY_BITS else cutter.remaining_bits

    def answered(self, number: int, reply: wire.Reply) -> Move[None]:
        frame = self.stage.frames[number]
        if frame.state == "mismatched":
            repair = self._scheme.repair(number)
            yield (Send(number, repair) if repair else self._abandon(number, wire.DISCARD_UNVERIFIED))
        elif frame.state not in ("verified", "discarded"):
            if frame.bits:
                self._undecoded[number] = frame.bits
            if work := (yield from self._scheme.received(number, reply)):
                yield from self._decode(work)

    def _decode(self, work: Work) -> Move[None]:
        seeds = []
        for _ in work.numbers:
            seeds.append((yield from _hash_seed()))
        timed = partial(self._link.window.observe_work, sum(self._undecoded[at] for at in work.numbers))
        self._running += 1
        results = yield Compute(partial(_decode_and_hash, work.run, seeds), timed=timed)
        self._running -= 1
        for number, (found, verify) in zip(work.numbers, results, strict=True):
            yield self._after_round(number, found, verify)

    def _after_round(self, number: int, found: Round, verify: wire.Verify | None) -> Send:
        """The request that follows a round of decoding: for more parities, to verify, or to abandon."""
        frame, notes = self.stage.frames[number], self.block.notes
        outcome = GiveUp.UNDECODED if frame.steps >= MAX_STEPS else found.outcome
        iterations = found.iterations + (notes[number].iterations if number in notes else 0)
        errors = sum(outcome.tally.errors) if isinstance(outcome, Solved) else 0
        notes[number] = Notes(found.estimate, iterations, errors, *(found.rates or ()))
        if isinstance(outcome, NeedRows):
            if not (lost := self._lost_spans.reason(frame.offset, frame.bits)):
                return Send(number, self._scheme.ask_more(number, outcome))
            outcome = GiveUp(lost)
        del self._undecoded[number]
        self._scheme.finished(number, outcome)
        if isinstance(outcome, GiveUp):
            return self._abandon(number, outcome.value)
        self._lost_spans.decoded(frame)
        self.storage.write_key(
            Kind.CORRECTED, outcome.frame, offset=frame.offset, whole_bits=self.stage.given.key_bits
        )
        return Send(number, wire.Request(verify=verify))

    def _abandon(self, number: int, reason: wire.Discard) -> Send:
        self._lost_spans.abandoned(self.stage.frames[number], reason)
        return Send(number, wire.Request(abandon=wire.Abandon(reason=reason)))
