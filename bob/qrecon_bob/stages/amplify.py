"""Bob fetches the seed."""

from qrecon_bob.stages.older import abandon_without_close
from qrecon_common.protocol.effects import Move, Send
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.stages.amplify import Table
from qrecon_common.v1 import peer_pb2 as wire

_PIECES_IN_FLIGHT = 16


class Moves(BaseMoves[Table]):
    def begin(self) -> Move[None]:
        if self.stage.given.releases_nothing:
            yield from abandon_without_close(self.block)
            return
        while self.stage.frames[0].steps < min(self.stage.pieces, self.stage.received + _PIECES_IN_FLIGHT):
            yield Send(0, wire.Request(seed=wire.Seed()))

    def answered(self, number: int, reply: wire.Reply) -> Move[None]:
        yield from self.begin()
