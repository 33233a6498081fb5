"""Finding the key among the columns of an .npy or an .npz."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from qrecon.formats.keys.array_columns import ArrayColumn, npy_columns, npz_members, read_header
from qrecon.formats.keys.formats import Found, check_length, collect
from qrecon.formats.keys.spelling import BASIS_NAME, only_bit_column
from qrecon.formats.keys.tables import matches
from qrecon_common.base.errors import InputError

# Each column that is examined costs a read.
_MOST_EXAMINED = 64


def read_npy(file: IO[bytes], column: str | None) -> Found:
    dtype = read_header(file)[2]
    form = "a structured NumPy array" if dtype.names else f"a NumPy array of {dtype.name}"
    return _read(npy_columns(partial(_rewound, file)), column, form)


def read_npz(file: IO[bytes], column: str | None, form: str = "an .npz archive") -> Found:
    """Column 2 of the array `data` goes by data/2, or by 2 if that array is the only one."""
    members = npz_members(partial(_rewound, file))
    if column in members:
        members, column = {column: members[column]}, None
    columns = []
    for name, opener in members.items():
        try:
            parts = npy_columns(opener)
        except InputError:
            if len(members) == 1 or column is None or column.isdecimal():
                raise
            continue
        for number, part in enumerate(parts, 1):
            if len(parts) == 1:
                columns.append(replace(part, name=part.name or name))
            else:
                columns.append(
                    replace(part, name=f"{name}/{part.name or number}") if members.keys() - {name} else part
                )
    return _read(columns, column, form)


def bits_of(pieces: Iterable[NDArray[Any]]) -> Iterator[NDArray[np.bool_]]:
    start = 0
    for values in pieces:
        ones, zeros = _ones_and_zeros(values)
        if (wrong := ~(ones | zeros)).any():
            advice = (
                "if the text is hex, save it alone in a file"
                if values.dtype.kind in "SU"
                else "if it holds packed bytes, save it with tofile() or unpack it with numpy.unpackbits"
            )
            raise InputError(
                f"element {start + int(wrong.argmax()):,} of the array is neither 0 nor 1; {advice}"
            )
        start += values.size
        yield ones


@contextmanager
def _rewound(file: IO[bytes]) -> Iterator[IO[bytes]]:
    file.seek(0)
    yield file


def _ones_and_zeros(values: NDArray[Any]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    if values.dtype.kind not in "biufSU":
        raise InputError("the array holds neither numbers nor bools; save zeros and ones")
    spellings: dict[str, tuple[Any, Any]] = {"S": (b"1", b"0"), "U": ("1", "0")}
    one, zero = spellings.get(values.dtype.kind, (1, 0))
    return values.ravel() == one, values.ravel() == zero


def _read(columns: list[ArrayColumn], column: str | None, form: str) -> Found:
    index = _choose(columns, column)
    chosen = columns[index]
    if sum(size > 1 for size in chosen.shape) > 1:
        raise InputError(f"the array has shape {chosen.shape}; save the key alone as a flat array")
    check_length(math.prod(chosen.shape))
    if chosen.name or len(columns) > 1:
        form = f"{repr(chosen.name) if chosen.name else f'column {index + 1}'} in {form}"
    if column is None and len(columns) > 1:
        form += ", the only one that holds bits"
    return Found(key=collect(bits_of(chosen.pieces())), format="npy", form=form)


def _choose(columns: list[ArrayColumn], column: str | None) -> int:
    names = [each.name for each in columns]
    if column is None:
        if len(columns) == 1:
            if BASIS_NAME.fullmatch(names[0]):
                raise InputError(
                    f"it holds only {names[0]!r}, which seems not to be key; if it is, give --column 1"
                )
            return 0
        if len(columns) <= _MOST_EXAMINED:
            index = only_bit_column(names, [_counts(each) for each in columns])
            if index is not None:
                return index
    elif column and len(found := matches(names, column)) == 1:
        return found[0]
    elif column.isdecimal() and 1 <= int(column) <= len(columns):
        return int(column) - 1
    listed = ", ".join(repr(name) for name in names[:12] if name)
    raise InputError(
        f"it holds {listed or f'{len(columns)} columns or rows'}; say which is the key with --column: "
        f"{'a name or ' * bool(listed)}a number from 1 to {len(columns)}"
    )


def _counts(column: ArrayColumn) -> tuple[int, int, int]:
    with suppress(InputError):
        for piece in column.pieces():
            ones, zeros = _ones_and_zeros(piece)
            return (int(zeros.sum()), int(ones.sum()), piece.size) if piece.size > 2 else (0, 0, 0)
    return 0, 0, 0
