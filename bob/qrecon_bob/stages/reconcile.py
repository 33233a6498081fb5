"""Bob begins frames as the link has room, runs the scheme's decoding, and verifies or discards each frame.

What to open, and how to decode it, is up to the block's scheme. schemes/base.py shows the order of the calls.
"""

import struct
from collections.abc import Collection, Sequence
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from qrecon_bob.schemes.base import Context, SchemeMoves, Work
from qrecon_bob.schemes.lost_spans import LostSpans
from qrecon_bob.schemes.outcomes import GiveUp, NeedRows, Round, Solved
from qrecon_bob.stages.block import BobBlock
from qrecon_common.base.bits import Key
from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.config.options import MIN_KEY_BITS
from qrecon_common.crypto import polyhash
from qrecon_common.protocol.effects import Compute, Move, Random, Send
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.older import version_1
from qrecon_common.protocol.schemes.choices import MAX_BATCH_FRAMES
from qrecon_common.protocol.schemes.frames import MAX_STEPS, KeyFrame, shares
from qrecon_common.protocol.stages.reconcile import MAX_TAGS, Table
from qrecon_common.protocol.storage import Kind, Notes
from qrecon_common.v1 import peer_pb2 as wire


class _Decoded(NamedTuple):
    """Consecutive frames that are solved, with their bits and one hash of them; or one frame that is not."""

    rounds: list[tuple[int, Round]]
    bits: Key | None = None
    verify: wire.Verify | None = None


def _hash_seeds(count: int) -> Move[list[int]]:
    """Seeds for hashes. The decoder never sees them, so a wrong candidate cannot depend on its seed."""
    seeds: list[int] = []
    while lacking := count - len(seeds):
        drawn = struct.unpack(f">{lacking}Q", (yield Random(8 * lacking)))
        seeds += [each for each in drawn if each < polyhash.PRIME]
    return seeds


def _decode_and_hash(works: Sequence[Work], seeds: list[int], may_share: Collection[int]) -> list[_Decoded]:
    """One task does both, to save a second hand-over. Neighbours among `may_share` get one hash."""
    groups: list[list[tuple[int, Round]]] = []
    joins = None
    for number, found in (each for work in works for each in zip(work.numbers, work.run(), strict=True)):
        sharing = isinstance(found.outcome, Solved) and number in may_share
        if not (sharing and number == joins and len(groups[-1]) < MAX_BATCH_FRAMES):
            groups.append([])
        groups[-1].append((number, found))
        joins = number + 1 if sharing else None

    def hashed(rounds: list[tuple[int, Round]], seed: int) -> _Decoded:
        if not (frames := [each.outcome.frame for _, each in rounds if isinstance(each.outcome, Solved)]):
            return _Decoded(rounds)
        bits = Key.joined(frames)
        verify = wire.Verify(seed=seed, tag=polyhash.tag(bits, seed), preceding=len(frames) - 1)
        return _Decoded(rounds, bits, verify)

    return list(map(hashed, groups, seeds))


class Moves(BaseMoves[Table]):
    block: BobBlock

    def begin(self) -> Move[None]:
        yield from ()
        stage, self._link = self.stage, self.block.link
        self._lost_spans = LostSpans(stage.cutter.key_frames.values())
        self._context = Context(
            stage=stage,
            storage=self.storage,
            past=self._link.guess(),
            threshold=self.block.config.reconcile.qber_threshold,
            lost_spans=self._lost_spans,
            batch_bits=stage.given.key_bits // self.block.config.reconcile.workers * stage.allows_batches,
            batch_room=self._link.batch_room,
        )
        moves = import_module(f"qrecon_bob.schemes.{stage.scheme_name}.moves").Moves
        self._scheme: SchemeMoves[Any] = moves(stage.scheme, self._context)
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
            yield from self._decode([work])
        else:
            yield from self._begin_frame(len(self.stage.frames) + 1)

    def _begin_frame(self, number: int) -> Move[None]:
        yield from self._scheme.measure()
        reason = self._lost_spans.reason(self.stage.cutter.opened_bits)
        if skips := reason and not version_1.is_spoken(self.terms.start):
            if notes := self._scheme.skipped():
                self.block.notes[number] = notes
            yield Send(number, wire.Request(skip=wire.Skip(bits=self._rest_of_span(), reason=reason)))
        else:
            yield Send(number, self._scheme.next_frame(self.bits_ahead))
        frame = self.stage.frames[number]
        numbers = frame.batch or [number]
        if bits := 0 if skips else frame.bits:
            self._undecoded.update(dict.fromkeys(numbers, bits))
        self._link.opened(self._scheme, len(numbers), bits * len(numbers))

    def _rest_of_span(self) -> int:
        """The bits to skip to reach the next span; or the rest of the key, if too little would be left."""
        cutter, unit = self.stage.cutter, self.stage.scheme.skip_unit
        bits = -(-(SPAN_BITS - cutter.opened_bits % SPAN_BITS) // unit) * unit
        return bits if bits <= cutter.remaining_bits - MIN_KEY_BITS else cutter.remaining_bits

    def answered(self, number: int, reply: wire.Reply) -> Move[None]:
        frame = self.stage.frames[number]
        if frame.state == "mismatched":
            repair = len(frame.verdicts) < MAX_TAGS and self._scheme.repair(number)
            yield (Send(number, repair) if repair else self._abandon(number, wire.DISCARD_UNVERIFIED))
        elif frame.state not in ("verified", "discarded"):
            works = []
            for at, own in self._replies(frame, reply).items():
                if bits := self.stage.frames[at].bits:
                    self._undecoded[at] = bits
                if work := (yield from self._scheme.received(at, own)):
                    works.append(work)
            if works:
                yield from self._decode(works)

    def _replies(self, frame: KeyFrame, reply: wire.Reply) -> dict[int, wire.Reply]:
        """What a reply says to each frame that it serves, by number."""
        if reply.HasField("equal"):
            # A batch's hashes differed. Its frames are decoded again, as after a restart, and hashed singly.
            return {each.number: wire.Reply() for each in self.stage.hashed(frame, frame.verdicts[-1][0])}
        if not (frame.batch and frame.steps == 1 and reply.syndromes):
            return {frame.number: reply}
        self._context.read_batch(frame.batch)
        parts = shares(reply.syndromes, len(frame.batch))
        return {at: wire.Reply(syndromes=part) for at, part in zip(frame.batch, parts, strict=True)}

    def _decode(self, works: Sequence[Work]) -> Move[None]:
        frames = [self.stage.frames[at] for work in works for at in work.numbers]
        seeds = yield from _hash_seeds(len(frames))
        fresh = {each.number for each in frames if not each.verdicts and each.steps < MAX_STEPS}
        timed = partial(self._link.window.observe_work, sum(each.bits for each in frames))
        self._running += 1
        run = partial(_decode_and_hash, works, seeds, fresh if self.stage.allows_batches else ())
        results = yield Compute(run, timed=timed)
        self._running -= 1
        for rounds, bits, verify in results:
            # Only a frame that stands alone can have another request than Verify.
            if instead := [send for each in rounds if (send := self._after_round(*each))]:
                yield instead[0]
                continue
            *others, last = numbers = [number for number, _ in rounds]
            offset, whole_bits = self.stage.frames[numbers[0]].offset, self.stage.given.key_bits
            self.storage.write_key(Kind.CORRECTED, bits, offset=offset, whole_bits=whole_bits)
            yield Send(last, wire.Request(verify=verify), others)

    def _after_round(self, number: int, found: Round) -> Send | None:
        """Take a round of decoding. Unless the frame is to be verified, returns the request for more
        parities, or to abandon it."""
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
        return None

    def _abandon(self, number: int, reason: wire.Discard) -> Send:
        self._lost_spans.abandoned(self.stage.frames[number], reason)
        return Send(number, wire.Request(abandon=wire.Abandon(reason=reason)))
