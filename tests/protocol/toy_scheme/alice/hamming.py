"""Alice's side of the toy scheme."""

from qrecon_common.protocol.schemes.hamming import FRAME_BITS, SYNDROME_BYTES, syndrome

from qrecon_alice.schemes.base import SchemeMoves
from qrecon_common.protocol.storage import Kind
from qrecon_common.v1 import peer_pb2 as wire


class Moves(SchemeMoves):
    @staticmethod
    def negotiate(accept, options, key_bits, storage):
        return 8 * SYNDROME_BYTES * -(-key_bits // FRAME_BITS)

    def answer(self, number, request):
        yield from ()
        frame = self.scheme.cutter.frames[number]
        bits = self.storage.read_key(Kind.SIFTED, frame.offset, frame.bits)
        return wire.Reply(syndromes=syndrome(bits).to_bytes(SYNDROME_BYTES))
