"""From a column's cells to values: numbers, words, exact 64-bit integers, and strings of several values."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrecon.formats.tables.table import Batch, Cells
from qrecon_common.base.errors import InputError

#: A cell with its spelling taken away: a number, or a word in lower case. "" is a missing value.
Value = float | str
#: What `whole_numbers` gives for a cell that holds none.
NOT_WHOLE = 2**64 - 1

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]{1,3})?")
_MISSING = ("nan", "na", "<na>", "n/a", "none", "null", "--")
# Past this many, sorting finds a column's distinct values sooner than a comparison for each.
_FEW_VALUES = 16
# Any number of 19 digits fits in 64 bits.
_SAFE_DIGITS = 19
# A column with a longer cell holds Python objects, so that one such cell does not widen all the others.
_WIDEST_CELL = 64
# Two or three digits in a cell are more likely a number, or a basis and a bit, than a string of bits.
_STRING = re.compile(r"[012+xzhvdarl]{4,}")
# Shorter strings of unequal length are likely numbers that lost their leading zeros.
_FREE_LENGTH = 256


def as_cells(texts: Sequence[bytes]) -> Cells:
    return np.array(texts, dtype=object if max(map(len, texts), default=0) > _WIDEST_CELL else bytes)


def gather(text: bytes, starts: NDArray[np.intp], ends: NDArray[np.intp]) -> Cells:
    """The column of each `text[start:end]`."""
    sizes = ends - starts
    if (longest := int(sizes.max(initial=1))) > _WIDEST_CELL:
        return as_cells([text[start:end] for start, end in zip(starts, ends, strict=True)])
    if longest == 1 and sizes.all() and b"\0" not in text:
        return np.frombuffer(text, dtype="S1").take(starts)
    # NumPy pads strings with zero bytes, so those in the text would vanish.
    padded = text.replace(b"\0", b"\x7f") + bytes(_WIDEST_CELL)
    # `distinct` compares cells of 1, 2 or 8 bytes as integers.
    width = 8 if 2 < longest < 8 else longest
    cells = np.ndarray(len(text) + 1, dtype=f"S{width}", buffer=padded, strides=(1,))[starts]
    places = cells.view(np.uint8).reshape(-1, width)
    for place in range(int(sizes.min(initial=width)), width):
        places[:, place] *= sizes > place
    return cells


def value_of(cell: object) -> Value:
    text = _text(cell)
    if _NUMBER.fullmatch(text):
        return float(text.replace(",", "."))
    if text in _MISSING:
        return ""
    return re.sub(r"(?<=\w)[ _/-](?=\w)", "", text)


def distinct(column: Cells) -> tuple[list[Any], NDArray[np.integer[Any]]]:
    """The different cells in `column`, and which of them each row holds, so that each is parsed only once."""
    if column.dtype.kind == "O":
        numbers: dict[str, int] = {}
        rows = [numbers.setdefault(_text(cell), len(numbers)) for cell in column]
        return list(numbers), np.array(rows, dtype=np.intp)
    column = np.ascontiguousarray(column)
    # Comparing the bytes is faster than comparing strings, and finds one NaN equal to another.
    keys = column.view(f"u{column.itemsize}" if column.itemsize in (1, 2, 4, 8) else f"S{column.itemsize}")
    which, left = np.zeros(keys.size, dtype=np.uint8), np.ones(keys.size, dtype=np.bool_)
    values: list[Any] = []
    while left.any():
        if len(values) == _FEW_VALUES:
            _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
            return list(column[firsts]), inverse
        first = left.argmax()
        values.append(column[first])
        left &= keys != keys[first]
        which += left
    return values, which


def whole_numbers(column: Cells) -> NDArray[np.uint64]:
    """The cells as exact integers. NOT_WHOLE where a cell is not a whole number from 0, or may have lost
    digits."""
    if column.dtype.kind in "iuf":
        sound = column >= 0
        if column.dtype.kind == "f":
            sound &= (column == np.floor(column)) & (column < 2.0 ** (np.finfo(column.dtype).nmant + 1))
        return np.where(sound, np.where(sound, column, 0).astype(np.uint64), np.uint64(NOT_WHOLE))
    if column.dtype.kind == "S" and column.itemsize <= _SAFE_DIGITS:
        places = np.ascontiguousarray(column).view(np.uint8).reshape(column.size, -1).T.copy()
        digits, present = places - np.uint8(ord("0")), places != 0
        if present[0].all() and ((digits < 10) == present).all():
            numbers = np.zeros(column.size, dtype=np.uint64)
            for digit, here in zip(digits, present, strict=True):
                numbers = np.where(here, numbers * np.uint64(10) + digit, numbers)
            return numbers
    return np.array([_whole_number(cell) for cell in column.tolist()], dtype=np.uint64)


def _whole_number(cell: object) -> int:
    if not _NUMBER.fullmatch(text := _text(cell)):
        return NOT_WHOLE
    number = Decimal(text.replace(",", "."))
    # A spreadsheet rounds 123456789012 to 1.23457E+11.
    rounded = int(number.as_tuple().exponent) > 0 and len(number.as_tuple().digits) > 1
    return int(number) if 0 <= number < NOT_WHOLE and number == int(number) and not rounded else NOT_WHOLE


def spread(batches: Iterator[Batch]) -> Iterator[Batch]:
    """If every cell of the first row is a string such as 0110 or ZXXZ, give each character a row."""
    if (first := next(batches, None)) is None:
        return
    if not all(map(_holds_strings, first.columns)):
        yield from chain([first], batches)
        return
    length, ended = len(_text(first.columns[0][0])), False
    for batch in chain([first], batches):
        strings = [[_text(cell).encode() for cell in column] for column in batch.columns]
        sizes = np.array([list(map(len, column)) for column in strings])
        if (sizes != sizes[0]).any() or not sizes.all():
            raise InputError(
                "its cells are strings of values, but a row has an empty one or two of unequal length"
            )
        if length < _FREE_LENGTH and (ended or (sizes[0, :-1] != length).any() or sizes[0, -1] > length):
            raise InputError(
                "its cells are strings of digits that differ in length, as when leading zeros were dropped; "
                "save them as text, or give each value a row"
            )
        ended = sizes[0, -1] < length
        yield Batch(
            columns=[np.frombuffer(b"".join(column), dtype="S1") for column in strings],
            lines=None if batch.lines is None else np.repeat(batch.lines, sizes[0]),
        )


def _holds_strings(column: Cells) -> bool:
    if column.dtype.kind not in "SUO" or not _STRING.fullmatch(_text(column[0])):
        return False
    # Cells that are all like 0000 or 0001 are single values, padded with zeros.
    return any(_text(cell)[:-1].strip("0") for cell in column)


def _text(cell: object) -> str:
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return text.strip(" \t\"'\x1a").lower().replace("\N{MINUS SIGN}", "-")
