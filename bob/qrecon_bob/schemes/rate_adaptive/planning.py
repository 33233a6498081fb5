"""When Bob may open a block's next frame, how long it is, and how many rows it asks for.

A row is 32 parity checks. A probe is a few rows that measure the error rate before a frame opens. A span is
2^20 key bits that are shuffled together, so its frames share one rate.

Rows cannot be taken back, so a frame that opens for too high an error rate wastes key. `Planner` therefore
keeps, beside its forecast of the rate, the `Evidence` for that forecast. The evidence decides whether the
next frame is probed first, and how many frames may rest on the forecast at once.

    EXPECTED --probes agree--> CORROBORATED --a frame decodes--> CONFIRMED
        | probes disagree                                            ^
        v                                                            |
    UNKNOWN --a frame opens--> PROVISIONAL -----a frame decodes------+

For each new frame, `Planner.next_frame` takes three steps:

1. It probes the frame's bits while their rate is not known well enough. The stage calls again after each
   probe, with the `Reading` of all of them.
2. If a fall of the rate would be costly, it probes the start of a span that lies ahead.
3. Otherwise it opens the frame, with the rows that the profile gives for the forecast. On CONFIRMED evidence
   and a calm rate, it opens a batch of frames.

Skipping a span leads back to UNKNOWN, and a probe ahead that shows a new rate to CORROBORATED.

Bob gives up on a span if its probes show a rate past the QBER threshold, or its frames do not decode
(schemes/lost_spans.py). The planner stops the whole key only if Alice's leak budget allows no matrix set.

A choice that depends on the keys leaks. The protocol's rules charge the choices made here as leakage; a
comment marks each one that is not charged, and so must not depend on the keys.
"""

from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto

from qrecon_bob.qber.forecast import COSTLY_FALL_QBER, LEAST_QBER, SAME_RATE_SHARE, Forecast, Tally, Tracker
from qrecon_bob.qber.intensities import from_announcements
from qrecon_bob.qber.memory import Guess
from qrecon_bob.schemes.base import Context
from qrecon_bob.schemes.rate_adaptive import probing
from qrecon_bob.schemes.rate_adaptive.probing import Reading
from qrecon_bob.schemes.rate_adaptive.profiles import PILOT_BITS, PROFILES, next_frame_bits, plan_opening
from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.codes.rate_adaptive import rate_adaptive_set
from qrecon_common.codes.shape import LIFTING_SIZE, columns_for, fewest_base_rows
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.schemes.rate_adaptive import Scheme
from qrecon_common.v1 import peer_pb2 as wire

#: Until a decoded frame confirms the forecast, no more than this share of the key rests on it.
_UNCONFIRMED_SHARE = 1 / 12
#: A probe of a span ahead has 128 checks on the span's first bits, which show a fall to a third of the rate.
AHEAD_BITS, _AHEAD_ROWS = 1 << 15, 4
#: A key shorter than this ignores the link's past. One probe row that suits the wrong rate would add over
#: 0.1 to its f (benchmarks/link_history.py).
_LEAST_BITS_FOR_HISTORY = 8192
#: A batch is sized as if the forecast's relative standard deviation were at most this, which is about where a
#: long key's settles. A wider margin would leave more frames short of rows, each to be handled singly.
_BATCH_DEVIATION = 0.006


class Evidence(Enum):
    """What stands behind the forecast of the error rate."""

    #: A guess at most. The next frame is probed; if Alice takes no probes, it is a short pilot frame.
    UNKNOWN = auto()
    #: Recent keys agree on a rate, but this key may differ. Probes check that, and stop early if it holds.
    EXPECTED = auto()
    #: Probes alone, or a guess that could not be probed. Only the profile's `untested_frames` may be open.
    PROVISIONAL = auto()
    #: Probes and earlier decoding together, or a hint or steady past that cannot be probed. Up to
    #: `_UNCONFIRMED_SHARE` of the key may be open.
    CORROBORATED = auto()
    #: A frame has been decoded at this rate. Only the link's window limits the open frames.
    CONFIRMED = auto()


def _starting_point(scheme: Scheme, past: Guess, announced: Guess | None) -> tuple[Guess, Evidence]:
    """The first forecast: from the user's hint, else the block's announced errors, else earlier keys.

    Where Alice takes probes, the first frame is probed whatever the guess: a steady past only makes the
    probing shorter. Where she takes none, a hint is trusted, and the past serves only a key that is too short
    for a pilot frame.
    """
    key_bits = scheme.cutter.given.key_bits
    if (hint := scheme.terms.options.qber_hint) is not None:
        borne_out = past.steady and abs(hint - (past.qber or 0)) < SAME_RATE_SHARE * hint
        guess = Guess(qber=hint, steady=borne_out or not scheme.allows_probes)
    elif announced:
        guess = announced
    elif scheme.allows_probes:
        guess = past if key_bits >= _LEAST_BITS_FOR_HISTORY else Guess()
    else:
        # Without probes, only a pilot frame that opens for a low rate can show that the rate has fallen.
        guess = past if key_bits < 3 * PILOT_BITS else Guess()
    if scheme.allows_probes:
        return guess, Evidence.EXPECTED if guess.steady else Evidence.UNKNOWN
    if guess.steady:
        return guess, Evidence.CORROBORATED
    # A key that resumes after a restart has had its pilot frame.
    return guess, Evidence.PROVISIONAL if scheme.cutter.frames else Evidence.UNKNOWN


class Planner:
    """Plans the frames of one key, and learns its error rate from their probes and their decoding."""

    def __init__(self, scheme: Scheme, context: Context) -> None:
        """After a restart, `scheme` holds the frames opened so far."""
        self._scheme, self._cutter, self.profile = scheme, scheme.cutter, PROFILES[scheme.terms.profile]
        self._context, self._threshold, self._lost_spans = context, context.threshold, context.lost_spans
        self.intensities = from_announcements(self._cutter.given)
        guess, self._evidence = _starting_point(scheme, context.past, self.intensities.guess)
        stable = self._evidence is Evidence.CORROBORATED
        self.tracker = Tracker(guess.qber, spread=guess.spread, stable=stable)
        #: What the probes of spans ahead have shown, by the span's offset.
        self._readings_ahead: dict[int, Reading] = {}
        #: The matrix set of the latest frame, which a profile may reuse to save building another.
        self._last_shape = next((each.shape for each in reversed(self._cutter.key_frames.values())), None)

    def next_bits(self) -> int:
        """The next frame's length. If Alice takes probes, this choice is not charged as leakage, so it must
        not depend on the keys."""
        pilot = self._evidence is Evidence.UNKNOWN and not self._scheme.allows_probes
        return next_frame_bits(self.profile, self._cutter.remaining_bits, pilot=pilot)

    def may_open(self, undecoded: Mapping[int, int]) -> bool:
        """Whether another frame may open now. `undecoded` has the lengths of the frames still being decoded.

        None opens while a probe of its bits is unanswered. Beyond that, `Evidence` gives the limits.
        """
        awaited = (each.probe for each in self._scheme.probing if each.unanswered)
        if any(each and each.offset == self._cutter.opened_bits for each in awaited):
            return False
        if self._evidence is Evidence.CONFIRMED or len(undecoded) < self.profile.untested_frames:
            return True
        within_share = sum(undecoded.values()) < _UNCONFIRMED_SHARE * self._cutter.given.key_bits
        return self._evidence is Evidence.CORROBORATED and within_share

    @property
    def batch_bits(self) -> int:
        """The most bits that one Open should begin. They all rest on one forecast, so until that is stable
        they keep to one span."""
        if self._evidence is not Evidence.CONFIRMED or not self.tracker.calm:
            return 0
        return self.profile.batch_bits if self.tracker.stable else min(self.profile.batch_bits, SPAN_BITS)

    def _batch_frames(self, bits: int) -> int:
        """How many frames of `bits` should open together. The key's last frame keeps its own length."""
        cutter, most = self._cutter, max(self.batch_bits // bits, 1)
        whole, rest = divmod(cutter.remaining_bits, bits)
        # A batch that ends with a span lets the store write that span in one piece.
        wanted = min(most - cutter.opened_bits % SPAN_BITS // bits % most, whole - (0 < 2 * rest <= bits))
        return self._context.batch_frames(bits, wanted)

    def forecast(self) -> Forecast:
        return replace(self.tracker.forecast(), groups=self.intensities.groups)

    def decoded(self, number: int, tally: Tally) -> None:
        """Learn from a decoded frame. One that opened before the forecast restarted confirms nothing."""
        unconfirmed = self._evidence in (Evidence.PROVISIONAL, Evidence.CORROBORATED)
        if unconfirmed and number >= self.tracker.restarted_at:
            self._evidence = Evidence.CONFIRMED
        self.tracker.observe(number, tally)

    def read_ahead(self, offset: int, reading: Reading) -> None:
        """Keep what a probe has shown of the span at `offset`, until the frames reach it."""
        self._readings_ahead[offset] = reading

    def past_threshold(self, reading: Reading) -> bool:
        """Whether the next frame's probes show a rate so high that its span should be given up."""
        return reading.past(self._threshold, last_probe=not self._probe_room(self.next_bits()))

    def skipped(self) -> None:
        """The rest of a span is discarded. Nothing is known of the next span's rate."""
        self._evidence = Evidence.UNKNOWN
        self.tracker.assume_stable(False)

    def next_frame(self, reading: Reading | None, bits_ahead: int) -> wire.Request:
        """Probe or open the next bits of the key.

        `reading` is what their probes have shown so far. `bits_ahead` are open and not yet decoded.
        """
        bits, offset = self.next_bits(), self._cutter.opened_bits
        self._check_forecast(reading, self._readings_ahead.pop(offset, None))
        if probe := self._probe(bits, reading) or self._probe_ahead(bits_ahead):
            return wire.Request(probe=probe)
        self._settle_forecast(reading)
        # Version 1 of the peer protocol cannot skip a span that Bob has given up on. He must open its frames,
        # so he asks for the fewest rows.
        lost = self._lost_spans.reason(offset, bits)
        forecast = Forecast(qber=LEAST_QBER, variance=0.0) if lost else self.forecast()
        if (frames := self._batch_frames(bits)) > 1:
            forecast = replace(
                forecast, variance=min(forecast.variance, (_BATCH_DEVIATION * forecast.qber) ** 2)
            )
        opening = self._opening(bits, forecast)
        opening.following = frames - 1
        return wire.Request(open=opening)

    def _check_forecast(self, reading: Reading | None, ahead: Reading | None) -> None:
        """Lower the evidence if the frame's own probes, or the probe `ahead` of its span, contradict it."""
        if ahead and not ahead.sure.low < self.forecast().qber < ahead.sure.high:
            self._restart_forecast(ahead.qber, ahead.deviation)
            if self._evidence is not Evidence.UNKNOWN:
                self._evidence = Evidence.CORROBORATED
        if reading and self._evidence is Evidence.EXPECTED and not reading.agrees_with(self.forecast().qber):
            self._evidence = Evidence.UNKNOWN

    def _settle_forecast(self, reading: Reading | None) -> None:
        """Probing is over and the frame is about to open, so make what the probes have shown the forecast."""
        if reading and self._evidence is Evidence.EXPECTED:
            self._restart_forecast(*reading.limit(self.forecast()))
            self._evidence = Evidence.CORROBORATED
            self.tracker.assume_stable(True)
        elif reading:
            self._restart_forecast(min(reading.qber, self._threshold), reading.deviation)
        if self._evidence in (Evidence.UNKNOWN, Evidence.EXPECTED):
            self._evidence = Evidence.PROVISIONAL

    def _restart_forecast(self, qber: float, deviation: float) -> None:
        """From the next frame on, expect `qber`, with this relative standard deviation."""
        # Stay under 0.5, at which `Profile.cautious` would take the rate for a blind guess and leave no
        # margin.
        self.tracker.restart(len(self._cutter.frames) + 1, qber, min(deviation, 0.45) * qber)

    def _probe_room(self, bits: int) -> int:
        """The most rows that Alice allows in the next probe of a frame of `bits`."""
        return max(min(self._scheme.probe_rows_left, columns_for(bits) // 4), 0)

    def _probe(self, bits: int, reading: Reading | None) -> wire.Probe | None:
        """A probe of the next frame, or None if its rate is known well enough or Alice allows no more."""
        cutter, room = self._cutter, self._probe_room(bits)
        if self._evidence not in (Evidence.UNKNOWN, Evidence.EXPECTED) or not room:
            return None
        expected = self._evidence is Evidence.EXPECTED
        if reading:
            earlier = self._scheme.next_probes(bits)
            wanted = probing.next_probe(bits, reading, earlier, self._threshold, expected=expected)
        else:
            guess = self.forecast().qber if self.tracker.informed else probing.USUAL_QBER
            wanted = probing.first_probe(bits, guess, cutter.given.key_bits, room, expected=expected)
        if wanted is None:
            return None
        return wire.Probe(offset=cutter.opened_bits, bits=bits, degree=wanted[0], rows=min(wanted[1], room))

    def _probe_ahead(self, bits_ahead: int) -> wire.Probe | None:
        """A probe of the next span that has none, if frames will soon reach it and a fall would be costly.

        Frames that are in flight when the rate falls disclose too much, and such a probe warns of the fall.
        """
        cutter, qber = self._cutter, self.forecast().qber
        # The choice of span is not charged, so it must follow from the transcript, also after a restart.
        probed = (each.probe.offset for each in self._scheme.probing if each.probe)
        span = max(probed, default=cutter.opened_bits) // SPAN_BITS + 1
        near = span * SPAN_BITS < min(
            cutter.opened_bits + bits_ahead + 2 * SPAN_BITS, cutter.given.key_bits - SPAN_BITS // 2
        )
        worthwhile = self.tracker.has_jumped or qber > COSTLY_FALL_QBER
        confirmed = self._evidence is Evidence.CONFIRMED
        if not (confirmed and near and worthwhile and self._scheme.probe_rows_left >= _AHEAD_ROWS):
            return None
        degree = probing.degree_for(qber, AHEAD_BITS)
        return wire.Probe(offset=span * SPAN_BITS, bits=AHEAD_BITS, degree=degree, rows=_AHEAD_ROWS)

    def _opening(self, bits: int, forecast: Forecast) -> wire.Open:
        """The request that opens a frame of `bits`. Raises StopKey if Alice's budget allows no matrix set."""
        probed, most_rows = (
            sum(each.rows for each in self._scheme.next_probes(bits)),
            self._scheme.most_rows(bits),
        )
        plan = plan_opening(self.profile, bits, forecast, most_rows, self._last_shape, probed)
        if plan is None:
            key_bits = self._cutter.given.key_bits
            least = fewest_base_rows(columns_for(bits)) * LIFTING_SIZE * key_bits // bits
            raise StopKey(
                wire.CAUSE_BUDGET, amount=least, allowed=int(self._scheme.terms.accept.leak_budget * key_bits)
            )
        shape = self._last_shape = plan.shape
        return wire.Open(
            bits=bits,
            matrix_set_id=rate_adaptive_set(shape).id,
            family=shape.family,
            base_rows=shape.base_rows,
            rows=plan.rows,
        )
