"""Reading records of any form."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qrecon.formats.keys.formats import RECORDS_MAGIC, choose
from qrecon.formats.records.binary import from_codes, read_binary
from qrecon.formats.records.coding import from_table
from qrecon.formats.records.columns import ROLES, ColumnMap, heads_records, parse_columns, request_for
from qrecon.formats.records.record_file import BATCH_ROWS, RecordFile
from qrecon.formats.records.spelling import CODES
from qrecon.formats.tables.arrays import memory_table, numpy_form
from qrecon.formats.tables.cells import value_of
from qrecon.formats.tables.content import name_of, naming, open_content
from qrecon.formats.tables.text import is_text
from qrecon.formats.tables.unread import python_advice, unread_form
from qrecon.formats.tables.values import Values, parse_values
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import INTENSITY, Records

MAPPED_ROLES = [role for role in ROLES if role != "index"]
FORMATS = ("csv", "tsv", "text", "npy", "npz", "qrec")
_IN_MEMORY = "the records"


def read_records(
    source: Path | str,
    *,
    columns: ColumnMap = None,
    format: str | None = None,
    intensities: Sequence[float] = (),
    values: Values = None,
) -> RecordFile:
    """Open a file, or standard input if `source` is "-". The rows are read by `batches()`.

    `columns` maps roles to names or to numbers from 1, as in "bit=tx_state,basis=2". `intensities` are the
    source's mean photon numbers, strongest first. `values` maps the file's own spellings, as in
    "basis:RL=1,bit:2=1".
    """
    wanted, intensities = parse_columns(columns), tuple(intensities)
    format = None if format is None else choose("--format", format, FORMATS)
    maps = parse_values(values, MAPPED_ROLES)
    request = request_for(wanted, mapped=[value for pairs in maps.values() for value in pairs])
    with naming(name_of(source)):
        content = open_content(source).decompressed().converted(request.names)
        kind = detect(content.head()) if content.origin or not format else format
        if kind != "qrec":
            found = from_table(content.table(request, kind), wanted, maps, intensities)
        else:
            idle = [option for option, given in (("--columns", wanted), ("--values", maps)) if given]
            warnings = tuple(f"{option} has no effect, because this file has no columns" for option in idle)
            found = replace(read_binary(content.open, intensities), warnings=warnings)
    return _with_name(found, name_of(source))


def as_records(
    data: Any, *, intensities: Sequence[float] = (), columns: ColumnMap = None, values: Values = None
) -> RecordFile:
    """Take a path, a mapping of columns, a DataFrame, a structured array, a RecordFile or a Records."""
    if isinstance(data, RecordFile):
        return data
    if isinstance(data, str | os.PathLike):
        return read_records(os.fspath(data), columns=columns, intensities=intensities, values=values)
    wanted, intensities = parse_columns(columns), tuple(intensities)
    with naming(_IN_MEMORY):
        if isinstance(data, Records):
            found = _from_records(data, intensities)
        else:
            found = from_table(memory_table(data), wanted, parse_values(values, MAPPED_ROLES), intensities)
    return _with_name(found, _IN_MEMORY)


def looks_like_records(path: Path | str) -> bool:
    """Whether a file is .qrec or has columns for basis and bit. It never reads a pipe."""
    try:
        if str(path) == "-" or not Path(path).is_file():
            return False
        request = request_for({})
        content = open_content(path).decompressed().converted(request.names)
        if detect(content.head()) == "qrec":
            return True
        table = content.table(request)
        # A key's lone column may be headed "state", and a comment above it may speak of basis and bit.
        row = table.first_row
        fits = len(row) == len(table.names) and (len(row) > 1 or value_of("".join(row)) in CODES["state"])
        return (fits or bool(table.lengths)) and table.aligned and heads_records(table.names, {})
    except (InputError, OSError):
        return False


def _with_name(found: RecordFile, name: str) -> RecordFile:
    if found.rows == 0:
        raise InputError(f"{name}: it holds no rows")
    return replace(found, name=name, warnings=tuple(f"{name}: {warning}" for warning in found.warnings))


def detect(head: bytes) -> str:
    if not head:
        raise InputError("it is empty")
    if head.startswith(RECORDS_MAGIC):
        return "qrec"
    if form := numpy_form(head):
        return form
    if advice := unread_form(head, records=True):
        raise InputError(advice)
    if is_text(head):
        return "text"
    raise InputError(
        "this is not a table in text, a NumPy file or the .qrec form with its header; "
        "export CSV, or if it is a sifted key, use `qrecon reconcile`. " + python_advice(records=True)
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
