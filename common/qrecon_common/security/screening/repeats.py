"""Finding where a key resembles its own earlier bits, at any distance and alignment.

A word's residue at a distance is its XOR with the 64 bits that start so much earlier, taking zeros before
the key. A repeat leaves a light residue and an inverted one a heavy residue. The key follows from its
residues and their distances, so a poor find here can only make a description longer, never wrong.

`words` is the packed key viewed as little-endian 64-bit integers.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrecon_common.jit import inline, kernel

Words = NDArray[np.uint64]
Weights = NDArray[np.uint8]

# Its low `_anchor_bits` are the pattern. No end of it is also its start, so anchors do not bunch.
_ANCHOR = 0b111110100
# Periods too short to hold this many anchors, on average, are probed one by one.
_SURE_ANCHORS = 32
_RANK_BITS = np.array([math.log2(math.comb(64, weight)) for weight in range(65)])
# A copy grows while it saves _TOLL bits a word, and ends once it is _PATIENCE bits below its best.
_TOLL = 3.0
_PATIENCE = 24.0


@inline
def _anchor_bits(words: Words) -> int:
    """One place in 128 is an anchor; above 2^23 bits one in 512, because their table outgrows the cache."""
    return 9 if words.size > 1 << 17 else 7


@inline
def _ones(word: np.uint64) -> Any:
    """A sideways sum, which LLVM turns into one instruction where there is one."""
    word -= word >> np.uint64(1) & np.uint64(0x5555555555555555)
    word = (word & np.uint64(0x3333333333333333)) + (word >> np.uint64(2) & np.uint64(0x3333333333333333))
    word = word + (word >> np.uint64(4)) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64(word * np.uint64(0x0101010101010101) >> np.uint64(56))


@inline
def _word(words: Words, index: int) -> np.uint64:
    """The word with its bytes swapped, which puts its first bit at the top."""
    word = words[np.uint64(index)]
    bytes_, pairs = np.uint64(0x00FF00FF00FF00FF), np.uint64(0x0000FFFF0000FFFF)
    word = (word & bytes_) << np.uint64(8) | word >> np.uint64(8) & bytes_
    word = (word & pairs) << np.uint64(16) | word >> np.uint64(16) & pairs
    return word << np.uint64(32) | word >> np.uint64(32)


@inline
def _join(first: np.uint64, second: np.uint64, offset: int) -> np.uint64:
    """The 64 bits that start `offset` bits, from 0 to 63, into the first word."""
    return first << np.uint64(offset) | second >> np.uint64(1) >> np.uint64(63 - offset)


@inline
def _residue_weight(words: Words, index: int, distance: int) -> int:
    source = (64 * index - distance) >> 6
    first = _word(words, source) if source >= 0 else np.uint64(0)
    second = _word(words, source + 1) if source >= -1 else np.uint64(0)
    return _ones(_word(words, index) ^ _join(first, second, -distance & 63))


@kernel
def residue_weights(words: Words, distance: int) -> Weights:
    weights = np.empty(words.size, np.uint8)
    for index in range(words.size):
        weights[index] = _residue_weight(words, index, distance)
    return weights


@kernel
def probe_period(words: Words) -> int:
    """The short distance at which some evenly spread words best match earlier bits, even under heavy noise.

    A period's multiples match as well as it does, so a longer distance must be clearly better to win.
    """
    reach = min((_SURE_ANCHORS << _anchor_bits(words)) // 64, words.size // 2)
    probes = min(words.size - reach, 12 + words.size // 1024, 256)
    step = (words.size - reach) // max(probes, 1)
    excesses = np.zeros(64 * reach, np.int64)
    for probe in range(probes):
        index = reach + probe * step
        word = _word(words, index)
        for back in range(reach):
            first, second = _word(words, index - back - 1), _word(words, index - back)
            for bit in range(64):
                excesses[np.uint64(64 * back + bit)] += _ones(word ^ _join(first, second, 63 - bit)) - 32
    period, best = 1, 0
    for at in range(excesses.size):
        if 4 * abs(excesses[at]) > 5 * best:
            period, best = at + 1, abs(excesses[at])
    return period


@inline
def _extend(
    words: Words, weights: Weights, distance: int, start: int, limit: int, step: int
) -> tuple[int, float]:
    """How many words from `start` towards `limit` a copy should cover, and the bits that this saves."""
    covered, best, saved, index = 0, 0.0, 0.0, start
    while index != limit and saved > best - _PATIENCE:
        saved += _RANK_BITS[weights[index]] - _RANK_BITS[_residue_weight(words, index, distance)] - _TOLL
        index += step
        if saved > best:
            covered, best = abs(index - start), saved
    return covered, best


@kernel
def find_copies(words: Words, weights: Weights, copy_bits: float) -> tuple[int, int]:
    """Replace the words' `weights` by their residues' in each stretch where that saves over `copy_bits`.

    Returns the number of such copies, and the distance of the one that saves most.

    An anchor is a place where the changes between neighbouring bits spell a fixed pattern, so a stretch has
    the same anchors wherever it lies and if it is inverted. Each is filed under the changes that
    follow it. When it finds an earlier anchor there, their distance is tried in both directions.
    """
    anchor_bits, slot_bits = _anchor_bits(words), 1
    while 1 << slot_bits < 128 * words.size >> anchor_bits:
        slot_bits += 1
    anchors = np.zeros(1 << slot_bits, np.uint32)
    copies, main_distance, most, done = 0, 0, 0.0, 0
    for index in range(words.size - 1):
        word, following = _word(words, index), _word(words, index + 1)
        changes, later = word ^ _join(word, following, 1), following ^ following << np.uint64(1)
        marks = ~np.uint64(0)
        for bit in range(anchor_bits):
            shifted = _join(changes, later, bit)
            marks &= shifted if _ANCHOR >> bit & 1 else ~shifted
        while marks:
            offset = 64 - _ones(marks ^ marks - np.uint64(1))
            marks &= marks - np.uint64(1)
            slot = _join(changes, later, offset) << np.uint64(anchor_bits) >> np.uint64(64 - slot_bits)
            place, earlier = 64 * index + offset, np.int64(anchors[slot])
            anchors[slot] = place
            if not earlier or index < done:
                continue
            distance = abs(place - earlier)  # a word's anchors come last first
            # The anchor's own bits match by construction; unrelated words pass this once in thirty.
            if abs(_residue_weight(words, min(index + 2, words.size - 1), distance) - 32) <= 8:
                continue
            after, saved = _extend(words, weights, distance, index, words.size, 1)
            before, more = _extend(words, weights, distance, index - 1, done - 1, -1)
            if saved + more > copy_bits:
                copies, done = copies + 1, index + after
                for covered in range(index - before, done):
                    weights[covered] = _residue_weight(words, covered, distance)
                if saved + more > most:
                    main_distance, most = distance, saved + more
    return copies, main_distance
