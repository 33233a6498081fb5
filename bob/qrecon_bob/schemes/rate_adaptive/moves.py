"""Bob's moves under the rate-adaptive scheme: they carry Alice's replies to the planner and the decoders."""

from collections.abc import Callable, Mapping
from functools import partial

from qrecon_bob.schemes.base import Context, SchemeMoves, Work
from qrecon_bob.schemes.outcomes import NeedRows, Outcome, Round, Solved
from qrecon_bob.schemes.rate_adaptive.decoder import RateAdaptiveDecoder
from qrecon_bob.schemes.rate_adaptive.decoding import Increment, decode_round
from qrecon_bob.schemes.rate_adaptive.planning import AHEAD_BITS, Planner
from qrecon_bob.schemes.rate_adaptive.probing import Reading, read_probes
from qrecon_common.codes.probes import behind_probes
from qrecon_common.codes.rate_adaptive import rate_adaptive_set
from qrecon_common.protocol.effects import Compute, Move
from qrecon_common.protocol.schemes.rate_adaptive import Scheme
from qrecon_common.protocol.schemes.rate_adaptive.frames import Probe
from qrecon_common.protocol.storage import Kind, Notes
from qrecon_common.v1 import peer_pb2 as wire


class _LazyDecoder:
    """A frame's decoder, built in its first round. Building is slow, and so happens on a worker too."""

    def __init__(self, build: Callable[[], RateAdaptiveDecoder]) -> None:
        self._build = build
        self._decoder: RateAdaptiveDecoder | None = None

    def run(self, increments: list[Increment]) -> list[Round]:
        decoder = self._decoder or self._build()
        found = decode_round(decoder, increments)
        # A finished frame's memory is freed at once, so that the batch's next frame finds it in the cache.
        self._decoder = decoder if isinstance(found.outcome, NeedRows) else None
        return [found]


class Moves(SchemeMoves[Scheme]):
    def __init__(self, scheme: Scheme, context: Context) -> None:
        super().__init__(scheme, context)
        self._planner = Planner(scheme, context)
        self.frame_bits = self._planner.profile.frame_bits
        #: What the probes of the next frame have shown, if it has any.
        self._reading: Reading | None = None
        #: The decoders of the frames that are being decoded, or wait for more rows, by number.
        self._decoders: dict[int, _LazyDecoder] = {}

    @property
    def task_bits(self) -> int:
        batch_bits = min(self._planner.batch_bits, self.context.batch_bits) if self.rate_is_stable else 0
        return max(batch_bits, self.frame_bits)

    @property
    def rate_is_stable(self) -> bool:
        return self._planner.tracker.stable

    def may_open(self, undecoded: Mapping[int, int]) -> bool:
        return self._planner.may_open(undecoded)

    def measure(self) -> Move[None]:
        probes = self.scheme.next_probes(self._planner.next_bits())
        self._reading = (yield from self._read(probes)) if probes else None
        if self._reading and self._planner.past_threshold(self._reading):
            self.context.lost_spans.past_threshold(self.scheme.cutter.opened_bits)

    def next_frame(self, bits_ahead: int) -> wire.Request:
        return self._planner.next_frame(self._reading, bits_ahead)

    def skipped(self) -> Notes | None:
        self._planner.skipped()
        if self._reading is None:
            return None
        sure = self._reading.sure
        return Notes(estimate=sure.qber, iterations=0, errors=0, low=sure.low, high=sure.high)

    def received(self, number: int, reply: wire.Reply) -> Move[Work | None]:
        if (probe := self.scheme.cutter.frames[number].probe) is None:
            return self._next_round(number, reply.syndromes)
        # A probe of a span ahead is read at once. `measure` reads those of the next frame, all together.
        if probe.bits == AHEAD_BITS and probe.offset >= max(self.scheme.cutter.opened_bits, 1):
            self._planner.read_ahead(probe.offset, (yield from self._read([probe])))
        return None

    def ask_more(self, number: int, need: NeedRows) -> wire.Request:
        if need.qber_at_least is not None:
            self._planner.tracker.observe_at_least(number, need.qber_at_least)
        return wire.Request(more=wire.More(rows=need.rows))

    def finished(self, number: int, outcome: Outcome) -> None:
        del self._decoders[number]
        if isinstance(outcome, Solved):
            self._planner.decoded(number, outcome.tally)

    def repair(self, number: int) -> wire.Request | None:
        return wire.Request(repair=wire.Repair()) if self.scheme.cutter.frames[number].can_repair else None

    def _read(self, probes: list[Probe]) -> Move[Reading]:
        bits = self.context.storage.read_key(Kind.SIFTED, probes[0].offset, probes[0].bits)
        return (yield Compute(partial(read_probes, probes, bits), quick=True))

    def _next_round(self, number: int, latest: bytes) -> Work:
        """A round of decoding with the `latest` parities. A new decoder gets all the earlier ones too."""
        frame, increments = self.scheme.cutter.frames[number], [Increment(latest, repair=False)]
        if number not in self._decoders:
            if not latest or frame.steps > 1:
                # After a restart or a failed verification, the earlier parities are only in the transcript.
                increments = [
                    Increment(parities, repair=wire.Request.FromString(each.request).HasField("repair"))
                    for each in self.context.exchanges_of(number)
                    if (parities := wire.Reply.FromString(each.reply or b"").syndromes)
                ]
            increments[:0] = [Increment(each.syndromes or b"", repair=False) for each in frame.probes]
            self._decoders[number] = self._new_decoder(number)
        return Work([number], partial(self._decoders[number].run, increments))

    def _new_decoder(self, number: int) -> _LazyDecoder:
        """All that may change is read now, so that a worker can build the decoder later."""
        frame, bits = self.scheme.cutter.frames[number], self.context.bits_of(number)
        planner, forecast, threshold = self._planner, self._planner.forecast(), self.context.threshold

        def build() -> RateAdaptiveDecoder:
            probes = [(each.degree, each.edges) for each in frame.probes]
            return RateAdaptiveDecoder(
                behind_probes(rate_adaptive_set(frame.shape), probes),
                bits,
                profile=planner.profile,
                forecast=forecast,
                threshold=threshold,
                most_rows=frame.most_rows,
                groups=planner.intensities.masks_of(frame.offset, frame.bits),
            )

        return _LazyDecoder(build)
