"""The ways in which a cell spells a basis, a bit, a state or a click."""

from qrecon.formats.tables.cells import Value, value_of
from qrecon_common.base.records import BASIS, BIT, CROSS_CLICK, DOUBLE_CLICK, NO_CLICK


def meanings(code: int, words: str, *numbers: Value) -> dict[Value, int]:
    return dict.fromkeys((*words.split(), *numbers), code)


_NO_CLICK = meanings(NO_CLICK, "noclick nodetection lost", "")
_DOUBLE = meanings(DOUBLE_CLICK, "double doubleclick both")
_CROSS = meanings(CROSS_CLICK, "cross crossclick")
#: Either of these bases may be basis 1, but one file must not hold both.
CIRCULAR = {"rl", "lr", "circular", "r", "l"}
DIAGONAL = {"x", "da", "ad", "diagonal", "diag", "hadamard", "d", "a", "antidiagonal"}
CODES = {
    "basis": meanings(0, "z + rectilinear rect computational standard hv time false", 0)
    | meanings(BASIS, "x \N{MULTIPLICATION SIGN} diagonal diag hadamard da ad rl lr circular phase true", 1)
    | _CROSS,
    "bit": meanings(0, "false", 0) | meanings(BIT, "true", 1) | _NO_CLICK | _DOUBLE | _CROSS | {-1: NO_CLICK},
    "state": meanings(0, "h horizontal")
    | meanings(BIT, "v vertical")
    | meanings(BASIS, "d diagonal r")
    | meanings(BASIS + BIT, "a antidiagonal l")
    | _NO_CLICK
    | _CROSS,
    "click": meanings(0, "true yes single click", 1)
    | meanings(NO_CLICK, "false no", 0)
    | meanings(DOUBLE_CLICK, "", 2)
    | _NO_CLICK
    | meanings(CROSS_CLICK, "", 3)
    | _DOUBLE
    | _CROSS,
}
EXPECTED = {
    "basis": "0 or 1, Z or X, + or x, rectilinear or diagonal; a double click needs its basis too, "
    "and a click in both bases is 'cross'",
    "bit": "0 or 1, 'none' for no click, 'double' for a double click or 'cross' for a click in both "
    "bases; for H/V/D/A, give --columns state=",
    "state": "H, V, D, A, R, L, 'none' for no click or 'cross' for a click in both bases; "
    "mark a double click beside its state, in 'click'",
    "click": "0 for no click, 1 for a click, 2 for a double click in one basis, 3 for a click in both bases",
}


def is_value(cell: str) -> bool:
    """Whether `cell` is a number or a linear state, which no header holds. R and L may well be names."""
    value = value_of(cell)
    is_state = CODES["state"].get(value, NO_CLICK) < NO_CLICK and value not in CIRCULAR
    return isinstance(value, float) or value in ("true", "false") or is_state
