"""Bob opens frames as the link has room, and chooses what to ask after each round of decoding."""

from collections.abc import Callable
from functools import partial
from typing import cast

from qrecon_bob.schemes.fixed_rate import Schedule
from qrecon_bob.schemes.fixed_rate.batching import Gathering
from qrecon_bob.schemes.fixed_rate.decoding import Received, decode_and_hash
from qrecon_bob.schemes.fixed_rate.vector_decoder import decoder_for
from qrecon_bob.schemes.outcomes import GiveUp, NeedRows, Solved
from qrecon_bob.schemes.rate_adaptive.decoder import RateAdaptiveDecoder
from qrecon_bob.schemes.rate_adaptive.decoding import (
    FrameDecoder,
    Increment,
    RateAdaptiveFrame,
    Round,
    decode,
)
from qrecon_bob.schemes.rate_adaptive.planning import AHEAD_BITS, Planner
from qrecon_bob.schemes.rate_adaptive.probing import Reading, read_probes
from qrecon_bob.stages.block import BobBlock
from qrecon_common.codes import catalogue
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.probes import behind_probes
from qrecon_common.codes.rate_adaptive import rate_adaptive_set
from qrecon_common.crypto.polyhash import PRIME
from qrecon_common.protocol.effects import Compute, Move, Random, Send
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.schemes.frames import MAX_STEPS, KeyFrame, Probe
from qrecon_common.protocol.stages.reconcile import Table
from qrecon_common.protocol.storage import Kind, Notes
from qrecon_common.v1 import peer_pb2 as wire


def _hash_seed() -> Move[int]:
    """The decoder never sees it, so a wrong candidate cannot depend on it."""
    while (seed := int.from_bytes((yield Random(8)))) >= PRIME:
        pass
    return seed


class Moves(BaseMoves[Table]):
    block: BobBlock

    def begin(self) -> Move[None]:
        yield from ()
        self._fixed = self.storage.fixed_set(self.terms.options) if self.terms.fixed else None
        if self._fixed and catalogue.describe(self._fixed) != self.terms.fixed:
            raise StopKey(wire.CAUSE_SET_MISMATCH)
        self._link = self.block.link
        self._planner = Planner(self.stage, self._link.guess())
        self._gathering = Gathering(self.stage, decoder_for(self._fixed).frames_at_once if self._fixed else 1)
        self._decoders: dict[int, FrameDecoder] = {}
        #: The lengths of the frames that still need decoding, by number.
        self._ahead: dict[int, int] = {}
        self._interrupted = [at for at in sorted(self.stage.open) if not self.stage.frames[at].unanswered]

    @property
    def eager(self) -> bool:
        return bool(self._interrupted) or self._gathering.due or self._may_open

    @property
    def _may_open(self) -> bool:
        batch = self._gathering.size
        return self._planner.may_open(self._ahead) and self._link.has_room(self._planner, batch)

    @property
    def bits_ahead(self) -> int:
        return sum(self._ahead.values())

    def advance(self) -> Move[None]:
        if self._interrupted:
            yield from self.answered(self._interrupted.pop(0), wire.Reply())
            return
        if self._fixed and (self._gathering.full or not self._may_open):
            yield from self._decode_gathered(self._fixed)
            return
        stage, planner = self.stage, self._planner
        probes = stage.probes_of(stage.opened_bits, planner.next_bits())
        reading = (yield from self._read(probes)) if probes else None
        number = len(stage.frames) + 1
        request = planner.next_frame(reading, self.block.config.reconcile.qber_threshold, self.bits_ahead)
        if reading and request.HasField("skip"):
            self.block.notes[number] = Notes(reading.sure.qber, 0, 0, reading.sure.low, reading.sure.high)
        yield Send(number, request)
        self._link.opened(self._planner, request.open.bits)
        if request.HasField("open"):
            self._ahead[number] = request.open.bits

    def answered(self, number: int, reply: wire.Reply) -> Move[None]:
        frame = self.stage.frames[number]
        if (
            frame.probe
            and frame.probe.bits == AHEAD_BITS
            and frame.probe.offset >= max(self.stage.opened_bits, 1)
        ):
            self._planner.read_ahead(frame.probe.offset, (yield from self._read([frame.probe])))
        elif frame.state == "decoding" and self._fixed:
            self._gather(number, frame, reply.syndromes)
        elif frame.state == "decoding":
            yield from self._decode(number, frame, reply.syndromes)
        elif frame.state == "mismatched" and frame.can_repair:
            yield Send(number, wire.Request(repair=wire.Repair()))
        elif frame.state == "mismatched":
            yield self._abandon(number, wire.DISCARD_UNVERIFIED)

    def _read(self, probes: list[Probe]) -> Move[Reading]:
        bits = self.storage.read_key(Kind.SIFTED, probes[0].offset, probes[0].bits)
        return (yield Compute(partial(read_probes, probes, bits), quick=True))

    def _gather(self, number: int, frame: KeyFrame, syndromes: bytes) -> None:
        if not syndromes:
            [opening] = self.storage.read_transcript(self.stage.place(number, 0), 1)
            syndromes = wire.Reply.FromString(opening.reply or b"").syndromes
        self._ahead[number] = frame.bits
        self._gathering.add(
            number, Received(self.storage.read_key(Kind.SIFTED, frame.offset, frame.bits), syndromes)
        )

    def _decode_gathered(self, matrices: ExplicitSet) -> Move[None]:
        frames, seeds = self._gathering.take(), []
        for _ in frames:
            seeds.append((yield from _hash_seed()))
        schedule = cast(Schedule, self.terms.options.schedule or "flooding")
        threshold = self.block.config.reconcile.qber_threshold
        work = partial(decode_and_hash, matrices, list(frames.values()), schedule, threshold, seeds)
        timed = partial(self._link.window.observe_work, sum(self._ahead[number] for number in frames))
        self._gathering.running += 1
        rounds = yield Compute(work, timed=timed)
        self._gathering.running -= 1
        for number, found in zip(frames, rounds, strict=True):
            yield from self._decoded(number, None, found)

    def _decode(self, number: int, frame: KeyFrame, latest: bytes) -> Move[None]:
        self._ahead[number], increments = frame.bits, [Increment(latest, False)]
        decoder = self._decoders.pop(number, None)
        if decoder is None and not (latest and frame.steps == 1):
            increments = [
                Increment(parities, wire.Request.FromString(each.request).HasField("repair"))
                for each in self.storage.read_transcript(self.stage.place(number, 0), frame.steps)
                if (parities := wire.Reply.FromString(each.reply or b"").syndromes)
            ]
        if decoder is None:
            increments[:0] = [Increment(each.syndromes or b"", False) for each in frame.probes]
        make = (lambda: decoder) if decoder else self._decoder_for(frame)
        seed = yield from _hash_seed()
        timed = partial(self._link.window.observe_work, frame.bits)
        yield from self._decoded(
            number, *(yield Compute(partial(decode, make, increments, seed), timed=timed))
        )

    def _decoder_for(self, frame: KeyFrame) -> Callable[[], FrameDecoder]:
        """All that may change is read now, so that a worker can build the decoder."""
        bits, forecast = (
            self.storage.read_key(Kind.SIFTED, frame.offset, frame.bits),
            self._planner.forecast(),
        )
        threshold, profile = self.block.config.reconcile.qber_threshold, self._planner.profile
        return lambda: RateAdaptiveFrame(
            RateAdaptiveDecoder(
                behind_probes(
                    rate_adaptive_set(frame.shape), [(each.degree, each.edges) for each in frame.probes]
                ),
                bits,
                profile=profile,
                forecast=forecast,
                threshold=threshold,
                most_rows=frame.most_rows,
                groups=self._planner.intensities.masks_of(frame.offset, frame.bits),
            )
        )

    def _decoded(self, number: int, decoder: FrameDecoder | None, found: Round) -> Move[None]:
        frame, notes, planner = self.stage.frames[number], self.block.notes, self._planner
        outcome = GiveUp.UNDECODED if frame.steps >= MAX_STEPS else found.outcome
        iterations = found.iterations + (notes[number].iterations if number in notes else 0)
        errors = sum(outcome.tally.errors) if isinstance(outcome, Solved) else 0
        notes[number] = Notes(found.estimate, iterations, errors, *(found.rates or ()))
        hopeless = planner.hopeless.reason(frame.offset, frame.bits)
        if decoder and isinstance(outcome, NeedRows) and not hopeless:
            if outcome.qber_at_least is not None:
                planner.tracker.observe_at_least(number, outcome.qber_at_least)
            self._decoders[number] = decoder
            yield Send(number, wire.Request(more=wire.More(rows=outcome.rows)))
            return
        del self._ahead[number]
        if isinstance(outcome, Solved):
            planner.decoded(number, outcome.tally)
            self.storage.write_key(
                Kind.CORRECTED, outcome.frame, offset=frame.offset, whole_bits=self.stage.given.key_bits
            )
            yield Send(number, wire.Request(verify=found.verify))
        elif reason := outcome.value if isinstance(outcome, GiveUp) else hopeless:
            yield self._abandon(number, reason)

    def _abandon(self, number: int, reason: wire.Discard) -> Send:
        self._planner.hopeless.abandoned(self.stage.frames[number], reason)
        return Send(number, wire.Request(abandon=wire.Abandon(reason=reason)))
