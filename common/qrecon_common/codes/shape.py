"""The three numbers that name a rate-adaptive set, and the limits on them."""

from dataclasses import dataclass

#: Bits in a circulant: each base-graph row is 32 checks, and each base column 32 key bits.
LIFTING_SIZE = 32
MIN_COLUMNS = 8
MAX_COLUMNS = 3 << 14
MIN_BASE_ROWS = 3
MAX_REPAIRS = 3
FAMILY_COUNT = 4
#: The family of the `lean` profile. A peer without the feature "lean" knows only the lower-numbered ones.
LEAN_FAMILY = 3


@dataclass(frozen=True, kw_only=True)
class Shape:
    family: int
    columns: int
    base_rows: int

    @property
    def valid(self) -> bool:
        return (
            0 <= self.family < FAMILY_COUNT
            and MIN_COLUMNS <= self.columns <= MAX_COLUMNS
            and fewest_base_rows(self.columns) <= self.base_rows <= most_base_rows(self.columns)
        )

    @property
    def repair_rows(self) -> int:
        """Base-graph rows in each repair matrix."""
        return min(max(self.base_rows // 16, 1), 16)


def fewest_base_rows(columns: int) -> int:
    return max(MIN_BASE_ROWS, columns // 256)


def most_base_rows(columns: int) -> int:
    return 3 * columns // 4


def columns_for(bits: int) -> int:
    """Base columns of a frame, rounded up to five significant bits so that similar lengths share sets."""
    columns = max(-(-bits // LIFTING_SIZE), MIN_COLUMNS)
    step = 1 << max(columns.bit_length() - 5, 0)
    return -(-columns // step) * step
