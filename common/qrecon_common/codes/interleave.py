"""The two public permutations that spread bursts and periods of errors.

A key is cut into spans, and the bytes of each span are shuffled, so that the frames of a span share its
errors evenly. Then the bits of each frame are shuffled over the matrix's columns.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes, Key, byte_length
from qrecon_common.codes.shape import LIFTING_SIZE
from qrecon_common.jit import kernel
from qrecon_common.jit.lanes import lowest_one, rotate_word
from qrecon_common.jit.splitmix import State, seeded, shuffle

SPAN_BITS = 1 << 20
Words = NDArray[np.uint32]


@kernel
def _shuffled(size: int, state: State) -> Words:
    order = np.arange(size).astype(np.uint32)
    shuffle(state, order)
    return order


@lru_cache(maxsize=8)
def permutation(size: int) -> Words:
    """Position p of the output takes item permutation(size)[p] of the input."""
    return _shuffled(size, seeded(size))


def span_order(bits: int) -> Words:
    """The byte order of a span. A last, partial byte stays last."""
    whole = permutation(bits // 8)
    return np.append(whole, np.uint32(whole.size)) if bits % 8 else whole


def shuffle_span(span: Bytes, bits: int, *, undo: bool = False) -> Bytes:
    """One span of so many bits, with its bytes shuffled or put back."""
    if span.size != byte_length(bits):
        raise ValueError(f"a span of {bits} bits cannot have {span.size} bytes")
    # Numba would compile once more for a read-only array.
    return (_scatter if undo else _gather)(np.require(span, requirements=("C", "W")), span_order(bits))


def shuffle_spans(key: Key, *, undo: bool = False) -> Key:
    """A whole key with each span's bytes shuffled, or put back."""
    packed = np.empty_like(key.packed)
    for start in range(0, key.length, SPAN_BITS):
        span = slice(start // 8, (start + SPAN_BITS) // 8)
        packed[span] = shuffle_span(key.packed[span], min(SPAN_BITS, key.length - start), undo=undo)
    return Key(packed=packed, length=key.length)


@kernel
def _scatter(items: Bytes, order: Words) -> Bytes:
    scattered = np.empty(order.size, np.uint8)
    for at in range(order.size):
        scattered[order[at]] = items[at]
    return scattered


@kernel
def _gather(bits: Bytes, order: Words) -> Bytes:
    gathered = np.empty(order.size, np.uint8)
    for at in range(order.size):
        gathered[at] = bits[order[at]]
    return gathered


@kernel
def _gather_words(source: Words, order: Words) -> Words:
    """`source` is the packed frame as little-endian words, so bit i is bit (i % 32) ^ 7 of its word."""
    words = np.empty(order.size // LIFTING_SIZE, np.uint32)
    for column in range(words.size):
        word = np.uint32(0)
        for lane in range(LIFTING_SIZE):
            at = order[np.uint64(LIFTING_SIZE * column + lane)]
            word |= rotate_word(source[np.uint64(at >> 5)], np.uint32((at ^ 7) - lane)) & np.uint32(1 << lane)
        words[column] = word
    return words


@kernel
def _flip(packed: Bytes, errors: Words, order: Words) -> None:
    for column in range(errors.size):
        word = errors[column]
        while word:
            source = np.int64(order[column * LIFTING_SIZE + lowest_one(word)])
            if source >> 3 < packed.size:
                packed[source >> 3] ^= 128 >> (source & 7)
            word = np.uint32(word & (word - 1))


def frame_bits(frame: Key, size: int) -> Bytes:
    """The frame, padded with zeros to `size` and shuffled, one byte per bit."""
    return _gather(np.unpackbits(frame.packed, count=size), permutation(size))


def pack_words(bits: NDArray[np.uint8] | NDArray[np.bool_]) -> Words:
    """Bit k of word c is bits[32 c + k]."""
    return np.packbits(bits, bitorder="little").view("<u4")


def frame_words(frame: Key, columns: int) -> Words:
    """`frame_bits`, packed as by `pack_words`."""
    padded = np.zeros(4 * columns, np.uint8)
    padded[: frame.packed.size] = frame.packed
    return _gather_words(padded.view("<u4"), permutation(columns * LIFTING_SIZE))


def padding(frame_length: int, size: int) -> NDArray[np.bool_]:
    """Which shuffled positions hold padding."""
    return permutation(size) >= frame_length


@lru_cache(maxsize=8)
def padding_words(frame_length: int, size: int) -> Words:
    return pack_words(padding(frame_length, size))


def corrected(frame: Key, errors: Words, size: int) -> Key:
    """The frame with the shuffled positions in `errors` flipped."""
    packed = frame.packed.copy()
    _flip(packed, errors, permutation(size))
    packed[-1] &= (0xFF00 >> (frame.length % 8 or 8)) & 0xFF
    return Key(packed=packed, length=frame.length)
