"""Column degrees of the nested sets. The tables are part of the protocol: a change alters set IDs."""

import numpy as np
from numpy.typing import NDArray

# For each family, anchors of (rows per 10,000 columns, degree-2 columns per 1,000 rows, shares of the
# remaining columns by degree, per 1,000).
_START = (
    (900, 900, {3: 596, 6: 109, 8: 38, 10: 66, 12: 120, 30: 71}),
    (1550, 900, {3: 624, 6: 110, 10: 81, 12: 116, 16: 23, 30: 46}),
    (3100, 900, {3: 607, 6: 124, 8: 55, 10: 83, 12: 34, 30: 97}),
    (4350, 900, {3: 569, 6: 142, 7: 60, 8: 100, 30: 129}),
)
FAMILIES = (_START, _START, _START)


def column_degrees(family: int, columns: int, rows: int) -> NDArray[np.int64]:
    """The degree of each base column, ascending, interpolated between anchors in integer arithmetic."""
    anchors = FAMILIES[family]
    share = min(max(10_000 * rows // columns, anchors[0][0]), anchors[-1][0])
    upper = next(at for at in range(1, len(anchors)) if anchors[at][0] >= share)
    (low, low_twos, low_shares), (high, high_twos, high_shares) = anchors[upper - 1], anchors[upper]

    def blend(at_low: int, at_high: int) -> int:
        return at_low * (high - share) + at_high * (share - low)

    twos = min(blend(low_twos, high_twos) * rows // (1000 * (high - low)), rows - 1) if rows > 3 else 0
    degrees = sorted(low_shares.keys() | high_shares.keys())
    running = np.cumsum([blend(low_shares.get(d, 0), high_shares.get(d, 0)) for d in degrees], dtype=np.int64)
    counts = np.diff(running * (columns - twos) // running[-1], prepend=0)
    others = np.minimum(np.repeat(degrees, counts), max(3, rows // 3))
    return np.concatenate([np.full(twos, 2), others]).astype(np.int64)
