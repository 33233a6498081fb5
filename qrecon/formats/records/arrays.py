"""Records in arrays: in memory, or streamed from .npy and .npz so that nothing is ever unpickled."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from qrecon.formats.keys.array_columns import (
    MAX_COLUMNS,
    PIECE_ROWS,
    ArrayColumn,
    is_stacked,
    npy_columns,
    npz_members,
    read_header,
    stored,
)
from qrecon.formats.records.coding import Cells, from_cells
from qrecon.formats.records.columns import Wanted, choose_columns
from qrecon.formats.records.record_file import Opener, RecordFile
from qrecon.formats.records.spelling import Column
from qrecon_common.base.errors import InputError


def read_columns(
    columns: list[ArrayColumn], form: str, wanted: Wanted, intensities: Sequence[float]
) -> RecordFile:
    layout = choose_columns([column.name for column in columns], len(columns), wanted)
    used = {role: columns[position] for role, position in layout.positions.items()}
    for role, column in used.items():
        if not column.shape or sum(size != 1 for size in column.shape) > 1:
            raise InputError(f"column {layout.labels[role]} has shape {column.shape}; give a flat array")
    lengths = {role: math.prod(column.shape) for role, column in used.items()}
    if (rows := min(lengths.values())) != max(lengths.values()):
        listed = ", ".join(f"{layout.labels[role]} has {length:,}" for role, length in lengths.items())
        raise InputError(f"row {rows + 1:,} is incomplete, since the columns differ in length: {listed}")

    def read() -> Iterator[Cells]:
        for pieces in zip(*(column.pieces() for column in used.values()), strict=True):
            yield Cells(columns=dict(zip(used, pieces, strict=True)))

    return from_cells(read, layout, form, rows, intensities)


def memory_columns(data: Any) -> list[ArrayColumn]:
    """`data` is a mapping of columns, a DataFrame, or an array that is structured or has two dimensions."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        named = [(name, data[name]) for name in data.dtype.names]
    elif (
        isinstance(data, np.ndarray)
        and data.ndim == 2
        and (is_stacked(data.shape) or data.shape[1] <= MAX_COLUMNS)
    ):
        named = [("", column) for column in (data if is_stacked(data.shape) else data.T)]
    elif hasattr(data, "keys"):
        named = [(str(name), data[name]) for name in list(data.keys())]
    else:
        raise InputError(
            "expected a path, a mapping of columns such as {'basis': ..., 'bit': ...}, a DataFrame or a "
            f"structured array, not {type(data).__name__}"
        )
    arrays = [(name, _as_array(column)) for name, column in named]
    return [ArrayColumn(name=name, shape=each.shape, pieces=partial(_slices, each)) for name, each in arrays]


def _as_array(column: Any) -> Column:
    if np.ma.isMaskedArray(column):
        return np.where(np.ma.getmaskarray(column), np.array(None), column.data)
    try:
        array = np.asarray(column)
    except ValueError:
        raise InputError("a column holds lists of unequal length; give one value for each row") from None
    return array.astype(object) if array.dtype.kind == "T" else array


def _slices(array: Column) -> Iterator[Column]:
    for start in range(0, array.size, PIECE_ROWS):
        yield array.reshape(-1)[start : start + PIECE_ROWS]


def npz_columns(opener: Opener) -> list[ArrayColumn]:
    members, columns = npz_members(opener), []
    for name, member in members.items():
        with member() as file:
            shape, _, dtype = read_header(file)
        if len(members) == 1 and (dtype.names or len(shape) == 2):
            return npy_columns(member)
        columns.append(ArrayColumn(name=name, shape=shape, pieces=partial(stored, member, math.prod(shape))))
    return columns
