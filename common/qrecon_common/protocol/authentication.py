"""Wegman-Carter authentication of a key's whole transcript, with one-time Poly1305 keys from the pool.

The MAC runs over the transcript itself: a digest of it would be only computationally secure.
"""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.poly1305 import Poly1305

from qrecon_common.protocol.ports import Exchange
from qrecon_common.v1.peer_pb2 import Commit

#: Bob's one-time key, then Alice's.
SEGMENT_BYTES = 64


@dataclass(frozen=True, kw_only=True)
class Tags:
    bob: bytes = field(repr=False)
    alice: bytes = field(repr=False)
    #: The chance that one forged tag passes: 8 ceil(L / 16) / 2^106 for L bytes (Bernstein, 2005).
    forgery_bound: float


def transcript_tags(segment: bytes, session: bytes, exchanges: Iterable[Exchange], commit: Commit) -> Tags:
    """Both parties' tags on every exchange that has a reply, and on Commit's numbers."""
    macs = Poly1305(segment[: SEGMENT_BYTES // 2]), Poly1305(segment[SEGMENT_BYTES // 2 :])
    length = 0

    def update(data: bytes) -> None:
        nonlocal length
        length += len(data)
        for mac in macs:
            mac.update(data)

    update(session + struct.pack("<3Q", commit.corrected_errors, commit.leaked_bits, commit.amplified_bits))
    for frame, step, request, reply, _ in exchanges:
        if reply is not None:
            update(struct.pack("<4I", frame, step, len(request), len(reply)) + request + reply)
    return Tags(bob=macs[0].finalize(), alice=macs[1].finalize(), forgery_bound=8 * -(-length // 16) / 2**106)
