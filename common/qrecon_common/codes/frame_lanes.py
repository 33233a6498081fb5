"""Up to eight frames of a fixed-rate set in one array: bit k of each byte belongs to frame k.

One pass over a matrix then gives the syndromes of them all.
"""

from collections.abc import Sequence

import numpy as np

from qrecon_common.base.bits import Bytes, Key
from qrecon_common.codes import interleave
from qrecon_common.codes.explicit import ExplicitSet

FRAMES = 8


def to_lanes(strings: Sequence[Bytes]) -> Bytes:
    """Merge up to eight bit strings of equal length, each with a byte for each bit, into one array of
    lanes."""
    lanes = strings[0].copy()
    for lane in range(1, len(strings)):
        lanes |= strings[lane] * np.uint8(1 << lane)
    return lanes


def lane_of(lanes: Bytes, lane: int) -> Bytes:
    """The string in one lane, packed least significant bit first as syndromes are on the wire."""
    return np.packbits(lanes & np.uint8(1 << lane), bitorder="little")


def syndrome_lanes(matrices: ExplicitSet, frames: Sequence[Key]) -> Bytes:
    """The syndromes of the frames, once each is padded and shuffled."""
    size = matrices.columns
    lanes = to_lanes([np.unpackbits(frame.packed, count=size) for frame in frames])
    shuffled = lanes.take(interleave.permutation(size))
    return np.concatenate([matrix.lane_syndromes(shuffled) for matrix in matrices.matrices])
