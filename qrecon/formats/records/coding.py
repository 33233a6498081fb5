"""From columns of cells, whichever form they came in, to one byte for each round."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from qrecon.formats.records.columns import Layout
from qrecon.formats.records.intensity import IntensityReading, choose_reading
from qrecon.formats.records.record_file import IndexOrder, RecordFile, check_rows
from qrecon.formats.records.spelling import (
    CODES,
    EXPECTED,
    NO_INDEX,
    UNKNOWN,
    Column,
    Value,
    distinct,
    indices,
)
from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import BIT, DOUBLE_CLICK, NO_CLICK, Records


@dataclass(frozen=True, kw_only=True, repr=False)
class Cells:
    """One or more consecutive rows: a column for each role, and each row's line if they came from text."""

    columns: dict[str, Column]
    lines: Sequence[int] | None = None


def from_cells(
    read: Callable[[], Iterator[Cells]],
    layout: Layout,
    form: str,
    rows: int | None,
    intensities: Sequence[float],
) -> RecordFile:
    check_rows(rows or 0)
    reading = None
    found = {
        role: role if label.lower() == repr(role) else f"{role} in column {label}"
        for role, label in layout.labels.items()
    }
    if "intensity" in layout.positions:
        reading = choose_reading((cells.columns["intensity"] for cells in read()), intensities)
        found["intensity"] += f" (as {reading.form})"
    count = "" if rows is None else f"{rows:,} "
    return RecordFile(
        description=f"{count}records: {form} with {', '.join(found.values())}",
        warnings=(*layout.warnings, *(reading.warnings if reading else ())),
        indexed="index" in layout.positions,
        has_intensity=reading is not None,
        marks_clicks="click" in layout.positions,
        rows=rows,
        _read=lambda: _Coder(layout, reading).encode(read()),
    )


class _Coder:
    """One pass over a file."""

    def __init__(self, layout: Layout, reading: IntensityReading | None) -> None:
        self._labels, self._reading = layout.labels, reading
        self._rows = 0
        self._bit_values: set[Value] = set()

    def encode(self, batches: Iterator[Cells]) -> Iterator[Records]:
        order = IndexOrder()
        for cells in batches:
            codes, index = self._codes(cells), None
            if "index" in cells.columns:
                index = indices(cells.columns["index"])
                self._refuse(cells, "index", index == NO_INDEX, "a whole number from 0, with all its digits")
                order.check(index, partial(self._place, cells, "index"))
            self._rows += codes.size
            yield Records(codes=codes, index=index)
        if -1 in self._bit_values and 0 not in self._bit_values:
            raise InputError(
                f"column {self._labels['bit']} holds -1 and never 0, so -1 may be an outcome and not a "
                "missing click; write outcomes as 0 and 1, and no click as 'none'"
            )

    def _codes(self, cells: Cells) -> Bytes:
        outcome = "state" if "state" in cells.columns else "bit"
        codes = self._look_up(cells, outcome)
        if "click" in cells.columns:
            clicks = self._look_up(cells, "click")
            self._refuse(cells, "click", clicks == UNKNOWN, EXPECTED["click"])
            codes = np.where(clicks == NO_CLICK, clicks, codes)
            if outcome == "bit":
                codes = np.where(clicks == DOUBLE_CLICK, clicks, codes)
            unexplained = (codes == NO_CLICK) & (clicks != NO_CLICK)
            self._refuse(cells, outcome, unexplained, f"a {outcome}, since the row is marked as a click")
            codes = np.where(
                (clicks == DOUBLE_CLICK) & (codes != UNKNOWN), codes & ~np.uint8(BIT) | clicks, codes
            )
        self._refuse(cells, outcome, codes == UNKNOWN, EXPECTED[outcome])
        clicked = codes != NO_CLICK
        for role in ("basis", "intensity"):
            if role in cells.columns:
                part = self._look_up(cells, role)
                known = part != UNKNOWN
                expected = self._reading.expected if self._reading and role == "intensity" else EXPECTED[role]
                self._refuse(cells, role, clicked & ~known, expected)
                codes |= part * known
        return codes

    def _look_up(self, cells: Cells, role: str) -> Bytes:
        values, which = distinct(cells.columns[role])
        if role == "bit":
            self._bit_values |= {-1, 0} & set(values)
        if self._reading and role == "intensity":
            codes = [self._reading.code(value) for value in values]
        else:
            codes = [CODES[role].get(value, UNKNOWN) for value in values]
        return np.array(codes, dtype=np.uint8).take(which)

    def _refuse(self, cells: Cells, role: str, wrong: Column, expected: str) -> None:
        if wrong.any():
            raise InputError(f"{self._place(cells, role, int(wrong.argmax()))}: expected {expected}")

    def _place(self, cells: Cells, role: str, position: int) -> str:
        line = "" if cells.lines is None else f" (line {cells.lines[position]:,})"
        return f"row {self._rows + position + 1:,}{line}, column {self._labels[role]}"
