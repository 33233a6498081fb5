"""The ways in which cells and tokens spell a bit, and what to say of one that does not."""

import re

import numpy as np

from qrecon.formats.tables.cells import distinct
from qrecon.formats.tables.labels import MISSING, NOT_A_BIT, bit_value
from qrecon.formats.tables.table import Cells
from qrecon_common.base.bits import Bytes

_NUMBER = re.compile(rb"[+-]?[0-9.,]*[0-9]\.?([eE][+-]?[0-9]+)?")
BASIS_NAME = re.compile(r"(?i)(?:(?:alice|bob|[tr]x|a|b)[ _]?)?bas[ie]s")


def bit_values(cells: Cells) -> Bytes:
    """0, 1 or NOT_A_BIT for each cell."""
    if cells.dtype.kind in "biuf":
        return (cells != 0).view(np.uint8) + ((cells != 0) & (cells != 1))
    if cells.dtype == "S1":
        return np.minimum(cells.view(np.uint8) - np.uint8(ord("0")), NOT_A_BIT)
    spellings, which = distinct(cells)
    return np.array([bit_value(as_token(each)) for each in spellings], dtype=np.uint8).take(which)


def as_token(cell: object) -> bytes:
    return cell if isinstance(cell, bytes) else str(cell).encode(errors="replace")


def describe_token(token: bytes) -> str:
    """What kind of thing stands where a bit should, without quoting it."""
    token = token.strip()
    if not token or MISSING.fullmatch(token):
        return "a missing value" if len(token) != 1 else "a letter"
    if token == b"...":
        return "an ellipsis (the array was printed in short; use numpy.savetxt)"
    if re.fullmatch(rb"[01]+", token):
        return "several digits together"
    if token.isdigit() or is_number(token):
        return "another number"
    if not token.isascii() or not token.decode().isprintable():
        return "a control character or one outside ASCII"
    return "a letter" if re.search(rb"[A-Za-z]", token) else "punctuation"


def is_number(token: bytes) -> bool:
    return len(token) <= 64 and _NUMBER.fullmatch(token) is not None
