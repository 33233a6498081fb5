"""Tables of arrays: in memory, or streamed from .npy and .npz files so that nothing is ever unpickled."""

import lzma
import math
import tokenize
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from qrecon.formats.tables.labels import safe_names
from qrecon.formats.tables.table import Batch, Cells, Table, is_asked
from qrecon.formats.tables.text import Opener
from qrecon_common.base.errors import InputError

PIECE_ROWS = 1 << 16
MAX_COLUMNS = 4096
_READ_BYTES = 1 << 22
_MAX_ROW_BYTES = 16 * MAX_COLUMNS
# With PIECE_ROWS, this bounds a piece at 64 MiB.
_MAX_CELL_BYTES = 1024
# An array of so few rows, and more columns, is a stack of sequences such as numpy.array([alice, bob]).
_STACKED_ROWS = 16
# Among several variables, a wider matrix is split into columns only if it is asked for.
_LISTED_COLUMNS = 64


@dataclass(frozen=True, kw_only=True)
class _Column:
    name: str
    path: str = ""
    shape: tuple[int, ...]
    pieces: Callable[[], Iterator[Cells]]


def numpy_form(head: bytes) -> str | None:
    """npy or npz, if the first bytes announce it."""
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    return "npz" if head.startswith((b"PK\x03\x04", b"PK\x05\x06")) else None


def npy_table(opener: Opener) -> Table:
    return _table(_npy_columns(opener), "a NumPy array")


def npz_table(opener: Opener, asked: Sequence[str]) -> Table:
    """An array goes by its last name unless another shares that. Column 2 of the matrix `data` is data/2."""
    members = _npz_members(opener)
    uses = Counter(path.rpartition("/")[2] for path in members)
    columns = []
    for path, member in members.items():
        name = last if uses[last := path.rpartition("/")[2]] == 1 else path
        alone = len(members) == 1
        parts = _npy_columns(member, MAX_COLUMNS if alone or is_asked(path, asked) else _LISTED_COLUMNS)
        for number, part in enumerate(parts, 1):
            if len(parts) == 1 and not part.name:
                columns.append(replace(part, name=name, path=path))
            else:
                own = part.name or number
                short = part.name if alone or len(parts) == 1 else f"{name}/{own}"
                columns.append(replace(part, name=short, path=f"{path}/{own}"))
    return _table(columns, "an .npz archive")


def memory_table(data: Any) -> Table:
    """`data` is a mapping of columns, a DataFrame, or an array that is structured or has two dimensions."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        named = [(name, data[name]) for name in data.dtype.names]
    elif isinstance(data, np.ndarray) and is_stacked(data.shape):
        named = [("", row) for row in data]
    elif isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[1] <= MAX_COLUMNS:
        named = [("", column) for column in data.T]
    elif hasattr(data, "keys"):
        named = [(str(name), data[name]) for name in list(data.keys())]
    else:
        raise InputError(
            "expected a path, a mapping of columns such as {'basis': ..., 'bit': ...}, a DataFrame or a "
            f"structured array, not {type(data).__name__}"
        )
    arrays = [(name, _as_array(column)) for name, column in named]
    return _table(
        [_Column(name=name, shape=each.shape, pieces=partial(_slices, each)) for name, each in arrays],
        "arrays",
    )


def _table(columns: list[_Column], form: str) -> Table:
    def batches(
        positions: Sequence[int], *, skip_empty: bool = False, ragged: bool = False
    ) -> Iterator[Batch]:
        for at in positions:
            if sum(size > 1 for size in columns[at].shape) > 1 or not columns[at].shape:
                raise InputError(f"column {table.label(at)} has shape {columns[at].shape}; give a flat array")
        if len(set(lengths := [table.lengths[at] for at in positions])) > 1:
            listed = ", ".join(f"{table.label(at)} has {table.lengths[at]:,}" for at in positions)
            raise InputError(
                f"row {min(lengths) + 1:,} is incomplete, since the columns differ in length: {listed}"
            )
        pieces = zip(*(columns[at].pieces() for at in positions), strict=True)
        return (Batch(columns=[piece.reshape(-1) for piece in each]) for each in pieces)

    names = [column.name for column in columns]
    table = Table(
        form=form,
        names=names,
        shown=safe_names(names, ()),
        batches=batches,
        paths=[column.path for column in columns],
        lengths=[math.prod(column.shape) for column in columns],
    )
    return table


def _as_array(column: Any) -> Cells:
    if np.ma.isMaskedArray(column):
        return np.where(np.ma.getmaskarray(column), np.array(None), column.data)
    try:
        array = np.asarray(column)
    except ValueError:
        raise InputError("a column holds lists of unequal length; give one value for each row") from None
    return array.astype(object) if array.dtype.kind == "T" else array


def _slices(array: Cells) -> Iterator[Cells]:
    for start in range(0, array.size, PIECE_ROWS):
        yield array.reshape(-1)[start : start + PIECE_ROWS]


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    damaged = InputError("it does not start with a sound .npy header; check --format, or save it again")
    try:
        major, _ = npy.read_magic(file)
        with warnings.catch_warnings(action="ignore"):
            header = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    except (ValueError, SyntaxError, TypeError, LookupError, OverflowError, MemoryError, tokenize.TokenError):
        raise damaged from None
    if not all(0 <= size < 2**63 for size in header[0]) or header[2].subdtype:
        raise damaged
    return header


def is_stacked(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and 0 < shape[0] <= _STACKED_ROWS < shape[1]


def _npy_columns(opener: Opener, widest: int = MAX_COLUMNS) -> list[_Column]:
    """The fields of a structured array, or the columns of one with two dimensions and up to `widest`
    columns."""
    with opener() as file:
        shape, fortran_order, dtype = read_header(file)
    total = math.prod(shape)
    if dtype.names:
        return [
            _Column(
                name=name, shape=shape + dtype[name].shape, pieces=partial(_stored, opener, total, field=name)
            )
            for name in dtype.names
        ]
    if len(shape) < 2 or total == max(shape):
        return [_Column(name="", shape=(total,), pieces=partial(_stored, opener, total))]
    if is_stacked(shape):
        shape, fortran_order = shape[::-1], not fortran_order
    if len(shape) != 2 or not 0 < shape[1] <= widest:
        # Its shape is refused only if this column is read.
        return [_Column(name="", shape=shape, pieces=partial(_stored, opener, total))]
    rows, width = shape
    return [
        _Column(
            name="",
            shape=(rows,),
            pieces=partial(_stored, opener, rows, skip=column * rows)
            if fortran_order
            else partial(_stored, opener, rows, column=column, width=width),
        )
        for column in range(width)
    ]


def _npz_members(opener: Opener) -> dict[str, Opener]:
    with _archive(opener) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise InputError("this ZIP file or spreadsheet has no NumPy array; unpack it, or export CSV")
    if len(names) > MAX_COLUMNS:
        raise InputError(f"the archive holds more than {MAX_COLUMNS:,} arrays; save those that you need")
    return {name.removesuffix(".npy"): partial(_member, opener, name) for name in names}


@contextmanager
def _archive(opener: Opener) -> Iterator[zipfile.ZipFile]:
    try:
        with opener() as file, zipfile.ZipFile(file) as archive:
            yield archive
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        EOFError,
        RuntimeError,
        ValueError,
        OverflowError,
    ):
        raise InputError(
            "this is not a readable .npz archive: it is damaged, cut short or encrypted"
        ) from None


@contextmanager
def _member(opener: Opener, name: str) -> Iterator[IO[bytes]]:
    with _archive(opener) as archive, archive.open(name) as member:
        yield member


def _stored(
    opener: Opener, rows: int, *, field: str = "", skip: int = 0, column: int = 0, width: int = 1
) -> Iterator[Cells]:
    """Skip `skip` elements of an .npy, and give one `column` or `field` of the next `rows` rows of
    `width`."""
    with opener() as file:
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise InputError("an array holds Python objects, which are never unpickled; save numbers")
        row_bytes, cell_bytes = width * dtype.itemsize, (dtype[field] if field else dtype).itemsize
        if not 0 < cell_bytes <= _MAX_CELL_BYTES or row_bytes > _MAX_ROW_BYTES:
            raise InputError(f"a value must take 1 to {_MAX_CELL_BYTES:,} bytes; save only what is needed")
        if skip * dtype.itemsize >= 2**62:
            raise InputError("an array is cut short; save it again")
        file.seek(skip * dtype.itemsize, 1)
        for start in range(0, rows, PIECE_ROWS):
            parts, left = [], min(PIECE_ROWS, rows - start)
            while count := min(left, _READ_BYTES // row_bytes):
                if len(chunk := file.read(count * row_bytes)) < count * row_bytes:
                    raise InputError(
                        "an array is cut short; wait until the file is complete, or save it again"
                    )
                part = np.frombuffer(chunk, dtype=dtype)[column::width]
                parts.append((part[field] if field else part).copy())
                left -= count
            yield np.concatenate(parts)
        if skip + rows * width == math.prod(shape) and file.read(1):
            raise InputError("more data follows the array, as after several numpy.save calls; save one array")
