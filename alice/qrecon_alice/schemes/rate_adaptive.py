"""Alice's parities under rate-adaptive sets. She builds each set herself, and uses it only if Bob's has its
ID."""

from functools import partial

import numpy as np

from qrecon_alice.schemes.base import SchemeMoves
from qrecon_common.base.bits import Key
from qrecon_common.codes import interleave
from qrecon_common.codes.probes import probe_syndrome
from qrecon_common.codes.rate_adaptive import Words, rate_adaptive_set
from qrecon_common.codes.shape import LIFTING_SIZE, MIN_BASE_ROWS, columns_for
from qrecon_common.config.options import Options
from qrecon_common.protocol.effects import QUICK_BITS, Compute, Move
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.schemes.rate_adaptive import Scheme
from qrecon_common.protocol.schemes.rate_adaptive.frames import AdaptiveFrame, Probe
from qrecon_common.protocol.storage import Kind, Storage
from qrecon_common.v1 import peer_pb2 as wire


class Moves(SchemeMoves[Scheme]):
    @staticmethod
    def negotiate(accept: wire.Accept, options: Options, key_bits: int, storage: Storage) -> int:
        return MIN_BASE_ROWS * LIFTING_SIZE

    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        frame = self.scheme.cutter.frames[number]
        if probe := frame.probe:
            bits = self.storage.read_key(Kind.SIFTED, probe.offset, probe.bits)
            parities = yield Compute(partial(_probe_parities, probe, bits), probe.bits <= QUICK_BITS)
        else:
            bits = self.storage.read_key(Kind.SIFTED, frame.offset, frame.bits * (request.open.following + 1))
            parities = yield Compute(partial(_new_parities, frame, bits, request), bits.length < QUICK_BITS)
        return wire.Reply(syndromes=parities.astype("<u4").tobytes())


def _probe_parities(probe: Probe, bits: Key) -> Words:
    return probe_syndrome(probe.edges, probe.degree, interleave.frame_words(bits, columns_for(probe.bits)))


def _new_parities(frame: AdaptiveFrame, bits: Key, request: wire.Request) -> Words:
    """The parities that Open, More or Repair adds to those that the frame has. `bits` may be a batch's."""
    matrices = rate_adaptive_set(frame.shape)
    if frame.set_id != matrices.id:
        raise StopKey(wire.CAUSE_SET_MISMATCH)
    words = [interleave.frame_words(each, matrices.shape.columns) for each in bits.cut(frame.bits)]
    if request.HasField("repair"):
        return matrices.repair_syndrome(words[0], frame.repairs)
    rows = request.open.rows or request.more.rows
    return np.concatenate([matrices.syndrome(each, frame.rows, rows) for each in words])
