"""When Bob may open a block's next frame, how long it is, and how many rows it asks for."""

from collections.abc import Mapping
from dataclasses import replace

from qrecon_bob.forecast import LEAST_QBER, Forecast, Tally, Tracker
from qrecon_bob.hopeless import HopelessSpans
from qrecon_bob.intensities import from_announcements
from qrecon_bob.memory import Guess
from qrecon_bob.rate_adaptive.profiles import PROFILES, next_frame_bits, plan_opening
from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.codes.rate_adaptive import rate_adaptive_set
from qrecon_common.codes.shape import LIFTING_SIZE, columns_for, fewest_base_rows
from qrecon_common.options import MIN_KEY_BITS
from qrecon_common.protocol.frames import budget_rows, fixed_frame_bits
from qrecon_common.protocol.stages.reconcile import Table
from qrecon_common.protocol.stops import StopKey
from qrecon_common.v1 import peer_pb2 as wire

#: Until a frame has borne out a hint or the link's past, no more than this share of the key rests on it.
_UNTESTED_SHARE = 1 / 12
_UNTESTED_FIXED_FRAMES = 4


class Planner:
    def __init__(self, stage: Table, guess: Guess) -> None:
        if (hint := stage.terms.options.qber_hint) is not None:
            guess = Guess(qber=hint, steady=True)
        self.intensities = from_announcements(stage.given)
        if hint is None and self.intensities.guess:
            guess = self.intensities.guess
        self._stage, self._fixed, self.profile = stage, stage.terms.fixed, PROFILES[stage.terms.profile]
        self.frame_bits = fixed_frame_bits(self._fixed) if self._fixed else self.profile.frame_bits
        self.tracker, self.hopeless = Tracker(guess.qber, spread=guess.spread), HopelessSpans()
        self._steady, self._tested, self._pilot = guess.steady, False, not stage.frames and not guess.steady
        for frame in stage.frames.values():
            if frame.state == "verified":
                self.hopeless.decoded(frame)
            elif frame.discard:
                self.hopeless.abandoned(frame, frame.discard)

    def may_open(self, ahead: Mapping[int, int]) -> bool:
        """`ahead` holds the lengths of the frames that still need decoding."""
        if not self._stage.can_open or self._tested or not ahead:
            return self._stage.can_open
        if self._fixed:
            return len(ahead) < _UNTESTED_FIXED_FRAMES
        return self._steady and sum(ahead.values()) < _UNTESTED_SHARE * self._stage.given.key_bits

    def forecast(self) -> Forecast:
        return replace(self.tracker.forecast(), groups=self.intensities.groups)

    def decoded(self, number: int, tally: Tally) -> None:
        self._tested = True
        self.hopeless.decoded(self._stage.frames[number])
        self.tracker.observe(number, tally)

    def next_frame(self) -> wire.Request:
        offset, remaining = self._stage.opened_bits, self._stage.remaining_bits
        if (reason := self.hopeless.reason(offset)) and self._stage.terms.start.version > 1:
            # Discard the rest of this span, and try the next with a pilot.
            self._pilot, self._steady, self._tested = True, False, False
            unit = self.frame_bits if self._fixed else 8
            bits = -(-(SPAN_BITS - offset % SPAN_BITS) // unit) * unit
            return wire.Request(
                skip={"bits": bits if bits <= remaining - MIN_KEY_BITS else remaining, "reason": reason}
            )
        if self._fixed:
            return wire.Request(
                open={"bits": min(remaining, self.frame_bits), "matrix_set_id": self._fixed.id}
            )
        bits, self._pilot = next_frame_bits(self.profile, remaining, pilot=self._pilot), False
        # Version 1 cannot skip. Its cheapest discard is to open with the fewest rows, and abandon.
        doomed = self.hopeless.reason(offset, bits)
        forecast = Forecast(qber=LEAST_QBER, variance=0.0) if doomed else self.forecast()
        return wire.Request(open=self._opening(bits, forecast))

    def _opening(self, bits: int, forecast: Forecast) -> wire.Open:
        frames, budget, key_bits = (
            self._stage.frames,
            self._stage.terms.accept.leak_budget,
            self._stage.given.key_bits,
        )
        last = frames[len(frames)].shape if frames else None
        if (plan := plan_opening(self.profile, bits, forecast, budget_rows(budget, bits), last)) is None:
            least = fewest_base_rows(columns_for(bits)) * LIFTING_SIZE * key_bits // bits
            raise StopKey(wire.CAUSE_BUDGET, amount=least, allowed=int(budget * key_bits))
        shape, set_id = plan.shape, rate_adaptive_set(plan.shape).id
        return wire.Open(
            bits=bits, matrix_set_id=set_id, family=shape.family, base_rows=shape.base_rows, rows=plan.rows
        )
