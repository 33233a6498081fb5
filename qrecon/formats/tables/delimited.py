"""Tables in text, with cells between tabs, semicolons, commas, bars or spaces.

The csv module parses the rows. Chunks whose rows are all alike are sliced with NumPy instead, which is
faster than the csv module and than numpy.loadtxt, and which must give the same cells or decline.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import median_low

import numpy as np

from qrecon.formats.tables.cells import as_cells, gather, value_of
from qrecon.formats.tables.labels import TOKEN, is_comment, safe_names
from qrecon.formats.tables.table import Batch, Request, Table
from qrecon.formats.tables.text import TextStream
from qrecon_common.base.errors import InputError

# In the order of preference. Semicolons come before commas, which may then be decimal marks.
DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
_SAMPLE_ROWS = 256
_PADDING = " \t\x1a"
_NEWLINE, _QUOTE, _SPACE = b'\n" '


def split_cells(line: bytes, delimiter: str) -> list[str]:
    """The cells of one line, without the empty ones at its end or a comment's mark at its start."""
    text = (line.lstrip(b"#%/ ") if is_comment(line) else line).decode(errors="replace")
    row = next(csv.reader([text.replace("\0", "\ufffd")], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip(_PADDING) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_delimiter(rows: list[bytes]) -> str | None:
    """What splits most of `rows` into several cells."""
    for delimiter in DELIMITERS:
        if rows and median_low(len(split_cells(row, delimiter)) for row in rows) > 1:
            return delimiter
    return None


def text_table(stream: TextStream, request: Request, delimiter: str | None = None) -> Table:
    """Find the header and the first row in the stream's head, and the delimiter unless it is given."""
    lines = stream.head.split(b"\n")
    rows_in_head = (line for line in lines if TOKEN.search(line) and not is_comment(line))
    filled = list(islice(rows_in_head, _SAMPLE_ROWS))
    later = filled[len(filled) // 2 :]
    delimiters = (
        [delimiter] if delimiter else list(dict.fromkeys((find_delimiter(later) or ",", *DELIMITERS)))
    )
    for delimiter in delimiters if request.is_header else ():
        if named := _below_header(lines, delimiter, request):
            header, first = named
            break
    else:
        named, delimiter = None, delimiters[0]
        header, first = _below_titles(lines, delimiter, request, later)

    names, row = split_cells(header, delimiter), split_cells(lines[first], delimiter)
    # The first row may end in empty cells that later rows fill.
    room = len(row) if delimiter == " " else lines[first].count(delimiter.encode()) + 1
    width = max(len(row), min(room, max((len(split_cells(line, delimiter)) for line in later), default=0)))
    header_cells = header.count(delimiter.encode()) + 1
    aligned = len(names) == width if delimiter == " " else header_cells >= len(row)
    required = len(names) if named and aligned else width
    if aligned:
        names += [""] * (min(width, header_cells) - len(names))
    else:
        # A header that is one cell short, as R writes it, stands above the last columns.
        names = ([""] * width + names)[-width:]
    rows = _Rows(
        stream=stream,
        start=sum(len(line) + 1 for line in lines[:first]),
        delimiter=delimiter,
        least=required,
        most=max(len(names), len(split_cells(header, delimiter))),
    )
    above = [line for line in lines[:first] if line != header and not is_comment(line)]
    return Table(
        form=f"a {DELIMITERS[delimiter]}-separated table",
        names=names,
        shown=safe_names(names, row) if aligned else {},
        batches=rows.batches,
        first_row=row,
        above=[split_cells(line, delimiter) for line in above],
        aligned=aligned,
    )


def _below_header(lines: list[bytes], delimiter: str, request: Request) -> tuple[bytes, int] | None:
    """The header that names the columns wanted, and the index of the first row. It may be a comment."""
    header = b""
    for number, line in enumerate(lines):
        cells = split_cells(line, delimiter)
        may_replace = not header or is_comment(header) or not is_comment(line)
        if request.is_header and request.is_header(cells) and may_replace:
            header = line
        elif (
            header
            and not is_comment(line)
            and (cells or (line.strip() and len(split_cells(header, delimiter)) > 1))
        ):
            return header, number
    if header:
        raise InputError("it holds a header and no rows")
    return None


def _below_titles(
    lines: list[bytes], delimiter: str, request: Request, later: list[bytes]
) -> tuple[bytes, int]:
    """The last line above the data, which may or may not be a header, and the index of the first row."""
    # Among unknown words, those that recur further down are values and not names.
    seen = Counter(cell for line in later if request.mapped for cell in split_cells(line, delimiter) if cell)
    header = b""
    for number, line in enumerate(lines):
        if not (cells := split_cells(line, delimiter)):
            continue
        # pandas heads unnamed columns with 0, 1, ... and leaves the cell above its index empty.
        numbered = len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]
        is_data = request.is_data(line, cells) or any(
            seen[cell] or value_of(cell) in request.mapped for cell in cells if cell
        )
        if is_data and not numbered and not is_comment(line):
            return header, number
        header = line
    raise InputError("this text holds no rows of values; see the choices of --format")


@dataclass(frozen=True, kw_only=True)
class _Rows:
    stream: TextStream
    #: The offset of the first row.
    start: int
    delimiter: str
    #: A complete row has at least `least` cells, and any past `most` are empty.
    least: int
    most: int

    def batches(
        self, positions: Sequence[int], *, skip_empty: bool = False, ragged: bool = False
    ) -> Iterator[Batch]:
        line = self.stream.head.count(b"\n", 0, self.start) + 1
        # The lines of empty rows that were not to be skipped. Only the end of the file may follow them.
        empty: list[int] = []
        for text in self.stream.whole_lines(self.start):
            text = text.replace(b"\t", b" ") if self.delimiter == " " else text
            count = int(np.count_nonzero(np.frombuffer(text, dtype=np.uint8) == _NEWLINE))
            batch = None if empty else self.slice(text, line, count, positions)
            if batch := batch or self.parse(text, line, positions, None if skip_empty else empty, ragged):
                yield batch
            line += count

    def slice(self, text: bytes, line: int, count: int, positions: Sequence[int]) -> Batch | None:
        """The fast path for `count` lines. None if they hold comments, empty or uneven rows or odd quotes."""
        text = b"\n" + text
        if any(mark[:1] in text and re.search(rb"\n\s*" + mark, text) for mark in (b"#", b"%", b"//")):
            return None
        data = np.frombuffer(text, dtype=np.uint8)
        separators: np.ndarray = np.flatnonzero((data == ord(self.delimiter)) | (data == _NEWLINE))
        # Each cell lies between the offsets `before` and `after`, without either.
        before, after = separators[:-1], separators[1:]
        width = after.size // count
        lines: Sequence[int] | np.ndarray = range(line, line + count)
        even = after.size == count * width and (data[after[width - 1 :: width]] == _NEWLINE).all()
        if not even or (self.delimiter == " " and (after - before == 1).any()):
            # Leave out the empty cells that blank lines and runs of spaces make.
            breaks, keep = data.take(separators) == _NEWLINE, after - before > 1
            if self.delimiter != " ":
                keep |= ~(breaks[:-1] & breaks[1:])
            per_line = np.diff(np.cumsum(keep, dtype=np.int32).compress(breaks[1:]), prepend=0)
            width, lines = int(per_line.max()), line + np.flatnonzero(per_line)
            if self.most == 1 or not width or per_line.sum() != width * len(lines):
                return None
            before, after = before.compress(keep), after.compress(keep)
        if b'"' in text:
            quoted = (
                (data[1:].take(before) == _QUOTE) & (data.take(after - 1) == _QUOTE) & (after - before > 2)
            )
            if 2 * np.count_nonzero(quoted) != np.count_nonzero(data == _QUOTE):
                return None
            before, after = before + quoted, after - quoted
        before, after = before.reshape(-1, width), after.reshape(-1, width)
        surplus = after[:, self.most :] - before[:, self.most :] > 1
        if width < max(self.least, max(positions) + 1) or surplus.any():
            return None
        columns = [gather(text, before[:, at] + 1, after[:, at]) for at in positions]
        # A row may be an empty one if each of these cells is empty or ends in white space.
        blank = np.ones(len(lines), dtype=np.bool_)
        for at in positions:
            last = after[:, at] - 1
            blank &= (last == before[:, at]) | (data.take(last) <= _SPACE)
            if not blank.any():
                return Batch(columns=columns, lines=lines)
        return None

    def parse(
        self, text: bytes, line: int, positions: Sequence[int], empty: list[int] | None, ragged: bool
    ) -> Batch | None:
        """Any lines, the first of which is number `line`. Notes the first empty row in `empty`, if given."""
        source = [
            (number, each.decode(errors="replace").replace("\0", "\ufffd").strip(" \x1a") + "\n")
            for number, each in enumerate(text.split(b"\n")[:-1], line)
            if not is_comment(each)
        ]
        reader = csv.reader(
            (each for _, each in source), delimiter=self.delimiter, skipinitialspace=True, strict=True
        )
        # Spaces do not show which cell is missing, so such rows are never ragged.
        least = 0 if ragged and self.delimiter != " " else self.least
        rows, lines = [], []
        try:
            for row in reader:
                cells, number = [cell.strip(_PADDING) for cell in row], source[reader.line_num - 1][0]
                if not any(cells):
                    if empty == [] and (len(cells) > 1 or self.most == 1):
                        empty.append(number)
                    continue
                if empty:
                    raise InputError(
                        f"line {empty[0]:,} is empty, and may or may not be a round; remove it, "
                        "or write 'none' in it for no click"
                    )
                if len(cells) < least or any(cells[self.most :]):
                    raise InputError(
                        f"line {number:,} does not have the table's {self.most} cells, but {len(cells)}; "
                        "mend it, or wait until the file is complete"
                    )
                rows.append(cells + [""] * (self.most - len(cells)))
                lines.append(number)
        except csv.Error as error:
            raise InputError(f"line {source[reader.line_num - 1][0]:,}: {error}; mend its quotes") from None
        columns = [as_cells([row[at].encode() for row in rows]) for at in positions]
        return Batch(columns=columns, lines=lines) if rows else None
