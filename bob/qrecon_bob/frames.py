"""Bob's frames of one key: when to open the next, and what to ask after each round of decoding."""

import time
from collections.abc import Callable
from functools import partial

from qrecon_bob.asking import Requests
from qrecon_bob.decoding import FixedFrame, FrameDecoder, Lot, NestedFrame, Round, hashed
from qrecon_bob.forecast import LEAST_QBER, Forecast, Tracker
from qrecon_bob.hopeless import HopelessSpans
from qrecon_bob.memory import Guess
from qrecon_bob.nested.decoder import NestedDecoder
from qrecon_bob.nested.profiles import PROFILES, next_frame_bits, plan_opening
from qrecon_bob.outcomes import GiveUp, NeedRows, Solved
from qrecon_bob.window import Window
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.codes.nested import nested_set
from qrecon_common.codes.shape import LANES, columns_for, fewest_base_rows
from qrecon_common.options import MIN_KEY_BITS
from qrecon_common.protocol.conversation import Conversation, fixed_frame_bits
from qrecon_common.protocol.frame import DISCARDS, MAX_STEPS, Frame, budget_rows
from qrecon_common.protocol.ports import Notes
from qrecon_common.protocol.session import Session, Task
from qrecon_common.protocol.stops import StopKey
from qrecon_common.v1 import peer_pb2 as wire

_DISCARDS = {
    GiveUp.THRESHOLD: wire.DISCARD_THRESHOLD,
    GiveUp.BUDGET: wire.DISCARD_BUDGET,
    GiveUp.UNDECODED: wire.DISCARD_UNDECODED,
}
#: Until a frame has borne out a hint or the link's past, no more than this share of the key rests on it.
_UNTESTED_SHARE = 1 / 12
_UNTESTED_FIXED_FRAMES = 4


class Frames:
    def __init__(
        self,
        session: Session,
        talk: Conversation,
        requests: Requests,
        *,
        fixed: ExplicitSet | None,
        guess: Guess,
        window: Window,
    ) -> None:
        self._session, self._talk, self._requests = session, talk, requests
        self._fixed, self._window = fixed, window
        self._profile = PROFILES[talk.profile]
        self._tracker = Tracker(guess.qber, spread=guess.spread)
        self._steady, self._tested = guess.steady, False
        self._decoders: dict[int, FrameDecoder] = {}
        #: The lengths of the frames that still need decoding, by number.
        self.ahead: dict[int, int] = {}
        self._hopeless, self._pilot = HopelessSpans(), not talk.frames and not guess.steady
        reasons = {name: reason for reason, name in DISCARDS.items()}
        for frame in talk.frames:
            if frame.outcome == "verified":
                self._hopeless.decoded(frame)
            elif frame.outcome != "open":
                self._hopeless.abandoned(frame, reasons[frame.outcome])

    @property
    def frame_bits(self) -> int:
        return fixed_frame_bits(self._talk.fixed) if self._talk.fixed else self._profile.frame_bits

    @property
    def gather_seconds(self) -> float:
        return self._profile.gather_seconds

    @property
    def can_open(self) -> bool:
        if not self._talk.can_open:
            return False
        if self._tested or not self.ahead:
            return True
        if self._fixed:
            return len(self.ahead) < _UNTESTED_FIXED_FRAMES
        return self._steady and sum(self.ahead.values()) < _UNTESTED_SHARE * self._talk.key_bits

    def open(self) -> None:
        """Ask for the next frame's first syndromes."""
        talk = self._talk
        remaining, number = talk.key_bits - talk.opened_bits, len(talk.frames) + 1
        hopeless = self._hopeless.reason(talk.opened_bits)
        if hopeless and talk.start.version > 1:
            self._skip(number, hopeless)
            return
        if self._fixed:
            opening = wire.Open(bits=min(remaining, self.frame_bits), matrix_set_id=self._fixed.id)
        else:
            bits, self._pilot = next_frame_bits(self._profile, remaining, pilot=self._pilot), False
            # Version 1 cannot skip. Its cheapest discard is to open with the fewest rows, and abandon.
            doomed = self._hopeless.reason(talk.opened_bits, bits)
            opening = self._plan(
                bits, Forecast(qber=LEAST_QBER, variance=0.0) if doomed else self._tracker.forecast()
            )
        self._requests.ask(talk, number, wire.Request(open=opening))
        self.ahead[number] = opening.bits

    def _skip(self, number: int, reason: wire.Discard) -> None:
        """Discard the rest of this span, and try the next with a pilot."""
        remaining, unit = self._talk.key_bits - self._talk.opened_bits, self.frame_bits if self._fixed else 8
        bits = -(-(SPAN_BITS - self._talk.opened_bits % SPAN_BITS) // unit) * unit
        skip = wire.Skip(bits=bits if bits <= remaining - MIN_KEY_BITS else remaining, reason=reason)
        self._requests.ask(self._talk, number, wire.Request(skip=skip))
        self._pilot, self._steady, self._tested = True, False, False

    def _plan(self, bits: int, forecast: Forecast) -> wire.Open:
        most_rows = budget_rows(self._talk.accept.leak_budget, bits)
        last = self._talk.frames[-1].shape if self._talk.frames else None
        plan = plan_opening(self._profile, bits, forecast, most_rows, last)
        if plan is None:
            least = fewest_base_rows(columns_for(bits)) * LANES * self._talk.key_bits // bits
            allowed = int(self._talk.accept.leak_budget * self._talk.key_bits)
            raise StopKey(wire.CAUSE_BUDGET, amount=least, allowed=allowed)
        return wire.Open(
            bits=bits,
            matrix_set_id=nested_set(plan.shape).id,
            family=plan.shape.family,
            base_rows=plan.shape.base_rows,
            rows=plan.rows,
        )

    def proceed(self, number: int, syndromes: bytes | None = None) -> None:
        """Go on with an open frame whose requests are all answered. `syndromes` are the latest reply's."""
        frame = self._talk.frames[number - 1]
        if frame.needs_repair:
            if frame.can_repair and frame.steps < MAX_STEPS:
                self._requests.ask(self._talk, number, wire.Request(repair=wire.Repair()))
            else:
                self._abandon(number, wire.DISCARD_UNVERIFIED)
            return
        self.ahead[number] = frame.bits
        if syndromes is not None and (decoder := self._decoders.pop(number, None)):
            work = partial(_decode, lambda: decoder, [Lot(syndromes, False)])
        elif syndromes is not None and frame.steps == 1:
            work = partial(_decode, self._decoder_for(frame), [Lot(syndromes, False)])
        else:
            work = partial(_decode, self._decoder_for(frame), self._recorded_lots(number, frame))
        self._session.context.tasks.append(Task(self._session, work, partial(self._decoded, number)))

    def _decoder_for(self, frame: Frame) -> Callable[[], FrameDecoder]:
        """All that touches the session is read now, so that a worker can build the decoder."""
        bits, shape = self._session.journal.sifted(frame.offset, frame.bits), frame.shape
        threshold, forecast = self._session.context.config.reconcile.qber_threshold, self._tracker.forecast()
        if self._fixed:
            schedule = self._talk.options.schedule or "flooding"
            return partial(FixedFrame, self._fixed, bits, schedule=schedule, threshold=threshold)
        assert shape
        return lambda: NestedFrame(
            NestedDecoder(
                nested_set(shape),
                bits,
                profile=self._profile,
                forecast=forecast,
                threshold=threshold,
                most_rows=frame.most_rows,
            )
        )

    def _recorded_lots(self, number: int, frame: Frame) -> list[Lot]:
        lots = []
        for step in range(frame.steps):
            exchange = self._session.journal.exchange(number, step)
            if exchange and (parities := wire.Reply.FromString(exchange.reply or b"").syndromes):
                lots.append(Lot(parities, wire.Request.FromString(exchange.request).HasField("repair")))
        return lots

    def _decoded(self, number: int, result: tuple[FrameDecoder, Round]) -> None:
        decoder, found = result
        frame, outcome, notes = self._talk.frames[number - 1], found.outcome, self._session.notes
        self._window.observe_work(frame.bits, found.seconds)
        iterations = found.iterations + (notes[number].iterations if number in notes else 0)
        errors = sum(outcome.tally.errors) if isinstance(outcome, Solved) else 0
        notes[number] = Notes(found.estimate, iterations, errors)
        if frame.steps >= MAX_STEPS:
            outcome = GiveUp.UNDECODED
        hopeless = self._hopeless.reason(frame.offset, frame.bits)
        if isinstance(outcome, NeedRows) and not hopeless:
            if outcome.qber_at_least is not None:
                self._tracker.observe_at_least(number, outcome.qber_at_least)
            self._decoders[number] = decoder
            self._requests.ask(
                self._talk, number, wire.Request(more=wire.More(rows=outcome.rows)), notes[number]
            )
            return
        del self.ahead[number]
        if isinstance(outcome, Solved):
            self._tested = True
            self._hopeless.decoded(frame)
            self._tracker.observe(number, outcome.tally)
            self._session.journal.keep_corrected(frame.offset, outcome.frame)
            self._requests.ask(self._talk, number, wire.Request(verify=found.verify), notes[number])
        elif reason := _DISCARDS[outcome] if isinstance(outcome, GiveUp) else hopeless:
            self._abandon(number, reason)

    def _abandon(self, number: int, reason: wire.Discard) -> None:
        self._hopeless.abandoned(self._talk.frames[number - 1], reason)
        request = wire.Request(abandon=wire.Abandon(reason=reason))
        self._requests.ask(self._talk, number, request, self._session.notes.get(number))


def _decode(make: Callable[[], FrameDecoder], lots: list[Lot]) -> tuple[FrameDecoder, Round]:
    began = time.perf_counter()
    decoder = make()
    return decoder, hashed(decoder.take(lots), began)
