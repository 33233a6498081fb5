"""When Bob may open a block's next frame, how long it is, and how many rows it asks for.

Rows cannot be taken back, so a frame that opens for too high an error rate wastes key. `Planner` therefore
keeps, beside its forecast of the rate, the `Evidence` for that forecast. The evidence decides whether the
next frame is probed first, and how many frames may rest on the forecast at once.

    EXPECTED --probes agree--> CORROBORATED --a frame decodes--> CONFIRMED
        | probes disagree                                            ^
        v                                                            |
    UNKNOWN --a frame opens--> PROVISIONAL -----a frame decodes------+

Skipping a span leads back to UNKNOWN, and a probe ahead that shows a new rate to CORROBORATED.
The rules charge every choice made here, so it may depend on the keys, except where a comment says otherwise.
"""

from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto

from qrecon_bob.qber.forecast import LEAST_QBER, Forecast, Tally, Tracker
from qrecon_bob.qber.intensities import from_announcements
from qrecon_bob.qber.memory import Guess
from qrecon_bob.schemes.giving_up import HopelessSpans
from qrecon_bob.schemes.rate_adaptive import probing
from qrecon_bob.schemes.rate_adaptive.probing import Reading
from qrecon_bob.schemes.rate_adaptive.profiles import PILOT_BITS, PROFILES, next_frame_bits, plan_opening
from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.codes.rate_adaptive import rate_adaptive_set
from qrecon_common.codes.shape import LIFTING_SIZE, Shape, columns_for, fewest_base_rows
from qrecon_common.config.options import MIN_KEY_BITS
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.schemes.frames import fixed_frame_bits
from qrecon_common.protocol.stages.reconcile import Table
from qrecon_common.v1 import peer_pb2 as wire

#: Until a decoded frame confirms the forecast, no more than this share of the key rests on it.
_UNCONFIRMED_SHARE = 1 / 12
#: The same limit under a fixed-rate set, in frames.
_UNCONFIRMED_FIXED_FRAMES = 4
#: Two error rates count as the same within this share. A forecast that is off by it costs about 0.01 in f.
_SAME_RATE_SHARE = 0.1
#: A probe of a span ahead has 128 checks on the span's first bits, which show a fall to a third of the rate.
AHEAD_BITS, _AHEAD_ROWS = 1 << 15, 4
#: From this error rate up, spans are probed ahead: the probe is then under 0.05% of what its span discloses.
_COSTLY_FALL_QBER = 0.04
#: Without a steady past, the rate must hold still for this many frames before it counts as calm. The `drift`
#: benchmark's rate moves by a third in as many.
_CALM_FRAMES = 8
#: A shorter key is planned as on a new link. One probe row that suits the wrong rate would add over 0.1 to
#: its f (benchmarks/link_history.py).
_LEAST_BITS_FOR_HISTORY = 8192


class Evidence(Enum):
    """What stands behind the forecast of the error rate."""

    #: A guess at most. The next frame is probed; if Alice takes no probes, it is a short pilot frame.
    UNKNOWN = auto()
    #: Recent keys agree on a rate, but this key may differ. Probes check that, and stop early if it holds.
    EXPECTED = auto()
    #: Probes alone, or a guess that could not be probed. Only the profile's `untested_frames` may be open.
    PROVISIONAL = auto()
    #: Probes and earlier decoding together, or a hint or steady past that cannot be probed. A share of the
    #: key may be open.
    CORROBORATED = auto()
    #: A frame has been decoded at this rate. Only the link's window limits the open frames.
    CONFIRMED = auto()


def _starting_point(stage: Table, past: Guess, announced: Guess | None) -> tuple[Guess, Evidence]:
    """The first forecast: from the user's hint, else the block's announced errors, else earlier keys."""
    terms, key_bits = stage.terms, stage.given.key_bits
    if (hint := terms.options.qber_hint) is not None:
        borne_out = past.steady and abs(hint - (past.qber or 0)) < _SAME_RATE_SHARE * hint
        guess = Guess(qber=hint, steady=borne_out or not terms.probes)
    elif announced:
        guess = announced
    elif terms.probes:
        guess = past if key_bits >= _LEAST_BITS_FOR_HISTORY else Guess()
    else:
        # Without probes, only a pilot frame that opens for a low rate can show that the rate has fallen.
        guess = past if terms.fixed or key_bits < 3 * PILOT_BITS else Guess()
    if terms.probes:
        return guess, Evidence.EXPECTED if guess.steady else Evidence.UNKNOWN
    if guess.steady:
        return guess, Evidence.CORROBORATED
    # A key that resumes after a restart has had its pilot frame.
    return guess, Evidence.PROVISIONAL if stage.frames else Evidence.UNKNOWN


class Planner:
    def __init__(self, stage: Table, past: Guess) -> None:
        """`past` is what earlier keys say. After a restart, `stage` holds the frames opened so far."""
        self._stage, self._fixed, self.profile = stage, stage.terms.fixed, PROFILES[stage.terms.profile]
        self.frame_bits = fixed_frame_bits(self._fixed) if self._fixed else self.profile.frame_bits
        self.intensities = from_announcements(stage.given)
        guess, self._evidence = _starting_point(stage, past, self.intensities.guess)
        self.tracker, self.hopeless = Tracker(guess.qber, spread=guess.spread), HopelessSpans()
        #: What the probes of spans ahead have shown, by the span's offset.
        self._ahead: dict[int, Reading] = {}
        #: How many more frames must be decoded before the rate can count as calm.
        self._frames_until_calm = 0 if self._evidence is Evidence.CORROBORATED else _CALM_FRAMES
        #: The forecast after the first decoded frame, against which drift is measured. 0 until then.
        self._first_qber = 0.0
        #: The matrix set of the latest frame, which a profile may reuse to save building another.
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
        if self.tracker.has_jumped or self._frames_until_calm > 0:
            return False
        qber, first = self.tracker.forecast().qber, self._first_qber
        return qber < _COSTLY_FALL_QBER and abs(qber - (first or qber)) < _SAME_RATE_SHARE * qber

    def next_bits(self) -> int:
        """The next frame's length. Where Bob may probe it is not charged, so it must not follow the keys."""
        pilot = self._evidence is Evidence.UNKNOWN and not self._stage.terms.probes
        return next_frame_bits(self.profile, self._stage.remaining_bits, pilot=pilot)

    def may_open(self, ahead: Mapping[int, int]) -> bool:
        """`ahead` holds the lengths of the frames that still need decoding."""
        stage = self._stage
        awaited = (each.probe for each in stage.probing if each.unanswered)
        if not stage.can_open or any(each and each.offset == stage.opened_bits for each in awaited):
            return False
        if self._evidence is Evidence.CONFIRMED or len(ahead) < self.profile.untested_frames:
            return True
        if self._fixed:
            return len(ahead) < _UNCONFIRMED_FIXED_FRAMES
        within_share = sum(ahead.values()) < _UNCONFIRMED_SHARE * stage.given.key_bits
        return self._evidence is Evidence.CORROBORATED and within_share

    def forecast(self) -> Forecast:
        return replace(self.tracker.forecast(), groups=self.intensities.groups)

    def decoded(self, number: int, tally: Tally) -> None:
        """Learn from a decoded frame. One that opened before the forecast restarted confirms nothing."""
        unconfirmed = self._evidence in (Evidence.PROVISIONAL, Evidence.CORROBORATED)
        if unconfirmed and number >= self.tracker.restarted_at:
            self._evidence = Evidence.CONFIRMED
        self.hopeless.decoded(self._stage.frames[number])
        self.tracker.observe(number, tally)
        self._frames_until_calm -= 1
        self._first_qber = self._first_qber or self.tracker.forecast().qber

    def read_ahead(self, offset: int, reading: Reading) -> None:
        self._ahead[offset] = reading

    def next_frame(self, reading: Reading | None, threshold: float, bits_ahead: int) -> wire.Request:
        """Skip, probe or open the next bits of the key. `reading` is what their probes have shown so far."""
        stage, bits, offset = self._stage, self.next_bits(), self._stage.opened_bits
        if reading and reading.past(threshold, last_probe=not self._probe_room(bits)):
            self.hopeless.past_threshold(offset)
        if (reason := self.hopeless.reason(offset)) and stage.terms.start.version > 1:
            return wire.Request(skip=self._skip_span(reason))
        if self._fixed:
            self._rely_on_forecast()
            bits = min(stage.remaining_bits, self.frame_bits)
            return wire.Request(open={"bits": bits, "matrix_set_id": self._fixed.id})
        ahead = self._ahead.pop(offset, None)
        if ahead and not ahead.sure.low < self.forecast().qber < ahead.sure.high:
            self._restart_forecast(ahead.qber, ahead.deviation)
            if self._evidence is not Evidence.UNKNOWN:
                self._evidence = Evidence.CORROBORATED
        if reading and self._evidence is Evidence.EXPECTED and not reading.agrees_with(self.forecast().qber):
            self._evidence = Evidence.UNKNOWN
        if probe := self._probe(bits, reading, threshold) or self._probe_ahead(bits_ahead):
            return wire.Request(probe=probe)
        if reading and self._evidence is Evidence.EXPECTED:
            self._restart_forecast(*reading.limit(self.forecast()))
            self._evidence, self._frames_until_calm = Evidence.CORROBORATED, 0
        elif reading:
            self._restart_forecast(min(reading.qber, threshold), reading.deviation)
        self._rely_on_forecast()
        # Version 1 cannot skip. Its cheapest discard is to open with the fewest rows, and abandon.
        doomed = self.hopeless.reason(offset, bits)
        forecast = Forecast(qber=LEAST_QBER, variance=0.0) if doomed else self.forecast()
        return wire.Request(open=self._opening(bits, forecast))

    def _rely_on_forecast(self) -> None:
        """A frame is about to open, so the time for measuring the rate is over."""
        if self._evidence in (Evidence.UNKNOWN, Evidence.EXPECTED):
            self._evidence = Evidence.PROVISIONAL

    def _restart_forecast(self, qber: float, deviation: float) -> None:
        """From the next frame on, expect `qber`, with this relative standard deviation."""
        # `Profile.cautious` takes a deviation of half the rate for no knowledge at all.
        self.tracker.restart(len(self._stage.frames) + 1, qber, min(deviation, 0.45) * qber)

    def _skip_span(self, reason: wire.Discard) -> wire.Skip:
        """Discard the rest of the present span. Nothing is then known of the next span's rate."""
        self._evidence, self._frames_until_calm = Evidence.UNKNOWN, _CALM_FRAMES
        offset, remaining = self._stage.opened_bits, self._stage.remaining_bits
        unit = self.frame_bits if self._fixed else 8
        bits = -(-(SPAN_BITS - offset % SPAN_BITS) // unit) * unit
        return wire.Skip(bits=bits if bits <= remaining - MIN_KEY_BITS else remaining, reason=reason)

    def _probe_room(self, bits: int) -> int:
        """The most rows that Alice allows in the next probe of a frame of `bits`."""
        return max(min(self._stage.probe_rows_left, columns_for(bits) // 4), 0)

    def _probe(self, bits: int, reading: Reading | None, threshold: float) -> wire.Probe | None:
        """A probe of the next frame, or None if its rate is known well enough or Alice allows no more."""
        stage, room = self._stage, self._probe_room(bits)
        if self._evidence not in (Evidence.UNKNOWN, Evidence.EXPECTED) or not room:
            return None
        expected = self._evidence is Evidence.EXPECTED
        if reading:
            earlier = stage.probes_of(stage.opened_bits, bits)
            wanted = probing.next_probe(bits, reading, earlier, threshold, expected=expected)
        else:
            guess = self.forecast().qber if self.tracker.informed else probing.USUAL_QBER
            wanted = probing.first_probe(bits, guess, stage.given.key_bits, room, expected=expected)
        if wanted is None:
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
        confirmed = self._evidence is Evidence.CONFIRMED
        if not (confirmed and near and worthwhile and stage.probe_rows_left >= _AHEAD_ROWS):
            return None
        degree = probing.degree_for(qber, AHEAD_BITS)
        return wire.Probe(offset=span * SPAN_BITS, bits=AHEAD_BITS, degree=degree, rows=_AHEAD_ROWS)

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
