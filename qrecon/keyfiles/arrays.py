"""Readers of NumPy's .npy and .npz. They stream the data, so nothing is ever unpickled."""

import lzma
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from qrecon.keyfiles.formats import CHUNK_BYTES, Found, collect
from qrecon_common.errors import InputError

_MAX_COLUMNS = 4096


def read_npy(file: IO[bytes], column: str | None) -> Found:
    shape, fortran_order, dtype = read_header(file)
    if dtype.kind not in "biuf":
        kind = "Python objects, which are never unpickled" if dtype.hasobject else "neither numbers nor bools"
        raise InputError(f"the array holds {kind}; save zeros and ones as bool, integers or floats")
    form, total = f"a NumPy array of {dtype.name}", math.prod(shape)
    wanted = range(total)
    if sum(size > 1 for size in shape) > 1 or column not in (None, "1"):
        if len(shape) != 2 or shape[1] > _MAX_COLUMNS:
            advice = "save the key alone as a flat array" if len(shape) > 1 else "leave out --column"
            raise InputError(f"the array has shape {shape}; {advice}")
        rows, columns = shape
        if column is None or not column.isdecimal() or not 1 <= int(column) <= columns:
            raise InputError(f"the array has shape {shape}; give --column with a number from 1 to {columns}")
        index = int(column) - 1
        wanted = range(index * rows, (index + 1) * rows) if fortran_order else range(index, total, columns)
        form = f"column {column} of {form}"
    return Found(key=collect(_pieces(file, dtype, total, wanted)), format="npy", form=form)


def read_npz(file: IO[bytes], column: str | None) -> Found:
    try:
        with zipfile.ZipFile(file) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
            if not names:
                raise InputError("this ZIP file or spreadsheet has no NumPy array; unpack it, or export CSV")
            if column in names:
                name, column = column, None
            elif len(names) == 1 and (column is None or column.isdecimal()):
                name = names[0]
            else:
                listed = ", ".join(map(repr, names[:12]))
                raise InputError(f"the archive holds the arrays {listed}; name one with --column")
            with archive.open(f"{name}.npy") as member:
                found = read_npy(member, column)
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, UnicodeError):
        raise InputError(
            "this is not a readable .npz archive: it is damaged, cut short or encrypted"
        ) from None
    return Found(key=found.key, format="npz", form=f"{found.form}, {name!r} in an .npz archive")


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    damaged = InputError("it does not start with a sound .npy header; check --format, or save it again")
    try:
        major, _ = npy.read_magic(file)
        header = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError):
        raise damaged from None
    if min(header[0], default=0) < 0:
        raise damaged
    return header


def _pieces(file: IO[bytes], dtype: np.dtype[Any], total: int, wanted: range) -> Iterator[NDArray[np.bool_]]:
    """The elements whose positions in the file are in `wanted`."""
    for start in range(0, total, CHUNK_BYTES):
        size = min(CHUNK_BYTES, total - start) * dtype.itemsize
        if len(chunk := file.read(size)) < size:
            raise InputError("the array is cut short; wait until the file is complete, or save it again")
        first = wanted.start - start if wanted.start >= start else (wanted.start - start) % wanted.step
        values = np.frombuffer(chunk, dtype=dtype)[first : max(wanted.stop - start, 0) : wanted.step]
        ones = values == 1
        if (wrong := ~ones & (values != 0)).any():
            element = (start + first - wanted.start) // wanted.step + int(wrong.argmax())
            raise InputError(
                f"element {element:,} of the array is neither 0 nor 1; "
                "if it holds packed bytes, save it with tofile() or unpack it with numpy.unpackbits"
            )
        yield ones
    if file.read(1):
        raise InputError("more data follows the array, as after several numpy.save calls; save one array")
