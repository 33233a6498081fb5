"""Compiling, or loading from the cache, the kernels that both parties need for their first key."""

import numpy as np

from qrecon_common.bits import Key
from qrecon_common.codes import interleave
from qrecon_common.codes.probes import probe_edges
from qrecon_common.codes.rate_adaptive import RateAdaptiveSet, rate_adaptive_set
from qrecon_common.codes.shape import Shape
from qrecon_common.crypto import polyhash
from qrecon_common.crypto.toeplitz import toeplitz_hash
from qrecon_common.screening import marks, randomness
from qrecon_common.screening.mark_filter import MarkFilter
from qrecon_common.sifting.pages import Page
from qrecon_common.sifting.planes import select


def warm_common() -> tuple[RateAdaptiveSet, Key]:
    """Returns the small set and the blank frame that it used."""
    matrices, frame = (
        rate_adaptive_set(Shape(family=0, columns=32, base_rows=8)),
        Key.from_bytes(bytes(128), 1024),
    )
    matrices.syndrome(interleave.frame_words(frame, 32), 0, 8)
    interleave.permutation(interleave.SPAN_BITS // 8)
    probe_edges(32, 4, 1, 0)
    polyhash.tag(frame, 1)
    toeplitz_hash(frame, Key.from_bytes(bytes(128), 1023), 512)
    randomness.examine(frame)
    MarkFilter(marks.Marker(b"").marks(bytes(128), marks.LONG_BITS), 0)
    page = Page.of(np.zeros(8, np.uint8), range(8))
    page.look_up(np.zeros(1, np.uint64), np.zeros(1, np.uint8))
    select(frame.packed, frame.packed)
    return matrices, frame
