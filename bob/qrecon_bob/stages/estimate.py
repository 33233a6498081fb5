"""Bob publishes his test bits, and holds his own key against the bound."""

from qrecon_common.protocol.effects import Move, Send
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.stages.estimate import Table
from qrecon_common.v1 import peer_pb2 as wire


class Moves(BaseMoves[Table]):
    def begin(self) -> Move[None]:
        if (frame := self.stage.frames[0]).unanswered:
            return
        if frame.state == "new":
            yield Send(0, wire.Request(announce={"bits": self.stage.next_piece(self.storage)}))
        elif frame.state == "announced":
            yield from self.stage.screen(self.block)
            yield Send(0, wire.Request(bound={"min_entropy_bits": self.stage.found.min_entropy_bits}))

    def answered(self, number: int, reply: wire.Reply) -> Move[None]:
        yield from self.begin()
