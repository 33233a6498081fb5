"""The ways in which a cell spells a basis, a bit, a state, a click or an index."""

import re
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.records import BASIS, BIT, DOUBLE_CLICK, NO_CLICK, Indices

Column = NDArray[Any]
#: A cell with its spelling taken away: a number, or a word in lower case. "" is a missing value.
Value = float | str
#: The code of a cell that means nothing in its column, and the index of one that holds no index.
UNKNOWN, NO_INDEX = 128, 2**64 - 1

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]{1,3})?")
_MISSING = ("nan", "na", "<na>", "n/a", "none", "null", "--")
# Past this many, sorting finds a column's distinct values sooner than a comparison for each.
_FEW_VALUES = 16
_INDEX_DIGITS = 19


def meanings(code: int, words: str, *numbers: Value) -> dict[Value, int]:
    return dict.fromkeys((*words.split(), *numbers), code)


_NO_CLICK = meanings(NO_CLICK, "noclick nodetection lost", "")
_DOUBLE = meanings(DOUBLE_CLICK, "double doubleclick both")
CODES = {
    "basis": meanings(0, "z + rectilinear rect computational standard hv time false", 0)
    | meanings(BASIS, "x \N{MULTIPLICATION SIGN} diagonal diag hadamard da ad phase true", 1),
    "bit": meanings(0, "false", 0) | meanings(BIT, "true", 1) | _NO_CLICK | _DOUBLE | {-1: NO_CLICK},
    "state": meanings(0, "h horizontal")
    | meanings(BIT, "v vertical")
    | meanings(BASIS, "d diagonal")
    | meanings(BASIS + BIT, "a antidiagonal")
    | _NO_CLICK,
    "click": meanings(0, "true yes single click", 1)
    | meanings(NO_CLICK, "false no", 0)
    | meanings(DOUBLE_CLICK, "", 2)
    | _NO_CLICK
    | _DOUBLE,
}
EXPECTED = {
    "basis": "0 or 1, Z or X, + or x, rectilinear or diagonal; a double click needs its basis too",
    "bit": "0 or 1, 'none' for no click or 'double' for a double click; for H/V/D/A, give --columns state=",
    "state": "H, V, D or A, or 'none' for no click; mark a double click in a column 'click', beside a state",
    "click": "0 for no click, 1 for a click or 2 for a double click",
}


def value_of(cell: object) -> Value:
    text = _text(cell)
    if _NUMBER.fullmatch(text):
        return float(text.replace(",", "."))
    if text in _MISSING:
        return ""
    return re.sub(r"(?<=\w)[ _/-](?=\w)", "", text)


def is_value(cell: str) -> bool:
    """Whether `cell` is a number or a state, which no header holds."""
    value = value_of(cell)
    return isinstance(value, float) or value in ("true", "false") or CODES["state"].get(value, UNKNOWN) < 4


def distinct(column: Column) -> tuple[list[Value], NDArray[np.integer[Any]]]:
    """The values in `column`, and which of them each row holds. Each spelling is parsed only once."""
    if column.dtype.kind == "O":
        column = column.astype(str)
    column = np.ascontiguousarray(column)
    # Comparing the bytes is faster than comparing strings, and finds one NaN equal to another.
    keys = column.view(f"u{column.itemsize}" if column.itemsize in (1, 2, 4, 8) else f"S{column.itemsize}")
    which, left = np.zeros(keys.size, dtype=np.uint8), np.ones(keys.size, dtype=np.bool_)
    values: list[Value] = []
    while left.any():
        if len(values) == _FEW_VALUES:
            _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
            return [value_of(cell) for cell in column[firsts]], inverse
        first = left.argmax()
        values.append(value_of(column[first]))
        left &= keys != keys[first]
        which += left
    return values, which


def indices(column: Column) -> Indices:
    """NO_INDEX where a cell is not a whole number from 0, or may have lost digits."""
    if column.dtype.kind in "iuf":
        sound = column >= 0
        if column.dtype.kind == "f":
            sound &= (column == np.floor(column)) & (column < 2.0 ** (np.finfo(column.dtype).nmant + 1))
        return np.where(sound, np.where(sound, column, 0).astype(np.uint64), np.uint64(NO_INDEX))
    if column.dtype.kind == "S" and column.itemsize <= _INDEX_DIGITS:
        places = np.ascontiguousarray(column).view(np.uint8).reshape(column.size, -1).T.copy()
        digits, present = places - np.uint8(ord("0")), places != 0
        if present[0].all() and ((digits < 10) == present).all():
            index = np.zeros(column.size, dtype=np.uint64)
            for digit, here in zip(digits, present, strict=True):
                index = np.where(here, index * np.uint64(10) + digit, index)
            return index
    return np.array([_index_of(cell) for cell in column.tolist()], dtype=np.uint64)


def _index_of(cell: object) -> int:
    if not _NUMBER.fullmatch(text := _text(cell)):
        return NO_INDEX
    number = Decimal(text.replace(",", "."))
    # A spreadsheet rounds 123456789012 to 1.23457E+11.
    rounded = int(number.as_tuple().exponent) > 0 and len(number.as_tuple().digits) > 1
    return int(number) if 0 <= number < NO_INDEX and number == int(number) and not rounded else NO_INDEX


def _text(cell: object) -> str:
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return text.strip(" \t\"'\x1a").lower().replace("\N{MINUS SIGN}", "-")
