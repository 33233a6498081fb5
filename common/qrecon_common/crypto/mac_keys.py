"""The pre-shared one-time MAC keys, which come in named batches, and the chance of a forgery under one."""

import hashlib
from dataclasses import dataclass, field

from qrecon_common.base.errors import InputError

#: For one block: Bob's Poly1305 key, then Alice's.
MAC_KEY_BYTES = 64
MAC_KEY_BITS = 8 * MAC_KEY_BYTES
BATCH_NAME_BYTES = 16
#: The most keys that one pool file covers, so that it fits in one message.
MAX_BATCH_KEYS = 32_000
#: A forged Poly1305 tag passes with a chance of 8 ceil(L / 16) / 2^106, where L bounds the length of both
#: parties' transcripts. Neither knows the other's, but the rules keep any under 2^37 bytes.
_ONE_FORGERY = 8 * 2**33 / 2**106
#: A node checks at most this many tags against one MAC key, so that its peer can bound its forgery chance.
MAX_TAG_CHECKS = 1024
FORGERY_EPSILON = 2 * MAX_TAG_CHECKS * _ONE_FORGERY


@dataclass(frozen=True, kw_only=True)
class MacKey:
    secret: bytes = field(repr=False)
    #: How many wrong tags have been checked against it. Each was one more chance at a forgery.
    failures: int
    #: How far it may be from uniform and secret: the total of the key that made it.
    epsilon: float

    @property
    def tries_left(self) -> int:
        return max(MAX_TAG_CHECKS - self.failures, 0)

    @property
    def forgery_bound(self) -> float:
        return (self.failures + 1) * _ONE_FORGERY


def check_batch(content: bytes) -> int:
    """How many keys a pool file covers."""
    count, spare = divmod(len(content) - BATCH_NAME_BYTES, MAC_KEY_BYTES)
    if count < 0 or spare:
        raise InputError(
            f"this is not a pool file, which holds {BATCH_NAME_BYTES} bytes and then {MAC_KEY_BYTES} for "
            "each key; make one with `qrecon pool make`"
        )
    return count


def refill_name(mac_key: bytes) -> bytes:
    """The name of the batch cut from the block that this MAC key authenticated."""
    return hashlib.sha256(b"qrecon refill" + mac_key).digest()[:BATCH_NAME_BYTES]
