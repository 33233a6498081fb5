"""Records in a CSV, TSV or space-separated table."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qrecon.formats.keys.spelling import TOKEN, is_comment
from qrecon.formats.keys.tables import DELIMITERS, find_delimiter, split_cells, whole_lines
from qrecon.formats.keys.text_stream import TextStream
from qrecon.formats.records.coding import Cells, from_cells
from qrecon.formats.records.columns import Layout, Wanted, choose_columns, heads_records, outcome_roles
from qrecon.formats.records.record_file import Opener, RecordFile
from qrecon.formats.records.spelling import Column, is_value
from qrecon_common.base.errors import InputError

_HEAD_LINES = 512
# No value is this long. It bounds the memory that a column takes.
_CELL_BYTES = 64


@dataclass(frozen=True, kw_only=True)
class Table:
    delimiter: str
    names: list[str]
    first_row: list[str]
    width: int
    """The number of cells in a row."""
    first_line: int
    """The number of lines above the data."""


def read_table(opener: Opener, wanted: Wanted, intensities: Sequence[float]) -> RecordFile:
    with opener() as file:
        table = find_table(TextStream(file).head, wanted)
    layout = choose_columns(table.names, table.width, wanted, table.first_row)
    form = f"a {DELIMITERS[table.delimiter]}-separated table"
    return from_cells(lambda: _cells(opener, table, layout), layout, form, None, intensities)


def find_table(head: bytes, wanted: Wanted) -> Table:
    """The header is the last line above the data that names basis and bit. It may be a comment."""
    lines = head.split(b"\n")[:_HEAD_LINES]
    rows = [line for line in lines if TOKEN.search(line) and not is_comment(line)]
    likely = find_delimiter(rows[-max(len(rows) // 2, 1) :]) or ","
    if not all(wanted.get(role, "").isdecimal() for role in outcome_roles([], wanted)):
        for delimiter in dict.fromkeys((likely, *DELIMITERS)):
            if table := _under_header(lines, delimiter, wanted):
                return table
    return _from_first_values(lines, likely)


def _split(line: bytes, delimiter: str) -> list[str]:
    return split_cells(line.lstrip(b"#%/ ") if is_comment(line) else line, delimiter)


def _under_header(lines: list[bytes], delimiter: str, wanted: Wanted) -> Table | None:
    names: list[str] = []
    in_comment = True
    for number, line in enumerate(lines):
        cells = _split(line, delimiter)
        if heads_records(cells, wanted) and (in_comment or not is_comment(line)):
            names, in_comment = cells, is_comment(line)
        elif names and not is_comment(line) and (cells or (line.strip() and len(names) > 1)):
            return Table(
                delimiter=delimiter, names=names, first_row=cells, width=len(names), first_line=number
            )
    if names:
        raise InputError("it holds a header and no rows")
    return None


def _from_first_values(lines: list[bytes], delimiter: str) -> Table:
    """For columns given by number. The data starts at the first line that holds a number or a state."""
    names: list[str] = []
    for number, line in enumerate(lines):
        cells = _split(line, delimiter)
        # pandas heads unnamed columns with 0, 1, ... and leaves the cell above its index empty.
        numbered = len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]
        if not is_comment(line) and not numbered and any(map(is_value, cells)):
            width = max(len(_split(row, delimiter)) for row in lines[number:] if not is_comment(row))
            names = names if len(names) == width else []
            return Table(delimiter=delimiter, names=names, first_row=cells, width=width, first_line=number)
        names = cells or names
    raise InputError("this text holds no table of records, with columns such as basis and bit")


def _cells(opener: Opener, table: Table, layout: Layout) -> Iterator[Cells]:
    with opener() as file:
        stream = TextStream(file)
        start = sum(len(line) + 1 for line in stream.head.split(b"\n")[: table.first_line])
        line, empty_line = table.first_line + 1, None
        for text in whole_lines(stream, start):
            count = text.count(b"\n")
            if empty_line is None and (columns := _plain_rows(text, count, table, layout)):
                yield Cells(columns=columns, lines=range(line, line + count))
            else:
                cells, empty_line = _any_rows(text, line, empty_line, table, layout)
                if cells.lines:
                    yield cells
            line += count


def _plain_rows(text: bytes, count: int, table: Table, layout: Layout) -> dict[str, Column] | None:
    """The fast path, for lines that are all complete rows. `_any_rows` handles the others."""
    if any(mark in text for mark in (b"#", b"%", b"\0", b"\x1a")) or (b"/" in text and b"//" in text):
        return None
    data = np.frombuffer(text + bytes(_CELL_BYTES), dtype=np.uint8)
    ends = np.flatnonzero((data == ord(table.delimiter)) | (data == ord("\n")))
    if ends.size != count * table.width or (data[ends[table.width - 1 :: table.width]] != ord("\n")).any():
        return None
    if b'"' in text and np.logical_xor.accumulate(data == ord('"'))[ends].any():
        return None
    starts = np.r_[0, ends[:-1] + 1]
    lengths = ends - starts
    if table.delimiter == " " and not lengths.all():
        return None
    # An empty row is one without a digit, a letter or a sign.
    marks = (data > ord('"')) & (data != ord(table.delimiter))
    if (
        not marks[starts[:: table.width]].all()
        and not np.logical_or.reduceat(marks, starts[:: table.width]).all()
    ):
        return None
    columns = {}
    for role, position in layout.positions.items():
        sizes = lengths[position :: table.width]
        if (longest := max(int(sizes.max()), 1)) > _CELL_BYTES:
            return None
        size = 8 if 2 < longest < 8 and role != "index" else longest
        windows = np.ndarray(len(text), dtype=f"S{size}", buffer=data, strides=(1,))
        columns[role] = column = windows[starts[position :: table.width]]
        places = column.view(np.uint8).reshape(count, size)
        for place in range(int(sizes.min()), size):
            places[:, place] *= sizes > place
    return columns


def _any_rows(
    text: bytes, first_line: int, empty_line: int | None, table: Table, layout: Layout
) -> tuple[Cells, int | None]:
    """Also returns the first line of empty cells, which only more of its kind may follow."""
    rows, lines = [], []
    for number, line in enumerate(text.split(b"\n")[:-1], first_line):
        if is_comment(line):
            continue
        cells = _row(line, number, table.delimiter)
        if not any(cells):
            if "index" not in layout.positions and (len(cells) > 1 or table.width == 1):
                empty_line = empty_line or number
            continue
        if empty_line:
            raise InputError(
                f"line {empty_line:,} is empty, and may or may not be a round; remove it, "
                "or write 'none' in it for no click"
            )
        if len(cells) < table.width or any(cells[table.width :]):
            raise InputError(
                f"line {number:,} does not have the table's {table.width} cells, but {len(cells)}; "
                "mend it, or wait until the file is complete"
            )
        rows.append(cells)
        lines.append(number)
    columns = {
        role: np.array(
            [row[position].encode() if len(row[position]) <= _CELL_BYTES else b"?" for row in rows]
        )
        for role, position in layout.positions.items()
    }
    return Cells(columns=columns, lines=lines), empty_line


def _row(line: bytes, number: int, delimiter: str) -> list[str]:
    text = line.decode(errors="replace").replace("\0", "\ufffd").strip(" \x1a")
    if '"' not in text:
        cells = text.split(None if delimiter == " " else delimiter)
    else:
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise InputError(f"line {number:,}: {error}; mend its quotes") from None
    return [cell.strip() for cell in cells]
