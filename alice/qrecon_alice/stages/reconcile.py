"""Alice's parities and verdicts. She builds each matrix set herself, and uses it only if Bob's has its ID."""

from functools import partial

from qrecon_common.base.bits import Key
from qrecon_common.codes import interleave
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.frame_lanes import FRAMES, lane_of, syndrome_lanes
from qrecon_common.codes.probes import probe_syndrome
from qrecon_common.codes.rate_adaptive import rate_adaptive_set
from qrecon_common.codes.shape import columns_for
from qrecon_common.crypto import polyhash
from qrecon_common.protocol.effects import QUICK_BITS, Compute, Move
from qrecon_common.protocol.moves import BaseMoves, Block
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.schemes.frames import KeyFrame, Probe, fixed_frame_bits
from qrecon_common.protocol.stages.reconcile import Table
from qrecon_common.protocol.storage import Kind
from qrecon_common.v1 import peer_pb2 as wire


class Moves(BaseMoves[Table]):
    def __init__(self, block: Block, stage: Table) -> None:
        super().__init__(block, stage)
        #: A fixed-rate set's syndromes of the next few frames, by offset. None leaves until Bob opens it.
        self._prepared: dict[int, bytes] = {}

    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        if request.HasField("abandon") or request.HasField("skip"):
            return wire.Reply(noted=True)
        frame = self.stage.frames[number]
        if probe := frame.probe:
            bits = self.storage.read_key(Kind.SIFTED, probe.offset, probe.bits)
            return wire.Reply(
                syndromes=(yield Compute(partial(_probed, probe, bits), probe.bits <= QUICK_BITS))
            )
        if self.terms.fixed and request.HasField("open"):
            return wire.Reply(syndromes=(yield from self._fixed_syndromes(frame, self.terms.fixed)))
        bits, quick = self.storage.read_key(Kind.SIFTED, frame.offset, frame.bits), frame.bits < QUICK_BITS
        if request.HasField("verify"):
            # Hashing takes a twentieth as long as a syndrome.
            tag = yield Compute(
                partial(polyhash.tag, bits, request.verify.seed), frame.bits < 20 * QUICK_BITS
            )
            return wire.Reply(equal=tag == request.verify.tag)
        return wire.Reply(syndromes=(yield Compute(partial(_increment, frame, bits, request), quick)))

    def _fixed_syndromes(self, frame: KeyFrame, agreed: wire.FixedSet) -> Move[bytes]:
        if frame.set_id != agreed.id:
            raise StopKey(wire.CAUSE_SET_MISMATCH)
        if frame.offset not in self._prepared:
            matrices = self.storage.fixed_set(self.terms.options)
            if matrices.id != agreed.id:
                raise StopKey(wire.CAUSE_SET_MISMATCH)
            size, key_bits = fixed_frame_bits(agreed), self.stage.given.key_bits
            # Bob's next requests would overtake a worker, so long frames are taken one at a time.
            quick = size < QUICK_BITS
            offsets, frames = range(frame.offset, key_bits, size)[: FRAMES if quick else 1], []
            for offset in offsets:
                frames.append(self.storage.read_key(Kind.SIFTED, offset, min(size, key_bits - offset)))
            found = yield Compute(partial(_all_syndromes, matrices, frames), quick)
            self._prepared = dict(zip(offsets, found, strict=True))
        return self._prepared.pop(frame.offset)


def _all_syndromes(matrices: ExplicitSet, frames: list[Key]) -> list[bytes]:
    lanes = syndrome_lanes(matrices, frames)
    return [lane_of(lanes, lane).tobytes() for lane in range(len(frames))]


def _probed(probe: Probe, bits: Key) -> bytes:
    words = interleave.frame_words(bits, columns_for(probe.bits))
    return probe_syndrome(probe.edges, probe.degree, words).astype("<u4").tobytes()


def _increment(frame: KeyFrame, bits: Key, request: wire.Request) -> bytes:
    matrices = rate_adaptive_set(frame.shape)
    if frame.set_id != matrices.id:
        raise StopKey(wire.CAUSE_SET_MISMATCH)
    words = interleave.frame_words(bits, matrices.shape.columns)
    if request.HasField("repair"):
        return matrices.repair_syndrome(words, frame.repairs).astype("<u4").tobytes()
    return (
        matrices.syndrome(words, frame.rows, request.open.rows or request.more.rows).astype("<u4").tobytes()
    )
