"""How many bits it takes to describe a string by its weights, or by the frequencies of its bytes.

Nothing is encoded. Each length obeys Kraft's inequality: 2^-length, summed over all strings of one size,
is at most 1.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.jit import kernel

_PARTS = 8
# A block is spelt out, given by its weight, or split, with shares of 3/4, 1/8 and 1/8.
_SPELT = math.log2(4 / 3)
_WEIGHED = _SPLIT = 3.0
_WORD_BITS = np.array(
    [min(_SPELT + 64, _WEIGHED + math.log2(65 * math.comb(64, weight))) for weight in range(65)]
)
# Far below 1, so that bytes which never occur cost little: text uses few of the 256.
_PSEUDOCOUNT = 1 / 16
_LN2 = math.log(2)


@kernel
def by_blocks(weights: NDArray[np.uint8]) -> float:
    """The length for 64-bit words of these weights, with the best division into blocks of 8^k words.

    A block of b bits and weight w takes log2(b + 1) bits for w, and log2 C(b, w) for its rank among such.
    """
    blocks = max(1, (weights.size + _PARTS - 1) // _PARTS)
    ones, lengths = np.zeros(blocks, np.int64), np.zeros(blocks, np.float64)
    for block in range(blocks):
        weight, length = 0, 0.0
        for word in range(_PARTS * block, min(_PARTS * (block + 1), weights.size)):
            weight += weights[word]
            length += _WORD_BITS[weights[word]]
        ones[block], lengths[block] = weight, length
    span = _PARTS
    while True:
        for block in range(blocks):
            size, weight, length = 64 * min(span, weights.size - span * block), ones[block], lengths[block]
            length = min(_SPLIT + length, _SPELT + size)
            # Within two standard deviations of half, the weight costs more than it saves.
            if (2 * weight - size) ** 2 > 4 * size:
                nats = math.lgamma(size + 2) - math.lgamma(weight + 1) - math.lgamma(size - weight + 1)
                length = min(length, _WEIGHED + nats / _LN2)
            parent = block // _PARTS
            if block % _PARTS:
                weight += ones[parent]
                length += lengths[parent]
            ones[parent], lengths[parent] = weight, length
        if blocks == 1:
            return lengths[0]
        blocks, span = (blocks + _PARTS - 1) // _PARTS, span * _PARTS


@kernel
def by_bytes(data: Bytes, context_mask: int) -> float:
    """The length when each byte is predicted from those so far that followed the same context.

    The context is the previous byte under the mask. A value seen c times in t has the probability
    (c + a) / (t + 256 a), where a is the pseudocount.
    """
    counts = np.zeros(256 * (context_mask + 1), np.int64)
    context = 0
    for byte in data:
        counts[np.uint64(256 * context + byte)] += 1
        context = byte & context_mask
    nats, unseen = 0.0, math.lgamma(_PSEUDOCOUNT)
    for context in range(context_mask + 1):
        total = 0
        for cell in range(256 * context, 256 * context + 256):
            if counts[cell]:
                total += counts[cell]
                nats -= math.lgamma(counts[cell] + _PSEUDOCOUNT) - unseen
        nats += math.lgamma(total + 256 * _PSEUDOCOUNT) - math.lgamma(256 * _PSEUDOCOUNT)
    return nats / _LN2
