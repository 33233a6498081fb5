"""One side's records, read in batches, and the checks that every form of them must pass."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from qrecon.formats.tables.content import naming
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import MAX_INDEX, MAX_ROWS, Indices, Records

BATCH_ROWS = 1 << 20


@dataclass(frozen=True, kw_only=True)
class RecordFile:
    name: str = ""
    description: str
    warnings: tuple[str, ...] = ()
    """Sentences for the user that start with the file's name."""
    indexed: bool
    has_intensity: bool
    marks_clicks: bool = False
    """It has a column of clicks."""
    rows: int | None
    """None if only reading them all would tell. Rows that share an index each count."""
    _read: Callable[[], Iterator[Records]] = field(repr=False)

    def batches(self) -> Iterator[Records]:
        """The rows from the first, at most 2^20 at a time. A faulty row raises InputError when reached."""
        rows = 0
        with naming(self.name):
            for batch in self._read():
                rows += batch.codes.size
                check_rows(rows)
                yield batch
            if not rows:
                raise InputError("it holds no rows")


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"it holds more than {MAX_ROWS:,} rows, the most for one block; split it")


class IndexOrder:
    """Checks that indices ascend, within a batch and from one to the next."""

    def __init__(self, *, repeats: bool = False) -> None:
        """`repeats` allows a row to have the index of the row before."""
        self._last, self._repeats = -1, repeats

    def check(self, index: Indices, place: Callable[[int], str]) -> None:
        """`place` names the row at a position in `index`, which is not empty."""
        stalled = index[1:] < index[:-1] if self._repeats else index[1:] <= index[:-1]
        if int(index[0]) + self._repeats <= self._last:
            position, before = 0, self._last
        elif stalled.any():
            position = int(stalled.argmax()) + 1
            before = int(index[position - 1])
        elif index[-1] > MAX_INDEX:
            position = int(np.argmax(index > MAX_INDEX))
            raise InputError(f"{place(position)}: the index is past 2^56 - 1; count from the block's start")
        else:
            self._last = int(index[-1])
            return
        # The values stay out of the message: a wrong --columns may have made the bits the index.
        if index[position] == before:
            raise InputError(
                f"{place(position)}: the index repeats that of the row before; "
                "give each round one row, and mark it as a double click if two detectors fired"
            )
        raise InputError(
            f"{place(position)}: the index is lower than that of the row before; "
            "sort the rows by index, or unwrap a counter that overflowed"
        )
