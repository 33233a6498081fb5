"""Telling from a few parities where a block of Alice's stream ends in Bob's.

Parity number i joins the bit i places before the block's last to the bit ALL_PARITIES places before that one.
So no bit is published by itself. Where Bob's bits differ from Alice's at a rate e, about 2 e (1 - e) of the
parities differ at the right place, and half at any other.
"""

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes, Key

#: Every block has the first few parities. The rest are sent only if those do not match.
FIRST_PARITIES, ALL_PARITIES = 48, 320
#: The bits that the parities cover. A shorter block has none.
WINDOW_BITS = 2 * ALL_PARITIES
#: How far Bob searches, in either direction.
REACH_BITS = 1 << 20
#: What the outcome of a search discloses: one of its 2 REACH_BITS + 1 places, or none.
SEARCH_BITS = (2 * REACH_BITS + 1).bit_length()
#: The most parities that may differ at the expected place. Unrelated bits pass either test about once in
#: 10^4. The second passes up to an error rate of about 22%, so a noisy spell is not taken for a slip.
_MOST_DIFFERING = {FIRST_PARITIES: 11, ALL_PARITIES: 127}
#: The same for another place. Of 2^21 unrelated places, one passes about once in 10^5 searches. The right
#: place passes up to an error rate of about 13%.
_MOST_DIFFERING_ELSEWHERE = 98


def parities_of(key: Key, count: int) -> bytes:
    """The first `count` parities of a key's last WINDOW_BITS, packed."""
    return np.packbits(_pair_parities(key.part(key.length - WINDOW_BITS, key.length))[:count]).tobytes()


def matches(key: Key, parities: bytes) -> bool:
    """Whether `key` ends as the block does that has these parities."""
    own = int.from_bytes(parities_of(key, count := 8 * len(parities)))
    return (own ^ int.from_bytes(parities)).bit_count() <= _MOST_DIFFERING[count]


def search(bits: Key, parities: bytes) -> int | None:
    """Given all of a block's parities, the length of the start of `bits` that ends as the block does."""
    if bits.length < WINDOW_BITS:
        return None
    own, wanted = _pair_parities(bits), np.frombuffer(parities, np.uint64)
    differing = np.empty(own.size - ALL_PARITIES + 1, np.uint16)
    for shift in range(min(64, differing.size)):
        words, places = _words(own[shift:]), differing[shift::64]
        places[:] = 0
        for at, word in enumerate(wanted):
            places += np.bitwise_count(words[at : at + places.size] ^ word)
    best = int(differing.argmin())
    return bits.length - best if differing[best] <= _MOST_DIFFERING_ELSEWHERE else None


def _pair_parities(bits: Key) -> Bytes:
    """One in each byte, from the end backwards."""
    backwards = bits.to_bits()[::-1]
    return backwards[:-ALL_PARITIES] ^ backwards[ALL_PARITIES:]


def _words(bits: Bytes) -> NDArray[np.uint64]:
    return np.packbits(bits[: bits.size // 64 * 64]).view(np.uint64)
