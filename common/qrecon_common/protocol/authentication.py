"""Wegman-Carter authentication of a key's whole transcript, with one-time Poly1305 keys from the pool.

The MAC runs over the transcript itself: a digest of it would be only computationally secure.
"""

import os
import struct
from collections.abc import Iterable
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.poly1305 import Poly1305

from qrecon_common.errors import InputError
from qrecon_common.protocol.ports import Exchange, Segment
from qrecon_common.v1.peer_pb2 import Commit

#: Bob's one-time key, then Alice's.
SEGMENT_BYTES = 64
BATCH_NAME_BYTES = 16
#: The most keys that one pool file covers, so that it fits in one message.
MAX_BATCH_KEYS = 32_000
#: A forged Poly1305 tag passes with a chance of 8 ceil(L / 16) / 2^106, where L bounds the length of both
#: parties' transcripts. Neither knows the other's, but the rules keep any under 2^37 bytes.
_ONE_FORGERY = 8 * 2**33 / 2**106
#: A node checks at most this many tags against one segment, so that its peer can bound its forgery chance.
MAX_TAG_CHECKS = 1024
FORGERY_EPSILON = 2 * MAX_TAG_CHECKS * _ONE_FORGERY


def new_batch(keys: int) -> bytes:
    """The content of a pool file: a public name, then a segment for each key."""
    return os.urandom(BATCH_NAME_BYTES + keys * SEGMENT_BYTES)


def check_batch(content: bytes) -> int:
    """How many keys a pool file covers."""
    count, spare = divmod(len(content) - BATCH_NAME_BYTES, SEGMENT_BYTES)
    if count < 0 or spare:
        raise InputError(
            f"this is not a pool file, which holds {BATCH_NAME_BYTES} bytes and then {SEGMENT_BYTES} for "
            "each key; make one with `qrecon pool make`"
        )
    return count


def tries_left(segment: Segment) -> int:
    return max(MAX_TAG_CHECKS - segment.failures, 0)


def forgery_bound(segment: Segment) -> float:
    return (segment.failures + 1) * _ONE_FORGERY


@dataclass(frozen=True, kw_only=True)
class Tags:
    bob: bytes = field(repr=False)
    alice: bytes = field(repr=False)


def transcript_tags(segment: Segment, session: bytes, exchanges: Iterable[Exchange], commit: Commit) -> Tags:
    """Both parties' tags on Commit's numbers and on every exchange before it."""
    macs = Poly1305(segment.secret[: SEGMENT_BYTES // 2]), Poly1305(segment.secret[SEGMENT_BYTES // 2 :])

    def update(data: bytes) -> None:
        for mac in macs:
            mac.update(data)

    update(session + struct.pack("<3Q", commit.corrected_errors, commit.leaked_bits, commit.amplified_bits))
    for frame, step, request, reply, _ in exchanges:
        if reply is not None:
            update(struct.pack("<4I", frame, step, len(request), len(reply)) + request + reply)
    return Tags(bob=macs[0].finalize(), alice=macs[1].finalize())
