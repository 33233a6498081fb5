"""Writing records as a table or in the .qrec form."""

import os
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from qrecon.formats.keys.formats import RECORDS_MAGIC
from qrecon.formats.records.binary import FIRST_VERSION, HEADER, VERSION, checked
from qrecon.formats.records.record_file import BATCH_ROWS
from qrecon_common.base.errors import InputError
from qrecon_common.base.files import write_private
from qrecon_common.base.records import (
    BASIS,
    BIT,
    CROSS_CLICK,
    DOUBLE_CLICK,
    INTENSITY,
    LEVELS,
    NO_CLICK,
    Records,
)


def write_records(path: Path | str, batches: Iterable[Records], *, intensity: bool) -> None:
    """Write a .csv or .qrec file atomically with mode 0600. `intensity` says whether the rows have one."""
    path = Path(path)
    if (suffix := path.suffix.lower()) not in (".csv", ".qrec"):
        raise InputError(f"cannot write records to {path}; end its name in .csv or .qrec")
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    batches = iter(batches)
    first = next(batches, Records(codes=np.empty(0, dtype=np.uint8)))
    indexed = first.index is not None
    parts = checked(_parts(chain([first], batches), indexed), LEVELS if intensity else 1)
    try:
        target = Path(os.path.realpath(path))
        if suffix == ".csv":
            write_private(target, _csv(parts, indexed, intensity))
        else:
            _write_binary(target, parts, indexed, intensity)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def _parts(batches: Iterable[Records], indexed: bool) -> Iterator[Records]:
    for batch in batches:
        if (batch.index is not None) != indexed:
            raise InputError("either every batch of records has an index, or none has")
        for start in range(0, batch.codes.size, BATCH_ROWS):
            part = slice(start, start + BATCH_ROWS)
            yield Records(codes=batch.codes[part], index=None if batch.index is None else batch.index[part])


def _write_binary(path: Path, batches: Iterable[Records], indexed: bool, intensity: bool) -> None:
    """A file without cross clicks gets version 1, which an older qrecon reads too."""
    version = FIRST_VERSION

    def content() -> Iterator[bytes]:
        nonlocal version
        yield bytes(HEADER.size)
        for batch in batches:
            if batch.codes.max() >= CROSS_CLICK:
                version = VERSION
            rows = batch.codes if batch.index is None else (batch.index << 8 | batch.codes).astype("<u8")
            yield rows.tobytes()

    write_private(path, content(), header=lambda: HEADER.pack(RECORDS_MAGIC, version, indexed, intensity))


def _csv(batches: Iterable[Records], indexed: bool, intensity: bool) -> Iterator[bytes]:
    yield b"index," * indexed + b"basis,bit" + b",intensity" * intensity + b"\n"
    endings = np.array([b"," * indexed + _cells(code, intensity) for code in range(CROSS_CLICK + NO_CLICK)])
    for batch in batches:
        lines = endings.take(batch.codes)
        if batch.index is not None:
            lines = np.strings.add(batch.index.astype(f"S{len(str(batch.index[-1]))}"), lines)
        yield lines.tobytes().translate(None, b"\0")


def _cells(code: int, intensity: bool) -> bytes:
    bit = "none" if code & NO_CLICK else "double" if code & DOUBLE_CLICK else code & BIT
    level = f",{code // INTENSITY % 4}" if intensity else ""
    outcome = ",cross" if code & CROSS_CLICK else f"{code // BASIS % 2},{bit}"
    return f"{outcome}{level}\n".encode()
