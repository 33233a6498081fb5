"""Matrices written out in full, as text with a row on each line or as an .npy."""

import io
import re

import numpy as np

from qrecon.formats.matrices.source import FormatError, check_size, integers, rows_of_words
from qrecon.formats.tables.arrays import read_header
from qrecon_common.codes.sparse import SparseMatrix

_RUN = re.compile(r"[01]{4,}")
# Matches a missing entry: an empty cell, or a spreadsheet's error such as #REF!, which would pass for a
# comment.
_GAP = re.compile(r"^[^#%\n]*?(?:(?:^|[,;]) *[,;] *\d|#(?:N/A|[A-Z]+(?:/0)?[!?]))", re.MULTILINE)
_DIGITS = {"0", "1"}


def is_dense(text: str) -> bool:
    """Whether two rows start the text, the first longer than the header of an alist or qc file."""
    rows = rows_of_words(text)
    number, words = next(rows, (0, []))
    if next(rows, None) is None:
        return False
    if len(words) == 1:
        return bool(_RUN.fullmatch(words[0]))
    return len(words) > 3 and set(integers(words, number)) <= {0, 1}


def parse_text(text: str) -> SparseMatrix:
    if gap := _GAP.search(text):
        line = text.count("\n", 0, gap.start()) + 1
        raise FormatError(f"line {line}: a value is missing; write every zero")
    ones, width, total = [], 0, 0
    for number, words in rows_of_words(text):
        if len(words) == 1 and _RUN.fullmatch(words[0]):
            words = list(words[0])
        if set(words) <= _DIGITS:
            row = np.frombuffer("".join(words).encode(), dtype=np.uint8) == ord("1")
        elif set(values := integers(words, number)) <= {0, 1}:
            row = np.array(values, dtype=np.bool_)
        else:
            raise FormatError(f"line {number}: a dense matrix holds only zeros and ones")
        if row.size != (width := width or row.size):
            raise FormatError(f"line {number}: this row has {row.size} values, and the first has {width}")
        ones.append(np.flatnonzero(row))
        check_size(f"line {number}", len(ones), width, total := total + ones[-1].size)
    down = np.repeat(np.arange(len(ones)), [each.size for each in ones])
    return SparseMatrix.from_entries(down, np.concatenate(ones), shape=(len(ones), width))


def parse_npy(data: bytes) -> SparseMatrix:
    shape, fortran_order, dtype = read_header(file := io.BytesIO(data))
    if len(shape) != 2 or dtype.kind not in "biuf":
        raise FormatError("the array must have two dimensions, and hold numbers or bools")
    check_size("shape", *shape)
    if len(data) - file.tell() != shape[0] * shape[1] * dtype.itemsize:
        raise FormatError("the array is cut short, or more data follows it")
    values = np.frombuffer(data, dtype=dtype, offset=file.tell())
    check_size("shape", shape[0], shape[1], int(np.count_nonzero(values)))
    return SparseMatrix.from_dense(values.reshape(shape, order="F" if fortran_order else "C"))
