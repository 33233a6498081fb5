"""The reader of one column of a CSV, TSV or space-separated table."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from statistics import median_low

import numpy as np
from numpy.typing import NDArray

from qrecon.formats.keys.formats import CHUNK_BYTES, Found, collect
from qrecon.formats.keys.spelling import (
    NOT_A_BIT,
    bit_value,
    bit_values,
    describe_token,
    is_comment,
    is_label,
    is_number,
    only_bit_column,
    safe_names,
)
from qrecon.formats.keys.text_stream import TextStream
from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError

# Semicolons come before commas, which may then be decimal marks.
DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
_SAMPLE_ROWS = 256
#: A row or a cell of so many bits could be a whole key.
_KEY_BITS = 256
_RUN = re.compile(f"[01]{{{_KEY_BITS},}}")


@dataclass(frozen=True, kw_only=True)
class _Table:
    delimiter: str
    names: list[str]
    shown: dict[int, str]
    """The names that a message may quote, by column."""
    width: int
    aligned: bool
    """Whether each name surely stands above its column. R, for one, gives its first column no header cell."""
    start: int
    """The offset of the first row of data."""
    has_run: bool = False
    """Whether a cell of that row is long enough to be a whole key."""


def split_cells(line: bytes, delimiter: str) -> list[str]:
    """The cells of one line, without the empty ones at its end."""
    text = line.decode(errors="replace").replace("\0", "\ufffd")
    return _trim(next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), []))


def find_delimiter(rows: list[bytes]) -> str | None:
    """What splits most of `rows` into several cells."""
    for delimiter in DELIMITERS:
        if rows and median_low(len(split_cells(row, delimiter)) for row in rows) > 1:
            return delimiter
    return None


def read_table(stream: TextStream, delimiter: str, column: str | None) -> Found:
    """`column` is a name in the header or a number, counted from 1."""
    table = _find_table(stream.head, delimiter, column)
    alone = _bit_column(stream.head, table) if column is None else None
    index = _choose_column(table, column) if alone is None else alone
    name = f" ({table.shown[index]!r})" if index in table.shown else ""
    form = f"column {index + 1}{name} of a {DELIMITERS[delimiter]}-separated table"
    form += "" if alone is None else ", the only one that holds bits"
    key = collect(_pieces(stream, table, index))
    if key.length == 1:
        raise InputError("the table has only one row; if the key runs along it, leave out --column")
    if key.length < _KEY_BITS <= table.width:
        raise InputError(
            f"the table has only {key.length} rows; if the key runs along one, save that row alone"
        )
    return Found(key=key, format="csv", form=form, headless=not table.names)


def _bit_column(head: bytes, table: _Table) -> int | None:
    lines = head[table.start :].split(b"\n", _SAMPLE_ROWS)[:-1]
    rows = [cells for line in lines if (cells := split_cells(line, table.delimiter))]
    if len(rows) <= table.width:
        return None
    columns = [[bit_value(cell.encode()) for cell in cells] for cells in zip_longest(*rows, fillvalue="")]
    counts = [(values.count(0), values.count(1), len(values)) for values in columns]
    # A header that is one cell short, as R writes it, stands above the last columns.
    return only_bit_column(
        [""] * (0 if table.aligned else table.width - len(table.names)) + table.names, counts
    )


def _trim(cells: list[str]) -> list[str]:
    cells = [cell.strip(" \t\x1a") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_table(head: bytes, delimiter: str, column: str | None) -> _Table:
    """The header is the line that holds `column`, or else the last line of words above the data."""
    by_name = column if column and not column.isdecimal() else None
    names: list[str] = []
    header, offset = b"", 0
    for line in head.split(b"\n"):
        cells = split_cells(line.lstrip(b"#%/ ") if is_comment(line) else line, delimiter)
        found = bool(by_name and matches(names, by_name))
        if is_comment(line):
            header, names = (header, names) if found else (line, cells)
        elif cells and not found and _is_header(line, cells, by_name):
            header, names = line, cells
        elif cells:
            width = len(cells)
            aligned = (
                len(names) == width if delimiter == " " else header.count(delimiter.encode()) >= width - 1
            )
            shown = safe_names(names, cells) if aligned else {}
            return _Table(
                delimiter=delimiter,
                names=names,
                shown=shown,
                width=width,
                aligned=aligned,
                start=offset,
                has_run=any(map(_RUN.fullmatch, cells)),
            )
        offset += len(line) + 1
    raise InputError("this text holds no rows of zeros and ones; see the choices of --format")


def _is_header(line: bytes, cells: list[str], wanted: str | None) -> bool:
    """Whether a line is a header or a title. A damaged row must not pass, or it would be dropped."""
    # pandas heads unnamed columns with 0, 1, ... and leaves the cell above its index empty.
    if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:
        return True
    words = is_label(line.lstrip(b'"\t;,| '))
    if wanted and matches(cells, wanted):
        return words
    tokens = [cell.encode() for cell in cells]
    return words and not any(is_number(each) or bit_value(each) != NOT_A_BIT for each in tokens)


def matches(names: list[str], column: str) -> list[int]:
    exact = [index for index, name in enumerate(names) if name == column]
    return exact or [index for index, name in enumerate(names) if name.casefold() == column.casefold()]


def _choose_column(table: _Table, column: str | None) -> int:
    if column is None:
        if table.has_run:
            raise InputError("its rows hold long runs of bits among other cells; save the key's run alone")
        problem = f"this is a table of {max(table.width, len(table.names))} columns"
    elif column.isdecimal():
        if 1 <= int(column) <= max(table.width, len(table.names)):
            return int(column) - 1
        problem = f"the table has no column {column}"
    elif len(named := matches(table.names, column)) == 1:
        if table.aligned:
            return named[0]
        problem = "the header and the rows differ in their number of cells"
    else:
        problem = f"the table has {'more than one' if named else 'no'} column named {column!r}"
    choices = f"a number from 1 to {table.width}"
    if names := [repr(name) for name in table.shown.values()]:
        choices = f"{', '.join(names[:12])} or {choices}"
    whole = " (if every value is key, give --format text or hex)" if column is None and not names else ""
    raise InputError(f"{problem}; say which holds the key with --column: {choices}{whole}")


def _pieces(stream: TextStream, table: _Table, index: int) -> Iterator[Bytes]:
    line = stream.head.count(b"\n", 0, table.start) + 1
    for text in whole_lines(stream, table.start):
        lines = np.count_nonzero(np.frombuffer(text, dtype=np.uint8) == ord("\n"))
        bits = _plain_rows(text, int(lines), table, index)
        yield _any_rows(text, line, table, index) if bits is None else bits
        line += int(lines)


def whole_lines(stream: TextStream, start: int) -> Iterator[bytes]:
    pending = b""
    for chunk in stream.chunks(start):
        lines, newline, pending = (pending + chunk).rpartition(b"\n")
        if len(pending) > 4 * CHUNK_BYTES:
            raise InputError("a line is too long for a row of a table; if it is a key, leave out --column")
        if newline:
            yield lines + newline
    if pending:
        yield pending + b"\n"


def _plain_rows(text: bytes, lines: int, table: _Table, index: int) -> Bytes | None:
    """The fast path. None if quotes hide a delimiter or a row is faulty: `_any_rows` handles those."""
    data = np.frombuffer(text, dtype=np.uint8)
    ends = np.flatnonzero((data == ord(table.delimiter)) | (data == ord("\n")))
    if b'"' in text and np.logical_xor.accumulate(data == ord('"'))[ends].any():
        return None
    width = table.width
    even = (
        ends.size == lines * width and index < width and (data[ends[width - 1 :: width]] == ord("\n")).all()
    )
    if even and not (table.delimiter == " " and (ends[0] == 0 or (np.diff(ends) == 1).any())):
        starts = ends[index - 1 :: width] + 1 if index else np.r_[0, ends[width - 1 : -1 : width] + 1]
        bits = bit_values(text, starts, ends[index::width])
        if bits.max() != NOT_A_BIT:
            return bits
    starts = np.r_[0, ends[:-1] + 1]
    cells = _column_cells(starts < ends, np.flatnonzero(data.take(ends) == ord("\n")), table, index)
    if cells is None:
        return None
    bits = bit_values(text, starts.take(cells), ends.take(cells))
    return None if bits.max(initial=0) == NOT_A_BIT else bits


def _column_cells(
    filled: NDArray[np.bool_], lasts: NDArray[np.intp], table: _Table, index: int
) -> NDArray[np.intp] | None:
    """Which cells are the column's, among empty rows and padding. `lasts` are the cells that end a line."""
    firsts, stops = np.r_[0, lasts[:-1] + 1], lasts + 1
    filled_before = np.zeros(filled.size + 1, dtype=np.int32)
    np.cumsum(filled, out=filled_before[1:])
    totals = filled_before.take(stops)
    counts = np.diff(totals, prepend=0)
    if table.delimiter == " ":
        complete = index < table.width and ((counts == table.width) | (counts == 0)).all()
        return np.flatnonzero(filled)[index :: table.width] if complete else None
    limits = np.minimum(firsts + max(table.width, len(table.names)), stops)
    used = counts > 0
    if (filled_before.take(limits) < totals).any() or (used & (firsts + index >= stops)).any():
        return None
    return firsts.compress(used) + index


def _any_rows(text: bytes, first_line: int, table: _Table, index: int) -> Bytes:
    source = io.StringIO(text.decode(errors="replace"))
    reader = csv.reader(source, delimiter=table.delimiter, skipinitialspace=True, strict=True)
    bits, known = bytearray(), {"0": 0, "1": 1}
    try:
        for cells in filter(None, map(_trim, reader)):
            cell = cells[index] if index < len(cells) else ""
            if cell not in known:
                known[cell] = bit_value(cell.encode())
            if len(cells) > max(table.width, len(table.names)):
                raise csv.Error(f"it has {len(cells)} cells, more than the rows above")
            if table.delimiter == " " and len(cells) < table.width:
                raise csv.Error("a cell is missing, and spaces do not show which")
            if known[cell] == NOT_A_BIT:
                found = describe_token(cell.encode())
                raise csv.Error(f"expected 0 or 1 in column {index + 1} but found {found}")
            bits.append(known[cell])
    except csv.Error as error:
        line = first_line + reader.line_num - 1
        raise InputError(f"line {line:,}: {error}; mend it, or check --column") from None
    return np.frombuffer(bits, dtype=np.uint8)
