"""AFF3CT's qc format: `columns rows Z`, then the base matrix of shifts, with -1 for a zero block."""

import numpy as np

from qrecon.formats.matrices.circulants import Circulants
from qrecon.formats.matrices.source import MAX_FILE_BYTES, Lines, check_size
from qrecon_common.base.errors import InputError
from qrecon_common.codes.sparse import SparseMatrix


def parse(lines: Lines) -> SparseMatrix:
    """A last line may be a puncturing mask. It is checked and left unused: Bob has every bit of a key."""
    header = lines.take("the qc header, 'columns rows Z'", 3)
    columns, rows, size = header.values
    if min(header.values) < 1:
        raise header.error("the columns, rows and Z must all be positive")
    check_size(f"line {header.number}", rows * size, columns * size)
    table = []
    for row in range(1, rows + 1):
        line = lines.take(f"row {row} of {rows} of the base matrix", columns)
        if wrong := [shift for shift in line.values if not -1 <= shift < size]:
            raise line.error(f"a shift runs from 0 to {size - 1}, or is -1 for a zero block, not {wrong[0]}")
        table.append(line.values)
    if mask := lines.peek():
        if len(mask.values) != columns or not set(mask.values) <= {0, 1}:
            raise mask.error(f"only a puncturing mask of {columns} zeros and ones may follow the {rows} rows")
        lines.take("the puncturing mask")
    lines.finish()
    base = np.array(table, dtype=np.int64)
    down, across = np.nonzero(base >= 0)
    check_size(f"line {header.number}", rows * size, columns * size, down.size * size)
    return Circulants(
        shape=(rows, columns), size=size, rows=down, columns=across, shifts=base[down, across]
    ).expand()


def render(matrix: SparseMatrix) -> bytes:
    blocks = Circulants.find(matrix)
    if 3 * blocks.shape[0] * blocks.shape[1] > MAX_FILE_BYTES:
        raise InputError("the matrix has too many blocks for a qc file; write it as .qccsc.json instead")
    base = np.full(blocks.shape, -1, dtype=np.int32)
    base[blocks.rows, blocks.columns] = blocks.shifts
    body = "".join(" ".join(map(str, row.tolist())) + "\n" for row in base)
    return f"{blocks.shape[1]} {blocks.shape[0]} {blocks.size}\n\n{body}".encode()
