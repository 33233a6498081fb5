"""The columns of NumPy's .npy and .npz. They are streamed, so nothing is ever unpickled."""

import lzma
import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from qrecon_common.base.errors import InputError

PIECE_ROWS = 1 << 16
MAX_COLUMNS = 4096
_READ_BYTES = 1 << 22
_MAX_ROW_BYTES = 16 * MAX_COLUMNS
# With PIECE_ROWS, this bounds a piece at 64 MiB.
_MAX_CELL_BYTES = 1024
# An array of so few rows, and more columns, is a stack of sequences such as numpy.array([alice, bob]).
_STACKED_ROWS = 16
ArrayOpener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True, kw_only=True)
class ArrayColumn:
    name: str
    shape: tuple[int, ...]
    pieces: Callable[[], Iterator[NDArray[Any]]]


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


def npy_columns(opener: ArrayOpener) -> list[ArrayColumn]:
    """The fields of a structured array, or the columns of one with two dimensions."""
    with opener() as file:
        shape, fortran_order, dtype = read_header(file)
    total = math.prod(shape)
    if dtype.names:
        return [
            ArrayColumn(
                name=name, shape=shape + dtype[name].shape, pieces=partial(stored, opener, total, field=name)
            )
            for name in dtype.names
        ]
    if len(shape) < 2 or (len(shape) > 2 and total == max(shape)):
        return [ArrayColumn(name="", shape=(total,), pieces=partial(stored, opener, total))]
    if is_stacked(shape):
        shape, fortran_order = shape[::-1], not fortran_order
    if len(shape) != 2 or not 0 < shape[1] <= MAX_COLUMNS:
        raise InputError(f"the array has shape {shape}; save flat arrays, or a row for each round")
    rows, width = shape
    return [
        ArrayColumn(
            name="",
            shape=(rows,),
            pieces=partial(stored, opener, rows, skip=column * rows)
            if fortran_order
            else partial(stored, opener, rows, column=column, width=width),
        )
        for column in range(width)
    ]


def npz_members(opener: ArrayOpener) -> dict[str, ArrayOpener]:
    with _archive(opener) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise InputError("this ZIP file or spreadsheet has no NumPy array; unpack it, or export CSV")
    if len(names) > MAX_COLUMNS:
        raise InputError(f"the archive holds more than {MAX_COLUMNS:,} arrays; save those that you need")
    return {name.removesuffix(".npy"): partial(_member, opener, name) for name in names}


@contextmanager
def _archive(opener: ArrayOpener) -> Iterator[zipfile.ZipFile]:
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
def _member(opener: ArrayOpener, name: str) -> Iterator[IO[bytes]]:
    with _archive(opener) as archive, archive.open(name) as member:
        yield member


def stored(
    opener: ArrayOpener, rows: int, *, field: str = "", skip: int = 0, column: int = 0, width: int = 1
) -> Iterator[NDArray[Any]]:
    """After `skip` elements, one `column` of rows that are `width` elements long."""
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
