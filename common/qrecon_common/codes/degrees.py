"""Column degrees of the rate-adaptive sets. The tables are part of the protocol: a change alters set IDs."""

import numpy as np
from numpy.typing import NDArray

#: Rows per 10,000 columns; degree-2 columns per 1,000 rows; the other columns by degree, per 1,000 of them.
DesignPoint = tuple[int, int, dict[int, int]]

# As printed by `qrecon design`.
_EFFICIENT = (
    (121, 900, {3: 450, 6: 24, 8: 335, 20: 89, 24: 42, 64: 60}),
    (221, 900, {3: 499, 8: 293, 10: 38, 20: 77, 24: 35, 64: 58}),
    (481, 900, {3: 567, 8: 108, 10: 203, 24: 69, 64: 53}),
    (855, 900, {3: 617, 10: 247, 12: 50, 32: 41, 64: 45}),
    (1492, 900, {3: 658, 10: 88, 12: 185, 32: 20, 48: 6, 64: 43}),
    (2207, 900, {3: 683, 12: 256, 32: 8, 48: 19, 64: 34}),
    (3021, 900, {3: 697, 10: 29, 12: 168, 16: 49, 48: 42, 64: 15}),
    (4243, 900, {3: 703, 10: 97, 12: 73, 16: 26, 20: 13, 24: 27, 32: 39, 48: 21, 64: 1}),
    (5274, 900, {3: 703, 10: 110, 12: 53, 20: 21, 24: 55, 32: 58}),
)
_BALANCED = (
    (127, 800, {3: 453, 7: 89, 8: 211, 10: 96, 12: 17, 32: 134}),
    (232, 793, {3: 499, 7: 46, 8: 200, 10: 130, 32: 125}),
    (506, 800, {3: 564, 8: 165, 10: 165, 32: 106}),
    (901, 800, {3: 616, 8: 75, 10: 196, 12: 24, 32: 89}),
    (1577, 800, {3: 661, 8: 88, 10: 90, 12: 49, 16: 23, 20: 23, 24: 33, 32: 33}),
    (2333, 800, {3: 696, 8: 45, 10: 71, 12: 64, 16: 54, 20: 36, 24: 26, 32: 8}),
    (3193, 800, {3: 716, 8: 19, 10: 68, 12: 72, 16: 64, 20: 40, 24: 21}),
    (4484, 752, {3: 678, 4: 77, 10: 48, 12: 64, 16: 64, 20: 43, 24: 26}),
    (5574, 703, {3: 713, 4: 69, 12: 73, 16: 97, 20: 48}),
)
_FAST = (
    (138, 500, {3: 405, 5: 88, 6: 173, 7: 75, 16: 259}),
    (252, 458, {3: 474, 5: 18, 6: 164, 7: 107, 16: 237}),
    (550, 491, {3: 527, 4: 60, 5: 59, 6: 19, 7: 14, 8: 40, 10: 64, 12: 86, 16: 131}),
    (978, 490, {3: 643, 8: 112, 10: 81, 12: 56, 16: 108}),
    (1711, 500, {3: 693, 8: 63, 10: 91, 12: 85, 16: 68}),
    (2532, 500, {3: 735, 10: 122, 12: 127, 16: 16}),
    (3465, 500, {3: 765, 10: 115, 12: 112, 16: 8}),
    (4866, 500, {3: 705, 4: 109, 8: 36, 10: 57, 12: 52, 16: 41}),
    (6049, 500, {3: 867, 8: 21, 10: 55, 12: 45, 16: 12}),
)
_LEAN = (
    (118, 970, {3: 454, 8: 348, 16: 58, 32: 106, 128: 34}),
    (215, 970, {3: 498, 8: 247, 10: 102, 20: 6, 24: 36, 32: 73, 48: 7, 128: 31}),
    (468, 970, {3: 560, 8: 114, 10: 204, 32: 93, 128: 29}),
    (833, 970, {3: 610, 10: 285, 32: 68, 48: 11, 128: 26}),
    (1455, 970, {3: 645, 10: 177, 12: 85, 32: 56, 48: 13, 128: 24}),
    (2147, 970, {3: 668, 10: 83, 12: 163, 32: 49, 48: 14, 128: 23}),
    (2930, 970, {3: 685, 12: 231, 32: 45, 48: 16, 128: 23}),
    (4101, 970, {3: 691, 12: 187, 16: 32, 32: 54, 48: 12, 128: 24}),
    (5084, 970, {3: 691, 12: 142, 16: 72, 20: 1, 24: 2, 32: 47, 48: 21, 128: 24}),
)
FAMILIES: tuple[tuple[DesignPoint, ...], ...] = (_EFFICIENT, _BALANCED, _FAST, _LEAN)


def column_degrees(family: int, columns: int, rows: int) -> NDArray[np.int64]:
    """The degree of each base column, ascending, interpolated between design points in integer arithmetic."""
    design_points = FAMILIES[family]
    share = min(max(10_000 * rows // columns, design_points[0][0]), design_points[-1][0])
    upper = next(at for at in range(1, len(design_points)) if design_points[at][0] >= share)
    (low, low_degree_two, low_fractions), (high, high_degree_two, high_fractions) = (
        design_points[upper - 1],
        design_points[upper],
    )

    def blend(at_low: int, at_high: int) -> int:
        return at_low * (high - share) + at_high * (share - low)

    degree_two = (
        min(blend(low_degree_two, high_degree_two) * rows // (1000 * (high - low)), rows - 1)
        if rows > 3
        else 0
    )
    degrees = sorted(low_fractions.keys() | high_fractions.keys())
    running = np.cumsum(
        [blend(low_fractions.get(d, 0), high_fractions.get(d, 0)) for d in degrees], dtype=np.int64
    )
    counts = np.diff(running * (columns - degree_two) // running[-1], prepend=0)
    others = np.minimum(np.repeat(degrees, counts), max(3, 7 * rows // 8))
    return np.concatenate([np.full(degree_two, 2), others]).astype(np.int64)
