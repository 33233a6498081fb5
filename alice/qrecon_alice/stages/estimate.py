"""Alice publishes her test bits, and holds her own key against the bound."""

from qrecon_common.protocol.effects import Move
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.stages.estimate import Table
from qrecon_common.v1 import peer_pb2 as wire


class Moves(BaseMoves[Table]):
    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        if request.HasField("announce"):
            return wire.Reply(bits=self.stage.next_piece(self.storage))
        yield from self.stage.screen(self.block)
        return wire.Reply(noted=True)
