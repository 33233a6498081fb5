"""Privacy amplification. Alice draws the seed only now, so that it is independent of all that was said."""

from qrecon_common.base.bits import Key, byte_length
from qrecon_common.crypto.toeplitz import seed_bits, toeplitz_hash
from qrecon_common.protocol.effects import Compute, Move
from qrecon_common.protocol.machine import Frame, Rule, Stage
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.results import StageResult
from qrecon_common.protocol.storage import Storage
from qrecon_common.v1 import peer_pb2 as wire

_PIECE_BITS = 1 << 20
_PIECES_AT_ONCE = 32  # 4 MiB of the transcript


class Table(Stage):
    #: How many pieces of the seed have come.
    received = 0

    @staticmethod
    def needed(given: StageResult) -> bool:
        return given.amplified_bits > 0 and not given.ends_unauthenticated

    @property
    def seed_bits(self) -> int:
        return seed_bits(self.given.verified_bits, self.given.amplified_bits)

    @property
    def pieces(self) -> int:
        return -(-self.seed_bits // _PIECE_BITS)

    @property
    def next_piece_bytes(self) -> int:
        return byte_length(min(_PIECE_BITS, self.seed_bits - self.received * _PIECE_BITS))

    def _may_ask(self, frame: Frame, _: wire.Seed) -> None:
        """Once for each 2^20 bits of the seed. These requests may overlap."""
        require(frame.steps < self.pieces, "Seed asks for more than the seed")

    def _got_piece(self, _: Frame, __: wire.Seed, piece: bytes) -> str:
        require(len(piece) == self.next_piece_bytes, "the seed has the wrong length")
        self.received += 1
        return "seeded" if self.received == self.pieces else "new"

    RULES = (Rule("new", "seed", "seed", ("new", "seeded"), _may_ask, settle=_got_piece, overlaps=True),)

    def _read_seed(self, storage: Storage) -> Key:
        packed = bytearray()
        for first in range(0, self.pieces, _PIECES_AT_ONCE):
            count = min(_PIECES_AT_ONCE, self.pieces - first)
            for exchange in storage.read_transcript(self.place(0, first), count):
                packed += wire.Reply.FromString(exchange.reply or b"").seed
        return Key.from_bytes(packed, self.seed_bits)

    def output(self, storage: Storage) -> Move[Key | None]:
        seed = self._read_seed(storage)
        key = storage.read_verified(self.given.key_bits, list(self.given.verified.values()))
        return (yield Compute(lambda: toeplitz_hash(key, seed, self.given.amplified_bits)))
