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
#: What a run of searches discloses. Each but the last finds nothing, and the stream pauses before there are
#: more than _LONGEST_RUN. The run ends at one of a search's places, at a pause, or when a block passes either
#: test at its expected place.
_LONGEST_RUN = REACH_BITS // WINDOW_BITS + 4
SEARCH_BITS = (_LONGEST_RUN * (2 * REACH_BITS + 4)).bit_length()
#: The most parities that may differ at the expected place. Unrelated bits pass either test about once in
#: 10^4. At an error rate of 5%, the right place fails the first once in 700, and at 11% once in 5. It fails
#: the second once in 650 at 20%, so a noisy spell is not taken for a slip.
_MOST_DIFFERING = {FIRST_PARITIES: 11, ALL_PARITIES: 127}
#: The same for another place. Of 2^21 unrelated places, one passes in 4 of 10^6 searches. The right place
#: is missed once in 10^6 at an error rate of 11%, and once in 2,700 at 13%.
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
