"""Alice's syndromes under a fixed-rate set. She names the set in Accept, and uses no other."""

from functools import partial

from qrecon_alice.schemes.base import SchemeMoves
from qrecon_common.base.bits import Key
from qrecon_common.codes import catalogue
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.frame_lanes import FRAMES, lane_of, syndrome_lanes
from qrecon_common.config.options import Options
from qrecon_common.protocol.effects import QUICK_BITS, Compute, Move
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.schemes.fixed_rate import Scheme, frame_bits
from qrecon_common.protocol.schemes.frames import MAX_FRAMES
from qrecon_common.protocol.storage import Kind, Storage
from qrecon_common.v1 import peer_pb2 as wire


class Moves(SchemeMoves[Scheme]):
    def __init__(self, scheme: Scheme, storage: Storage) -> None:
        super().__init__(scheme, storage)
        #: The syndromes of the next few frames, by offset. None leaves until Bob opens its frame.
        self._prepared: dict[int, bytes] = {}

    @staticmethod
    def negotiate(accept: wire.Accept, options: Options, key_bits: int, storage: Storage) -> int:
        accept.fixed_set.CopyFrom(catalogue.describe(storage.fixed_set(options)))
        size, rank = frame_bits(accept.fixed_set), accept.fixed_set.rank
        frames, tail = divmod(key_bits, size)
        if frames >= MAX_FRAMES:
            raise StopKey(wire.CAUSE_FRAMES, amount=frames, allowed=MAX_FRAMES - 1)
        return frames * min(rank, size) + min(rank, tail)

    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        frame = self.scheme.cutter.frames[number]
        if frame.set_id != self.scheme.set.id:
            raise StopKey(wire.CAUSE_SET_MISMATCH)
        if frame.batch:
            bits = self.storage.read_key(Kind.SIFTED, frame.offset, frame.bits * len(frame.batch))
            found = yield Compute(partial(_all_syndromes, self._matrices(), bits.cut(frame.bits)))
            return wire.Reply(syndromes=b"".join(found))
        if frame.offset not in self._prepared:
            yield from self._prepare_from(frame.offset)
        return wire.Reply(syndromes=self._prepared.pop(frame.offset))

    def _matrices(self) -> ExplicitSet:
        matrices = self.storage.fixed_set(self.scheme.terms.options)
        if matrices.id != self.scheme.set.id:
            raise StopKey(wire.CAUSE_SET_MISMATCH)
        return matrices

    def _prepare_from(self, first: int) -> Move[None]:
        """Compute the syndromes of the frames from this offset on: as many as one pass over the set gives."""
        size, key_bits = self.scheme.frame_bits, self.scheme.cutter.given.key_bits
        # Long frames go to a worker. Bob's next requests would overtake it, so those are taken one at a time.
        quick = size < QUICK_BITS
        offsets = range(first, key_bits, size)[: FRAMES if quick else 1]
        frames = [self.storage.read_key(Kind.SIFTED, at, min(size, key_bits - at)) for at in offsets]
        found = yield Compute(partial(_all_syndromes, self._matrices(), frames), quick)
        self._prepared = dict(zip(offsets, found, strict=True))


def _all_syndromes(matrices: ExplicitSet, frames: list[Key]) -> list[bytes]:
    found = []
    for first in range(0, len(frames), FRAMES):
        lanes = syndrome_lanes(matrices, together := frames[first : first + FRAMES])
        found += [lane_of(lanes, lane).tobytes() for lane in range(len(together))]
    return found
