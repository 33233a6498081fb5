"""Records in arrays: in memory, or streamed from .npy and .npz so that nothing is ever unpickled."""

import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from qrecon.keyfiles.arrays import read_header
from qrecon.recordfiles.coding import Cells, from_cells
from qrecon.recordfiles.columns import Wanted, choose_columns
from qrecon.recordfiles.record_file import Opener, RecordFile
from qrecon.recordfiles.spelling import Column
from qrecon_common.errors import InputError

_ROWS = 1 << 16
# With _ROWS, this bounds one read at 64 MiB.
_MAX_ROW_BYTES = 1024
_ArrayOpener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True, kw_only=True)
class ArrayColumn:
    name: str
    shape: tuple[int, ...]
    pieces: Callable[[], Iterator[Column]]


def read_columns(
    columns: list[ArrayColumn], form: str, wanted: Wanted, intensities: Sequence[float]
) -> RecordFile:
    layout = choose_columns([column.name for column in columns], len(columns), wanted)
    used = {role: columns[position] for role, position in layout.positions.items()}
    for role, column in used.items():
        if not column.shape or sum(size != 1 for size in column.shape) > 1:
            raise InputError(f"column {layout.labels[role]} has shape {column.shape}; give a flat array")
    lengths = {role: int(np.prod(column.shape)) for role, column in used.items()}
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
    elif isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[1] <= _MAX_ROW_BYTES:
        named = [("", column) for column in data.T]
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
    for start in range(0, array.size, _ROWS):
        yield array.reshape(-1)[start : start + _ROWS]


def npy_columns(opener: _ArrayOpener) -> list[ArrayColumn]:
    """The fields of a structured array, or the columns of one with two dimensions."""
    with opener() as file:
        shape, fortran_order, dtype = read_header(file)
    stored = partial(_stored, opener, int(np.prod(shape)))
    if dtype.names:
        return [
            ArrayColumn(name=name, shape=shape + dtype[name].shape, pieces=partial(stored, field=name))
            for name in dtype.names
        ]
    if len(shape) == 1:
        return [ArrayColumn(name="", shape=shape, pieces=stored)]
    if len(shape) != 2 or shape[1] > _MAX_ROW_BYTES:
        raise InputError(
            f"the array has shape {shape}; save a row for each round, or named columns in an .npz"
        )
    rows, width = shape
    stored = partial(_stored, opener, rows)
    return [
        ArrayColumn(
            name="",
            shape=(rows,),
            pieces=partial(stored, skip=column * rows)
            if fortran_order
            else partial(stored, column=column, width=width),
        )
        for column in range(width)
    ]


def npz_columns(opener: Opener) -> list[ArrayColumn]:
    with _archive(opener) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        headers = [read_header(archive.open(member)) for member in members]
    if not members:
        raise InputError("this ZIP file or spreadsheet has no NumPy array; unpack it, or export CSV")
    if len(members) == 1 and (headers[0][2].names or len(headers[0][0]) == 2):
        return npy_columns(partial(_member, opener, members[0]))
    return [
        ArrayColumn(
            name=member.removesuffix(".npy"),
            shape=shape,
            pieces=partial(_stored, partial(_member, opener, member), int(np.prod(shape))),
        )
        for member, (shape, _, _) in zip(members, headers, strict=True)
    ]


@contextmanager
def _archive(opener: Opener) -> Iterator[zipfile.ZipFile]:
    try:
        with opener() as file, zipfile.ZipFile(file) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, UnicodeError):
        raise InputError(
            "this is not a readable .npz archive: it is damaged, cut short or encrypted"
        ) from None


@contextmanager
def _member(opener: Opener, name: str) -> Iterator[IO[bytes]]:
    with _archive(opener) as archive, archive.open(name) as member:
        yield member


def _stored(
    opener: _ArrayOpener, rows: int, *, field: str = "", skip: int = 0, column: int = 0, width: int = 1
) -> Iterator[Column]:
    """After `skip` elements, one `column` of rows that are `width` elements long."""
    with opener() as file:
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise InputError(
                "an array holds Python objects, which are never unpickled; save numbers or strings"
            )
        if not 0 < width * dtype.itemsize <= _MAX_ROW_BYTES:
            raise InputError(f"a row must take 1 to {_MAX_ROW_BYTES:,} bytes; save only the records' columns")
        file.seek(skip * dtype.itemsize, 1)
        for start in range(0, rows, _ROWS):
            size = min(_ROWS, rows - start) * width * dtype.itemsize
            if len(chunk := file.read(size)) < size:
                raise InputError("an array is cut short; wait until the file is complete, or save it again")
            piece = np.frombuffer(chunk, dtype=dtype)[column::width]
            yield piece[field] if field else piece
        if skip + rows * width == np.prod(shape) and file.read(1):
            raise InputError("more data follows the array, as after several numpy.save calls; save one array")
