"""Alice gives her verdict on each frame's hash. The block's scheme answers the requests for parities."""

from functools import partial

from qrecon_alice.schemes import moves_of
from qrecon_common.crypto import polyhash
from qrecon_common.protocol.effects import QUICK_BITS, Compute, Move
from qrecon_common.protocol.moves import BaseMoves, Block
from qrecon_common.protocol.stages.reconcile import Table
from qrecon_common.protocol.storage import Kind
from qrecon_common.v1 import peer_pb2 as wire

#: Fewer bits than this are hashed without a worker. Hashing takes a twelfth as long as a syndrome.
_QUICK_HASH_BITS = 12 * QUICK_BITS


class Moves(BaseMoves[Table]):
    def __init__(self, block: Block, stage: Table) -> None:
        super().__init__(block, stage)
        self._scheme = moves_of(stage.scheme_name)(stage.scheme, self.storage)

    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        if request.HasField("abandon") or request.HasField("skip"):
            return wire.Reply(noted=True)
        if not request.HasField("verify"):
            return (yield from self._scheme.answer(number, request))
        frames = self.stage.hashed(self.stage.frames[number], request.verify)
        bits = self.storage.read_key(Kind.SIFTED, frames[0].offset, sum(each.bits for each in frames))
        tag = yield Compute(partial(polyhash.tag, bits, request.verify.seed), bits.length < _QUICK_HASH_BITS)
        return wire.Reply(equal=tag == request.verify.tag)
