"""One side's records, read in batches, and the checks that every form of them must pass."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from qrecon_common.base.errors import InputError
from qrecon_common.base.records import MAX_INDEX, MAX_ROWS, Indices, Records

BATCH_ROWS = 1 << 20
#: Opens the same content from its start, as often as it is called.
Opener = Callable[[], IO[bytes]]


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
    """None if only reading them all would tell."""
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


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Start each error with the file's name."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"it holds more than {MAX_ROWS:,} rows, the most for one block; split it")


class IndexOrder:
    """Checks that indices ascend, within a batch and from one to the next."""

    def __init__(self) -> None:
        self._last = -1

    def check(self, index: Indices, place: Callable[[int], str]) -> None:
        """`place` names the row at a position in `index`, which is not empty."""
        stalled = index[1:] <= index[:-1]
        if int(index[0]) <= self._last:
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
