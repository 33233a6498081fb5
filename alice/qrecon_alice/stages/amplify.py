"""Alice draws the seed."""

from qrecon_common.protocol.effects import Move, Random
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.stages.amplify import Table
from qrecon_common.v1 import peer_pb2 as wire


class Moves(BaseMoves[Table]):
    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        return wire.Reply(seed=(yield Random(self.stage.next_piece_bytes)))
