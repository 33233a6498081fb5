"""Alice's parities and verdicts. She builds each matrix set herself, and uses it only if Bob's has its ID."""

from functools import partial

import numpy as np

from qrecon_common.bits import Key
from qrecon_common.codes import interleave
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.probes import probe_syndrome
from qrecon_common.codes.rate_adaptive import rate_adaptive_set
from qrecon_common.codes.shape import columns_for
from qrecon_common.crypto import polyhash
from qrecon_common.protocol.effects import QUICK_BITS, Compute, Kind, LoadMatrices, Move, ReadKey
from qrecon_common.protocol.frames import KeyFrame, Probe
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.stages.reconcile import Table
from qrecon_common.protocol.stops import StopKey
from qrecon_common.v1 import peer_pb2 as wire


class Moves(BaseMoves[Table]):
    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        if request.HasField("abandon") or request.HasField("skip"):
            return wire.Reply(noted=True)
        frame = self.stage.frames[number]
        if probe := frame.probe:
            bits = yield ReadKey(Kind.SIFTED, probe.offset, probe.bits)
            return wire.Reply(
                syndromes=(yield Compute(partial(_probed, probe, bits), probe.bits <= QUICK_BITS))
            )
        bits, quick = (yield ReadKey(Kind.SIFTED, frame.offset, frame.bits)), frame.bits < QUICK_BITS
        if request.HasField("verify"):
            # Hashing takes a twentieth as long as a syndrome.
            tag = yield Compute(
                partial(polyhash.tag, bits, request.verify.seed), frame.bits < 20 * QUICK_BITS
            )
            return wire.Reply(equal=tag == request.verify.tag)
        if not self.terms.fixed:
            return wire.Reply(syndromes=(yield Compute(partial(_increment, frame, bits, request), quick)))
        matrices = yield LoadMatrices(self.terms.options)
        if not frame.set_id == matrices.id == self.terms.fixed.id:
            raise StopKey(wire.CAUSE_SET_MISMATCH)
        return wire.Reply(syndromes=(yield Compute(partial(_all_syndromes, matrices, bits), quick)))


def _all_syndromes(matrices: ExplicitSet, bits: Key) -> bytes:
    parities = matrices.syndromes(interleave.frame_bits(bits, matrices.columns))
    return np.packbits(parities, bitorder="little").tobytes()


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
