"""MacKay's alist format: the shape, the degrees, then each column's rows and each row's columns, from 1."""

import numpy as np

from qrecon.formats.matrices.source import Line, Lines, check_size
from qrecon_common.codes.sparse import SparseMatrix


def parse(lines: Lines) -> SparseMatrix:
    header = lines.take("the alist header, 'columns rows'", 2)
    columns, rows = header.values
    check_size(f"line {header.number}", rows, columns)
    largest = lines.take("the largest column degree and the largest row degree", 2)
    column_degrees = _degrees(lines, "column", columns, largest.values[0], largest)
    row_degrees = _degrees(lines, "row", rows, largest.values[1], largest)
    check_size(f"line {header.number}", rows, columns, sum(column_degrees))
    by_column = _lists(lines, "column", column_degrees, "row", rows)
    by_row = _lists(lines, "row", row_degrees, "column", columns)
    lines.finish()

    down, across = _entries(by_column, column_degrees), _entries(by_row, row_degrees)
    places = down[1] * columns + down[0], across[0] * columns + across[1]
    if (disputed := np.setxor1d(*places, assume_unique=True)).size:
        row, column = divmod(int(disputed[0]), columns)
        sides = [(f"row {row + 1}", by_row[row]), (f"column {column + 1}", by_column[column])]
        (claimant, line), (other, denial) = sides if column + 1 in by_row[row].values else sides[::-1]
        where = f" on line {denial.number}" if denial.number else ""
        raise line.error(f"{claimant} lists {other}, but the list of {other}{where} does not have {claimant}")
    return SparseMatrix.from_entries(across[0], across[1], shape=(rows, columns))


def render(matrix: SparseMatrix) -> bytes:
    """The matrix as an alist file. Short lists are padded with zeros, which every reader accepts."""
    sides = (matrix.transposed(), matrix)
    degrees = [side.row_degrees() for side in sides]
    table = [[matrix.columns, matrix.rows], [int(part.max()) for part in degrees]]
    table += [part.tolist() for part in degrees]
    for side, width in zip(sides, table[1], strict=True):
        for entries in np.split(side.indices + 1, side.starts[1:-1]):
            table.append(entries.tolist() + [0] * (width - entries.size))
    return "".join(" ".join(map(str, line)) + "\n" for line in table).encode()


def _degrees(lines: Lines, kind: str, count: int, largest: int, declared: Line) -> list[int]:
    """Read the list of row or column degrees, which may be wrapped over several lines."""
    parts = [lines.take(f"the {kind} degrees")]
    found = len(parts[0].values)
    while found < count and lines.peek():
        parts.append(lines.take(f"the {kind} degrees"))
        found += len(parts[-1].values)
    if found != count:
        raise parts[0].error(f"the header promises {count} {kind} degrees, but found {len(parts[0].values)}")
    for line in parts:
        if wrong := [degree for degree in line.values if not 0 <= degree <= largest]:
            raise line.error(
                f"a {kind} degree of {wrong[0]} is outside 0 to {largest}, the range that line "
                f"{declared.number} allows"
            )
    return [degree for line in parts for degree in line.values]


def _lists(lines: Lines, kind: str, degrees: list[int], other: str, bound: int) -> list[Line]:
    """Each node's line without its padding. A node of degree 0 has a line of zeros, or none."""
    result = []
    for index, degree in enumerate(degrees, start=1):
        if degree == 0 and ((ahead := lines.peek()) is None or any(ahead.values)):
            result.append(Line(number=0, values=[]))
            continue
        line = lines.take(f"the list of {kind} {index}")
        values = [value for value in line.values if value]
        if outside := [value for value in values if not 1 <= value <= bound]:
            raise line.error(f"{kind} {index} lists {other} {outside[0]}, but {other}s run from 1 to {bound}")
        if len(values) != degree:
            hint = "; indices start at 1, and 0 is padding" if 0 in line.values[:degree] else ""
            raise line.error(f"{kind} {index} has degree {degree}, but its list has {len(values)}{hint}")
        if len(set(values)) != degree:
            raise line.error(f"{kind} {index} lists the same {other} twice")
        result.append(Line(number=line.number, values=values))
    return result


def _entries(lists: list[Line], degrees: list[int]) -> np.ndarray:
    """Two rows: the node that lists each entry, and the node listed, from 0."""
    listed = np.array([value - 1 for line in lists for value in line.values], dtype=np.int64)
    return np.stack([np.repeat(np.arange(len(lists)), degrees), listed])
