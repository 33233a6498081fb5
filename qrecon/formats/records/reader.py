"""Reading records of any form."""

import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from qrecon.formats.keys.array_columns import npy_columns
from qrecon.formats.keys.conversion import compression_of, container_of, convert, decompress, peek
from qrecon.formats.keys.detection import is_text, marked_format
from qrecon.formats.keys.formats import RECORDS_MAGIC, choose
from qrecon.formats.keys.nested import json_to_npz
from qrecon.formats.keys.reader import open_seekable
from qrecon.formats.keys.tables import split_cells
from qrecon.formats.keys.text_stream import TextStream
from qrecon.formats.records.arrays import memory_columns, npz_columns, read_columns
from qrecon.formats.records.binary import from_codes, read_binary
from qrecon.formats.records.columns import ROLES, ColumnMap, Wanted, heads_records, parse_columns
from qrecon.formats.records.record_file import BATCH_ROWS, Opener, RecordFile, naming
from qrecon.formats.records.spelling import CODES, value_of
from qrecon.formats.records.tables import find_table, read_table
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import INTENSITY, Records

FORMATS = ("csv", "tsv", "text", "npy", "npz", "qrec")
_IN_MEMORY = "the records"


def read_records(
    source: Path | str,
    *,
    columns: ColumnMap = None,
    format: str | None = None,
    intensities: Sequence[float] = (),
) -> RecordFile:
    """Open a file, or standard input if `source` is "-". The rows are read by `batches()`.

    `columns` maps roles to names or to numbers from 1, as in "bit=tx_state,basis=2". `intensities` are the
    source's mean photon numbers, strongest first.
    """
    wanted, intensities = parse_columns(columns), tuple(intensities)
    format = None if format is None else choose("--format", format, FORMATS)
    name = "standard input" if str(source) == "-" else str(source)
    with naming(name):
        opener, container = _opener(source, wanted)
        kind = _detect(opener) if container or not format else format
        if kind == "qrec":
            found = read_binary(opener, intensities)
            if wanted:
                found = replace(
                    found, warnings=("--columns has no effect, because this file has no columns",)
                )
        elif kind == "npy":
            found = read_columns(npy_columns(opener), "a NumPy array", wanted, intensities)
        elif kind == "npz":
            found = read_columns(
                npz_columns(opener),
                f"the {container} file" if container else "an .npz archive",
                wanted,
                intensities,
            )
        else:
            found = read_table(opener, wanted, intensities)
    return _with_name(found, name)


def as_records(data: Any, *, intensities: Sequence[float] = (), columns: ColumnMap = None) -> RecordFile:
    """Take a path, a mapping of columns, a DataFrame, a structured array, a RecordFile or a Records."""
    if isinstance(data, RecordFile):
        return data
    if isinstance(data, str | os.PathLike):
        return read_records(os.fspath(data), columns=columns, intensities=intensities)
    wanted, intensities = parse_columns(columns), tuple(intensities)
    with naming(_IN_MEMORY):
        if isinstance(data, Records):
            found = _from_records(data, intensities)
        else:
            found = read_columns(memory_columns(data), "arrays", wanted, intensities)
    return _with_name(found, _IN_MEMORY)


def looks_like_records(path: Path | str) -> bool:
    """Whether a file is .qrec or has columns for basis and bit. It never reads a pipe."""
    try:
        if str(path) == "-" or not Path(path).is_file():
            return False
        opener, _ = _opener(path, {})
        if (kind := _detect(opener)) == "qrec":
            return True
        if kind == "text":
            with opener() as file:
                head = TextStream(file).head
            table = find_table(head, {})
            row = split_cells(head.split(b"\n")[table.first_line], table.delimiter)
            # A key's lone column may be headed "state", and a comment above it may speak of basis and bit.
            fits = len(row) > 1 or value_of("".join(row)) in CODES["state"]
            return fits and len(row) == table.width and heads_records(table.names, {})
        arrays = npy_columns(opener) if kind == "npy" else npz_columns(opener)
        return heads_records([array.name for array in arrays], {})
    except (InputError, OSError):
        return False


def _with_name(found: RecordFile, name: str) -> RecordFile:
    if found.rows == 0:
        raise InputError(f"{name}: it holds no rows")
    return replace(found, name=name, warnings=tuple(f"{name}: {warning}" for warning in found.warnings))


def _opener(source: Path | str, wanted: Wanted) -> tuple[Opener, str | None]:
    """Also returns the name of the form that the content was converted from, if any."""
    # Columns that are given by number must all keep their places.
    names = [] if any(map(str.isdecimal, wanted.values())) else [wanted.get(role, role) for role in ROLES]
    with open_seekable(source) as file:
        if compression := compression_of(peek(file)):
            file = decompress(file, compression)
        if container := container_of(file):
            file = convert(file, container, names)
        elif is_text(peek(file)) and (arrays := json_to_npz(file)):
            file, container = arrays, "JSON"
        if isinstance(file, io.BytesIO):
            content = file.getvalue()
            return lambda: io.BytesIO(content), container
        path, version = os.path.abspath(source), _version(os.fstat(file.fileno()))

    def reopen() -> IO[bytes]:
        if _version(os.stat(path)) != version:
            raise InputError("it changed while it was being read; wait until it is complete")
        return open(path, "rb")

    return reopen, None


def _version(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns


def _detect(opener: Opener) -> str:
    with opener() as file:
        head = file.read(1 << 16)
    if not head:
        raise InputError("it is empty")
    if head.startswith(RECORDS_MAGIC):
        return "qrec"
    if (marked := marked_format(head)) == "npy" or marked == "npz":
        return marked
    if is_text(head):
        return "text"
    raise InputError(
        "this is not a table in text, a NumPy file or the .qrec form with its header; "
        "export CSV, or if it is a sifted key, use `qrecon reconcile`"
    )


def _from_records(records: Records, intensities: Sequence[float]) -> RecordFile:
    codes, index = records.codes, records.index
    if getattr(codes, "dtype", None) != np.uint8 or codes.ndim != 1:
        raise InputError("the codes must be a flat array of uint8")
    if index is not None and (getattr(index, "dtype", None) != np.uint64 or index.shape != codes.shape):
        raise InputError("the indices must be an array of uint64, one for each code")

    def read() -> Iterator[Records]:
        for start in range(0, codes.size, BATCH_ROWS):
            part = slice(start, start + BATCH_ROWS)
            yield Records(codes=codes[part], index=None if index is None else index[part])

    has_intensity = bool(np.bitwise_or.reduce(codes) & 3 * INTENSITY)
    return from_codes(read, "arrays", codes.size, index is not None, has_intensity, intensities)
