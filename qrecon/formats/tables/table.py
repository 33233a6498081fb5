"""A table of any form: how a caller asks for one, finds its columns and reads them."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

#: One column's cells in consecutive rows. Text gives bytes, and arrays keep the type they were saved in.
Cells = NDArray[Any]
_MOST_LISTED = 12


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the caller looks for. Text does not mark its header, so the caller helps to find it."""

    #: The columns wanted. Empty if any may be needed, as when they are given by number.
    names: Sequence[str]
    #: Whether a line with these cells names the columns wanted. None if they have no names.
    is_header: Callable[[list[str]], bool] | None
    #: Whether a line, given with its cells, is data. It is asked only if no line `is_header`.
    is_data: Callable[[bytes, list[str]], bool]
    #: The values that --values names. With any, rows may consist of words that `is_data` does not know.
    mapped: Collection[float | str] = ()


@dataclass(frozen=True, kw_only=True, repr=False)
class Batch:
    """One or more consecutive rows of the columns that were asked for."""

    columns: list[Cells]
    #: Each row's line in the file, if it is text.
    lines: Sequence[int] | Cells | None = None


class ReadBatches(Protocol):
    def __call__(
        self, positions: Sequence[int], *, skip_empty: bool = False, ragged: bool = False
    ) -> Iterator[Batch]:
        """Read the columns at `positions`, counted from 0, from the first row on.

        In text, a row of empty cells between others is refused unless `skip_empty`, and a row that stops
        early is refused unless `ragged`.
        """


@dataclass(frozen=True, kw_only=True, repr=False)
class Table:
    #: What it is, for a person: "a comma-separated table".
    form: str
    #: One for each column, and "" for a column with no name.
    names: list[str]
    #: The names that a message may quote, by position. The others could be key taken for a header.
    shown: dict[int, str]
    batches: ReadBatches
    #: Arrays only: each column's full name, such as run/data/2, and its number of rows.
    paths: Sequence[str] = ()
    lengths: Sequence[int] = ()
    #: Text only: the cells of the first row of data, and of the lines above it that are not comments.
    first_row: Sequence[str] = ()
    above: Sequence[Sequence[str]] = ()
    #: False if the header has another number of cells than the rows, so that names cannot be trusted.
    aligned: bool = True

    def find(self, column: str) -> list[int]:
        """The positions that a number from 1, a name or a path may mean. A matrix means all its columns."""
        if column.isdecimal():
            return [int(column) - 1] if len(column) < 10 and 1 <= int(column) <= len(self.names) else []
        if not self.aligned:
            return []
        matrices = [path.rpartition("/")[0] for path in self.paths]
        spellings = (self.names, self.paths, matrices, [path.rpartition("/")[2] for path in matrices])
        return next((found for names in spellings if (found := matches(names, column))), [])

    def why_not(self, column: str) -> str:
        """Why `find` does not give exactly one position."""
        if column.isdecimal():
            return f"it has no column {column}"
        if not self.aligned and matches(self.names, column):
            return "the header and the rows differ in their number of cells"
        return f"it has {'more than one' if self.find(column) else 'no'} column {column!r}"

    def choices(self) -> str:
        """What the user may give as a column."""
        listed = ", ".join(repr(name) for name in list(self.shown.values())[:_MOST_LISTED])
        return f"{listed}{' or ' * bool(listed)}a number from 1 to {len(self.names)}"

    def label(self, position: int) -> str:
        """How a message names a column."""
        return repr(self.shown[position]) if position in self.shown else str(position + 1)


def matches(names: Sequence[str], column: str) -> list[int]:
    """The positions of the name `column`. Case counts only if some name matches exactly."""
    exact = [at for at, name in enumerate(names) if name and name == column]
    return exact or [at for at, name in enumerate(names) if name and name.casefold() == column.casefold()]


def is_asked(path: str, names: Sequence[str]) -> bool:
    """Whether one of `names` may mean the variable at `path`, or a column of it."""
    asked = {part.casefold() for name in names for part in (name, name.rpartition("/")[0]) if part}
    return bool(asked & {path.casefold(), path.rpartition("/")[2].casefold()})
