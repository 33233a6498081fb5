"""Reading and writing matrix files: alist, qc, JSON, sparse and dense arrays, and qrecon's own sets."""

import io
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from qrecon.formats.matrices import alist, cscjson, dense, npz, qc
from qrecon.formats.matrices.source import MAX_FILE_BYTES, FormatError, Lines, decode_text
from qrecon.formats.tables.containers import container_of, run_library
from qrecon_common.base.errors import InputError
from qrecon_common.codes.explicit import MAGIC, ExplicitSet
from qrecon_common.codes.library import SUFFIX
from qrecon_common.codes.sparse import SparseMatrix

__all__ = ["read_matrices", "read_set", "write_matrices"]

AnyPath = str | os.PathLike[str]

_RENDERERS: dict[str, Callable[[SparseMatrix], bytes]] = {
    ".alist": alist.render,
    ".qc": qc.render,
    ".qccsc.json": cscjson.render_circulants,
    ".bincsc.json": cscjson.render_binary,
    ".json": cscjson.render_binary,
    ".npz": npz.render,
}


def read_matrices(*paths: AnyPath) -> tuple[SparseMatrix, ...]:
    """The matrices in these files, in order. The content tells the format; only a .qrset holds several."""
    return tuple(matrix for path in paths for matrix in _read(Path(path)))


def read_set(*paths: AnyPath) -> ExplicitSet:
    """These files' matrices as one set."""
    return ExplicitSet(matrices=read_matrices(*paths))


def write_matrices(path: AnyPath, matrices: Sequence[SparseMatrix], *, overwrite: bool = False) -> list[Path]:
    """Write in the format that the name's ending tells, and return the files written.

    Except in a .qrset, each of several matrices gets its own file: h.alist becomes h-1.alist, h-2.alist...
    """
    path = Path(path)
    if not matrices:
        raise InputError("at least one matrix is needed")
    ending = next((ending for ending in (*_RENDERERS, SUFFIX) if path.name.lower().endswith(ending)), None)
    if ending is None:
        raise InputError(f"{path}: end the name with a format, one of {', '.join((*_RENDERERS, SUFFIX))}")
    if ending == SUFFIX:
        files = {path: ExplicitSet(matrices=tuple(matrices)).to_bytes()}
    elif len(matrices) == 1:
        files = {path: _RENDERERS[ending](matrices[0])}
    else:
        stem, digits = path.name[: -len(ending)], len(str(len(matrices)))
        files = {
            path.with_name(f"{stem}-{number:0{digits}}{ending}"): _RENDERERS[ending](matrix)
            for number, matrix in enumerate(matrices, start=1)
        }
    try:
        if not overwrite and (taken := [file for file in files if file.exists()]):
            raise InputError(f"{taken[0]} exists; choose another name, or ask to overwrite it")
        path.parent.mkdir(parents=True, exist_ok=True)
        for file, data in files.items():
            file.write_bytes(data)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or path}: {error.strerror}") from None
    return list(files)


def _read(path: Path) -> tuple[SparseMatrix, ...]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise FormatError(f"a matrix file may have at most {MAX_FILE_BYTES:,} bytes")
        if data.startswith(MAGIC):
            return ExplicitSet.from_bytes(data).matrices
        return (_parse(data, path.suffix.lower()),)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(data: bytes, suffix: str) -> SparseMatrix:
    if data.startswith(b"PK"):
        return npz.parse(data)
    if data.startswith(b"\x93NUMPY"):
        return dense.parse_npy(data)
    if (container := container_of(io.BytesIO(data))) in ("MATLAB", "HDF5"):
        return npz.parse(run_library(data, container, ["H"], matrix=True))
    text = decode_text(data)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FormatError(
            f"line {line}: there is a zero byte, so this is not text, nor is it an npz or qrset file; "
            "if it is compressed, unpack it first"
        )
    if text.lstrip().startswith(("{", "[")) or (suffix == ".json" and '"colptr"' in text):
        return cscjson.parse(text)
    if suffix not in (".alist", ".qc") and dense.is_dense(text):
        return dense.parse_text(text)
    lines = Lines(text)
    if (header := lines.peek()) is None:
        raise FormatError("line 1: the file holds no numbers")
    if suffix not in (".alist", ".qc"):
        suffix = {2: ".alist", 3: ".qc"}.get(len(header.values), "")
    if not suffix:
        raise header.error(
            "expected the header of an alist file, 'columns rows', or a qc file, 'columns rows Z'"
        )
    return qc.parse(lines) if suffix == ".qc" else alist.parse(lines)
