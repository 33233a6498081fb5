"""When Bob may open a block's next frame, how long it is, and how many rows it asks for."""

from collections.abc import Mapping
from dataclasses import replace

from qrecon_bob.forecast import LEAST_QBER, Forecast, Tally, Tracker
from qrecon_bob.hopeless import HopelessSpans
from qrecon_bob.intensities import from_announcements
from qrecon_bob.memory import Guess
from qrecon_bob.probing import USUAL_QBER, Reading, degree_for, next_probe
from qrecon_bob.rate_adaptive.profiles import PROFILES, next_frame_bits, plan_opening
from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.codes.rate_adaptive import rate_adaptive_set
from qrecon_common.codes.shape import LIFTING_SIZE, Shape, columns_for, fewest_base_rows
from qrecon_common.options import MIN_KEY_BITS
from qrecon_common.protocol.frames import fixed_frame_bits
from qrecon_common.protocol.stages.reconcile import Table
from qrecon_common.protocol.stops import StopKey
from qrecon_common.v1 import peer_pb2 as wire

#: Until a frame has borne out a hint or the link's past, no more than this share of the key rests on it.
_UNTESTED_SHARE = 1 / 12
_UNTESTED_FIXED_FRAMES = 4
#: A hint that is off by this share costs about 0.01 in f.
_HINT_TOLERANCE = 0.1
#: A probe of a span ahead has 128 checks on its first bits, which show a fall to a third.
AHEAD_BITS, _AHEAD_ROWS = 1 << 15, 4
#: From this rate up, such a probe is under 0.05% of what its span discloses.
_COSTLY_FALL_QBER = 0.04
#: With no steady past, so many frames must hold still. The `drift` benchmark's rate moves by a third in them.
_CALM_FRAMES = 8
#: Even on a steady link, a key of this length gets 64 checks first. If it does not match its partner, a frame
#: would disclose half its bits before that showed.
_SCREENED_BITS, _SCREEN_ROWS = 1 << 16, 2
#: Those checks put the rate in doubt if they show so many times the forecast.
_SCREEN_FACTOR = 2.2


class Planner:
    def __init__(self, stage: Table, guess: Guess) -> None:
        self._stage, self._fixed, self.profile = stage, stage.terms.fixed, PROFILES[stage.terms.profile]
        self.frame_bits = fixed_frame_bits(self._fixed) if self._fixed else self.profile.frame_bits
        self.intensities = from_announcements(stage.given)
        if (hint := stage.terms.options.qber_hint) is not None:
            # Where a probe can test a hint, only the link's own past spares it that.
            borne_out = guess.steady and abs(hint - (guess.qber or 0)) < _HINT_TOLERANCE * hint
            guess = Guess(qber=hint, steady=borne_out or not stage.terms.probes)
        elif self.intensities.guess:
            guess = self.intensities.guess
        self.tracker, self.hopeless = Tracker(guess.qber, spread=guess.spread), HopelessSpans()
        self._steady, self._tested = guess.steady, False
        #: The next frame's rate is in doubt, so it is probed, or else kept short.
        self._in_doubt = not guess.steady and (stage.terms.probes or not stage.frames)
        long_enough = stage.given.key_bits >= _SCREENED_BITS
        self._unscreened = guess.steady and stage.terms.probes and long_enough and not stage.opened_bits
        #: What the next frame's probes show; and what those of spans ahead do, by offset.
        self.reading: Reading | None = None
        self._ahead: dict[int, Reading] = {}
        #: How many frames are decoded, and the forecast after the first.
        self._decoded_frames, self._first_qber = 0, 0.0
        self._last_shape: Shape | None = None
        for frame in stage.key_frames.values():
            self._last_shape = frame.shape
            if frame.state == "verified":
                self.hopeless.decoded(frame)
            elif frame.discard:
                self.hopeless.abandoned(frame, frame.discard)

    @property
    def calm(self) -> bool:
        """The rate holds still, and a fall would cost little, so many frames may be in flight."""
        if self.tracker.has_jumped or not (self._steady or self._decoded_frames >= _CALM_FRAMES):
            return False
        qber, first = self.tracker.forecast().qber, self._first_qber
        return qber < _COSTLY_FALL_QBER and abs(qber - (first or qber)) < _HINT_TOLERANCE * qber

    def next_bits(self) -> int:
        pilot = self._in_doubt and not self._stage.terms.probes
        return next_frame_bits(self.profile, self._stage.remaining_bits, pilot=pilot)

    def may_open(self, ahead: Mapping[int, int]) -> bool:
        """`ahead` holds the lengths of the frames that still need decoding."""
        stage = self._stage
        awaited = (each.probe for each in stage.probing if each.unanswered)
        if not stage.can_open or any(each and each.offset == stage.opened_bits for each in awaited):
            return False
        if self._tested or len(ahead) < self.profile.untested_frames:
            return True
        if self._fixed:
            return len(ahead) < _UNTESTED_FIXED_FRAMES
        return self._steady and sum(ahead.values()) < _UNTESTED_SHARE * stage.given.key_bits

    def forecast(self) -> Forecast:
        return replace(self.tracker.forecast(), groups=self.intensities.groups)

    def decoded(self, number: int, tally: Tally) -> None:
        self._tested = self._tested or number >= self.tracker.restarted_at
        self.hopeless.decoded(self._stage.frames[number])
        self.tracker.observe(number, tally)
        self._decoded_frames += 1
        self._first_qber = self._first_qber or self.tracker.forecast().qber

    def read_ahead(self, offset: int, reading: Reading) -> None:
        self._ahead[offset] = reading

    def next_frame(self, threshold: float, bits_ahead: int) -> wire.Request:
        stage, bits = self._stage, self.next_bits()
        if self._unscreened and (probe := self._screen(bits)):
            return wire.Request(probe=probe)
        offset, remaining, reading = stage.opened_bits, stage.remaining_bits, self.reading
        if reading and reading.least > threshold:
            self.hopeless.past_threshold(offset)
        if (reason := self.hopeless.reason(offset)) and stage.terms.start.version > 1:
            # Discard the rest of this span, and try the next.
            self._in_doubt, self._steady, self._tested = True, False, False
            unit = self.frame_bits if self._fixed else 8
            bits = -(-(SPAN_BITS - offset % SPAN_BITS) // unit) * unit
            return wire.Request(
                skip={"bits": bits if bits <= remaining - MIN_KEY_BITS else remaining, "reason": reason}
            )
        if self._fixed:
            return wire.Request(
                open={"bits": min(remaining, self.frame_bits), "matrix_set_id": self._fixed.id}
            )
        if (ahead := self._ahead.pop(offset, None)) and not ahead.least < self.forecast().qber < ahead.most:
            self._restart(ahead)
        if probe := self._probe(bits) or self._probe_ahead(bits_ahead):
            return wire.Request(probe=probe)
        if reading:
            self._restart(reading, threshold)
        self._in_doubt = False
        # Version 1 cannot skip. Its cheapest discard is to open with the fewest rows, and abandon.
        doomed = self.hopeless.reason(offset, bits)
        forecast = Forecast(qber=LEAST_QBER, variance=0.0) if doomed else self.forecast()
        return wire.Request(open=self._opening(bits, forecast))

    def _restart(self, reading: Reading, threshold: float = 0.5) -> None:
        qber = min(reading.qber, threshold)
        self.tracker.restart(len(self._stage.frames) + 1, qber, min(reading.deviation, 0.45) * qber)
        self._steady, self._tested = reading is not self.reading or self._steady, False

    def _screen(self, bits: int) -> wire.Probe | None:
        qber = self.forecast().qber
        if self.reading is None and self._stage.probe_rows_left >= _SCREEN_ROWS:
            return wire.Probe(offset=0, bits=bits, degree=degree_for(2 * qber, bits), rows=_SCREEN_ROWS)
        self._unscreened = False
        if self.reading and self.reading.qber > _SCREEN_FACTOR * qber:
            self._in_doubt, self._steady = True, False
        else:
            self.reading = None
        return None

    def _probe(self, bits: int) -> wire.Probe | None:
        stage = self._stage
        if not self._in_doubt or (room := min(stage.probe_rows_left, columns_for(bits) // 4)) < 1:
            return None
        guess = self.forecast().qber if self.tracker.informed else USUAL_QBER
        if (
            wanted := next_probe(bits, guess, self.reading, stage.probes_of(stage.opened_bits, bits))
        ) is None:
            return None
        return wire.Probe(offset=stage.opened_bits, bits=bits, degree=wanted[0], rows=min(wanted[1], room))

    def _probe_ahead(self, bits_ahead: int) -> wire.Probe | None:
        """Frames in flight when the rate falls disclose too much. So look at a span before it comes."""
        stage, qber = self._stage, self.forecast().qber
        # Which span is not charged, so it must follow from the transcript, also after a restart.
        probed = (each.probe.offset for each in stage.probing if each.probe)
        span = max(probed, default=stage.opened_bits) // SPAN_BITS + 1
        near = span * SPAN_BITS < min(
            stage.opened_bits + bits_ahead + 2 * SPAN_BITS, stage.given.key_bits - SPAN_BITS // 2
        )
        worthwhile = self.tracker.has_jumped or qber > _COSTLY_FALL_QBER
        if not (self._tested and near and worthwhile and stage.probe_rows_left >= _AHEAD_ROWS):
            return None
        return wire.Probe(
            offset=span * SPAN_BITS, bits=AHEAD_BITS, degree=degree_for(qber, AHEAD_BITS), rows=_AHEAD_ROWS
        )

    def _opening(self, bits: int, forecast: Forecast) -> wire.Open:
        stage = self._stage
        probed = sum(each.rows for each in stage.probes_of(stage.opened_bits, bits))
        if (
            plan := plan_opening(
                self.profile, bits, forecast, stage.most_rows(bits), self._last_shape, probed
            )
        ) is None:
            key_bits = stage.given.key_bits
            least = fewest_base_rows(columns_for(bits)) * LIFTING_SIZE * key_bits // bits
            raise StopKey(
                wire.CAUSE_BUDGET, amount=least, allowed=int(stage.terms.accept.leak_budget * key_bits)
            )
        shape = self._last_shape = plan.shape
        return wire.Open(
            bits=bits,
            matrix_set_id=rate_adaptive_set(shape).id,
            family=shape.family,
            base_rows=shape.base_rows,
            rows=plan.rows,
        )
