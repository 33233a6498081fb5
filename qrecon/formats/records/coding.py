"""From columns of cells, whichever form they came in, to one byte for each round."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce

import numpy as np

from qrecon.formats.records.columns import Layout, Wanted, choose_columns
from qrecon.formats.records.intensity import IntensityReading, choose_reading
from qrecon.formats.records.record_file import IndexOrder, RecordFile, check_rows
from qrecon.formats.records.rounds import merge_rounds
from qrecon.formats.records.spelling import CIRCULAR, CODES, DIAGONAL, EXPECTED
from qrecon.formats.tables.cells import NOT_WHOLE, Value, distinct, spread, value_of, whole_numbers
from qrecon.formats.tables.table import Batch, Cells, Table
from qrecon.formats.tables.values import UNKNOWN, Codebook, ValueMaps
from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import BASIS, BIT, CROSS_CLICK, DOUBLE_CLICK, NO_CLICK, Records

_PAIRS = {"bit": (0, BIT), "basis": (0, BASIS)}
#: Some labs call the two bases "plus" and "cross".
_AMBIGUOUS = {"basis": ("cross",)}


def from_table(
    table: Table, wanted: Wanted, values: ValueMaps, intensities: Sequence[float], *, promptly: bool = False
) -> RecordFile:
    """`promptly` is for rows that are still arriving: no batch then waits for the next."""
    layout = choose_columns(table, wanted)
    roles, positions = list(layout.positions), list(layout.positions.values())

    def read() -> Iterator[Batch]:
        # Without an index, skipping an empty row would shift every later round.
        return spread(table.batches(positions, skip_empty="index" in roles))

    rows = None
    if table.lengths:
        check_rows(rows := table.lengths[positions[0]])
        first = next(read(), None)
        if first and first.columns[0].size != next(table.batches(positions)).columns[0].size:
            rows = None  # Each cell is a string of rounds.
    reading = None
    found = {
        role: role if label.lower() == repr(role) else f"{role} in column {label}"
        for role, label in layout.labels.items()
    }
    if "intensity" in roles:
        columns = (batch.columns[roles.index("intensity")] for batch in read())
        reading = choose_reading(columns, intensities, values.get("intensity", {}))
        found["intensity"] += f" (as {reading.form})"
    unused = [
        f"--values has no effect on the {role}, since no such column is read"
        for role in values
        if role not in roles
    ]
    count = "" if rows is None else f"{rows:,} "
    return RecordFile(
        description=f"{count}records: {table.form} with {', '.join(found.values())}",
        warnings=(*layout.warnings, *unused, *(reading.warnings if reading else ())),
        indexed="index" in layout.positions,
        has_intensity=reading is not None,
        marks_clicks="click" in layout.positions,
        rows=rows,
        _read=lambda: merge_rounds(_Coder(layout, reading, values).encode(read()), promptly=promptly),
    )


class _Coder:
    """One pass over a table, which gives each row its code and checks the order of the indices."""

    def __init__(self, layout: Layout, reading: IntensityReading | None, values: ValueMaps) -> None:
        self._labels, self._reading, self._values = layout.labels, reading, values
        self._codebooks = {
            role: Codebook(role, usual, values.get(role, {}), _PAIRS.get(role, ()), _AMBIGUOUS.get(role, ()))
            for role, usual in CODES.items()
        }
        self._rows = 0
        #: The usual spellings met so far, apart from those that the user's map covers.
        self._seen: dict[str, set[Value]] = {role: set() for role in ("bit", "basis", "state")}

    def encode(self, batches: Iterator[Batch]) -> Iterator[Records]:
        order = IndexOrder(repeats=True)
        for batch in batches:
            codes, index = self._codes(batch), None
            if "index" in self._labels:
                index = whole_numbers(self._column(batch, "index"))
                self._refuse(batch, "index", index == NOT_WHOLE, "a whole number from 0, with all its digits")
                order.check(index, partial(self._place, batch, "index"))
            bases = self._seen["basis"] | self._seen["state"]
            if bases & CIRCULAR and bases & DIAGONAL:
                raise InputError(
                    "it holds both the diagonal and the circular basis, and qrecon takes two bases; "
                    "if they are those two, say which is which with --values, as in basis:DA=0,basis:RL=1"
                )
            self._rows += codes.size
            yield Records(codes=codes, index=index)
        if -1 in self._seen["bit"] and 0 not in self._seen["bit"]:
            raise InputError(
                f"column {self._labels['bit']} holds -1 and never 0, so -1 may be an outcome and not a "
                "missing click; say which with --values bit:-1=0 or --values bit:-1=none"
            )

    def _codes(self, batch: Batch) -> Bytes:
        outcome = "state" if "state" in self._labels else "bit"
        parts = {role: self._look_up(batch, role) for role in self._labels if role != "index"}
        crossed = self._take_crosses(batch, parts)
        codes = parts[outcome]
        if (clicks := parts.get("click")) is not None:
            self._refuse(batch, "click", clicks == UNKNOWN, EXPECTED["click"])
            codes = np.where(clicks == NO_CLICK, clicks, codes)
            if outcome == "bit":
                codes = np.where(clicks == DOUBLE_CLICK, clicks, codes)
            unexplained = (codes == NO_CLICK) & (clicks != NO_CLICK)
            self._refuse(batch, outcome, unexplained, f"a {outcome}, since the row is marked as a click")
            codes = np.where(
                (clicks == DOUBLE_CLICK) & (codes != UNKNOWN), codes & ~np.uint8(BIT) | clicks, codes
            )
        self._refuse(batch, outcome, codes == UNKNOWN, EXPECTED[outcome])
        clicked = codes != NO_CLICK
        for role in ("basis", "intensity"):
            if (part := parts.get(role)) is not None:
                known = part != UNKNOWN
                expected = self._reading.expected if self._reading and role == "intensity" else EXPECTED[role]
                self._refuse(batch, role, clicked & ~known, expected)
                codes |= part * known
        codes[crossed] = CROSS_CLICK
        return codes

    def _take_crosses(self, batch: Batch, parts: dict[str, Bytes]) -> Cells:
        """The rows that any column marks as a cross click. It clears their other cells, which may be
        blank."""
        crossed = np.flatnonzero(reduce(np.bitwise_or, parts.values()) & CROSS_CLICK != 0)
        if "click" in parts and (denied := crossed[parts["click"][crossed] == NO_CLICK]).size:
            raise InputError(
                f"{self._place(batch, 'click', int(denied[0]))}: the row is marked both as a cross click "
                "and as no click; write 3 or 'cross' in this column"
            )
        for part in parts.values():
            part[crossed] = 0
        return crossed

    def _column(self, batch: Batch, role: str) -> Cells:
        return batch.columns[list(self._labels).index(role)]

    def _look_up(self, batch: Batch, role: str) -> Bytes:
        spellings, which = distinct(self._column(batch, role))
        values, given = list(map(value_of, spellings)), self._values.get(role, {})
        if role in self._seen:
            self._seen[role] |= (CODES[role].keys() & values) - given.keys()
        if self._reading and role == "intensity":
            codes = [self._reading.code(given.get(value, value)) for value in values]
        else:
            codes = [self._codebooks[role].code(value) for value in values]
        return np.array(codes, dtype=np.uint8).take(which)

    def _refuse(self, batch: Batch, role: str, wrong: Cells, expected: str) -> None:
        if wrong.any():
            advice = "" if role == "index" else f". Other spellings need --values {role}:VALUE=MEANING"
            raise InputError(f"{self._place(batch, role, int(wrong.argmax()))}: expected {expected}{advice}")

    def _place(self, batch: Batch, role: str, position: int) -> str:
        line = "" if batch.lines is None else f" (line {batch.lines[position]:,})"
        return f"row {self._rows + position + 1:,}{line}, column {self._labels[role]}"
