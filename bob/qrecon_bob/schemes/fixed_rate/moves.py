"""Bob's moves under a fixed-rate set. He has no rows to choose, only when to open frames and to decode
them."""

from collections.abc import Mapping
from functools import partial
from typing import cast

from qrecon_bob.qber.forecast import Tracker
from qrecon_bob.qber.intensities import from_announcements
from qrecon_bob.qber.memory import Guess
from qrecon_bob.schemes.base import Context, SchemeMoves, Work
from qrecon_bob.schemes.fixed_rate.decoder import Schedule
from qrecon_bob.schemes.fixed_rate.decoding import Received, decode_frames
from qrecon_bob.schemes.fixed_rate.vector_decoder import decoder_for
from qrecon_bob.schemes.outcomes import Outcome, Solved
from qrecon_common.codes import catalogue
from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.protocol.effects import Move
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.schemes.choices import MAX_BATCH_FRAMES
from qrecon_common.protocol.schemes.fixed_rate import Scheme
from qrecon_common.v1 import peer_pb2 as wire

#: The most frames in flight until one has decoded. This bounds what a key that is too noisy discloses.
_UNCONFIRMED_FRAMES = 4
#: The most bits that one request opens.
_BATCH_BITS = 1 << 19


class Moves(SchemeMoves[Scheme]):
    def __init__(self, scheme: Scheme, context: Context) -> None:
        super().__init__(scheme, context)
        self._matrices = context.storage.fixed_set(scheme.terms.options)
        if catalogue.describe(self._matrices) != scheme.set:
            raise StopKey(wire.CAUSE_SET_MISMATCH)
        self.frame_bits, self.frames_at_once = scheme.frame_bits, decoder_for(self._matrices).frames_at_once
        if (hint := scheme.terms.options.qber_hint) is not None:
            guess = Guess(qber=hint, steady=True)
        else:
            guess = from_announcements(scheme.cutter.given).guess or context.past
        #: Only sets the pace. The decoder takes each frame's error rate from that frame's own syndromes.
        self._tracker = Tracker(guess.qber, spread=guess.spread, stable=guess.steady)
        #: A frame has decoded, and no span has been skipped since.
        self._confirmed = False
        #: The last request skipped a span, so the frames in flight say nothing of the bits to come.
        self._after_skip = False
        #: The frames that have their syndromes and wait for a batch, by number.
        self._waiting: dict[int, Received] = {}

    @property
    def _batch_frames(self) -> int:
        """How many frames should open together: a whole number of the decoder's passes, or one frame."""
        passes = min(_BATCH_BITS, self.context.batch_bits) // (self.frames_at_once * self.frame_bits)
        return min(passes * self.frames_at_once, MAX_BATCH_FRAMES // 2) if passes and self._confirmed else 1

    @property
    def task_bits(self) -> int:
        return max(self._batch_frames, self.frames_at_once) * self.frame_bits

    @property
    def rate_is_stable(self) -> bool:
        return self._tracker.stable

    def may_open(self, undecoded: Mapping[int, int]) -> bool:
        return self._confirmed or len(undecoded) < _UNCONFIRMED_FRAMES

    def next_frame(self, bits_ahead: int) -> wire.Request:
        self._after_skip = False
        bits, opened_bits = self.scheme.next_bits, self.scheme.cutter.opened_bits
        # The next span may be lost, so a batch takes only the frames that start in this one.
        in_span = -(-(SPAN_BITS - opened_bits % SPAN_BITS) // bits)
        frames = self.context.batch_frames(bits, min(self._batch_frames, in_span))
        return wire.Request(open=wire.Open(bits=bits, matrix_set_id=self.scheme.set.id, following=frames - 1))

    def skipped(self) -> None:
        self._confirmed, self._after_skip = False, True
        self._tracker.assume_stable(False)

    def received(self, number: int, reply: wire.Reply) -> Move[None]:
        yield from ()
        if not reply.syndromes:
            reply = wire.Reply.FromString(self.context.exchanges_of(number)[0].reply or b"")
        self._waiting[number] = Received(self.context.bits_of(number), reply.syndromes)

    @property
    def _batch_full(self) -> bool:
        return len(self._waiting) >= self.frames_at_once

    def batch_due(self, *, busy: bool) -> bool:
        """A full batch takes no longer than one frame, so a short one waits for frames that are sure to
        come."""
        cutter = self.scheme.cutter
        if self._batch_full or not self._waiting:
            return self._batch_full
        if busy and cutter.remaining_bits:
            return False
        return not any(cutter.frames[number].state == "new" for number in cutter.open)

    def take_batch(self, *, can_grow: bool) -> Work | None:
        if can_grow and not self._batch_full:
            return None
        passes = max(min(len(self._waiting), self._batch_frames) // self.frames_at_once, 1)
        numbers = list(self._waiting)[: passes * self.frames_at_once]
        frames = [self._waiting.pop(number) for number in numbers]
        schedule = cast(Schedule, self.scheme.terms.options.schedule or "flooding")
        return Work(numbers, partial(decode_frames, self._matrices, frames, schedule, self.context.threshold))

    def finished(self, number: int, outcome: Outcome) -> None:
        if isinstance(outcome, Solved):
            self._confirmed |= not self._after_skip and number >= self._tracker.restarted_at
            self._tracker.observe(number, outcome.tally)
