"""Bob's side of the toy scheme."""

from qrecon_common.protocol.schemes.hamming import FRAME_BITS, syndrome

from qrecon_bob.schemes.base import SchemeMoves, Work
from qrecon_bob.schemes.outcomes import Round, judge
from qrecon_common.base.bits import Key
from qrecon_common.v1 import peer_pb2 as wire


class Moves(SchemeMoves):
    frame_bits = FRAME_BITS

    def next_frame(self, bits_ahead):
        return wire.Request(open=wire.Open())

    def received(self, number, reply):
        yield from ()
        if not reply.syndromes:
            reply = wire.Reply.FromString(self.context.exchanges_of(number)[0].reply)
        bits, threshold = self.context.bits_of(number), self.context.threshold
        return Work([number], lambda: [decode(bits, int.from_bytes(reply.syndromes), threshold)])


def decode(frame, alices, threshold):
    bits, position = frame.to_bits().copy(), syndrome(frame) ^ alices
    if 0 < position <= frame.length:
        bits[position - 1] ^= 1
    outcome = judge(frame, Key.from_bits(bits), threshold)
    return Round(outcome=outcome, estimate=bool(position) / frame.length, iterations=1)
