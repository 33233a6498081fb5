"""Turning the forms that wrap a table or arrays into plain text or an .npz, in memory."""

import bz2
import gzip
import io
import lzma
import os
import re
import struct
import subprocess
import sys
import zipfile
import zlib
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

from qrecon.formats.keys.formats import CHUNK_BYTES, MAX_UNPACKED_BYTES, REFUSED
from qrecon.formats.keys.lvm import lvm_to_csv
from qrecon.formats.keys.text_stream import TextStream
from qrecon_common.base.errors import InputError

_COMPRESSIONS: dict[str, tuple[bytes, Callable[[BinaryIO], Any]]] = {
    "gzip": (rb"\x1f\x8b\x08", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_SIGNATURES = {b"MATLAB ": "MATLAB", b"\x89HDF\r\n": "HDF5", b"PAR1": "Parquet"}
# Meant only to end a library that loops on a damaged file.
_SECONDS, _SECONDS_PER_MIB = 60, 30


def compression_of(head: bytes) -> str | None:
    return next((name for name, (mark, _) in _COMPRESSIONS.items() if re.match(mark, head)), None)


def decompress(file: BinaryIO, compression: str) -> io.BytesIO:
    buffer = io.BytesIO()
    try:
        with _COMPRESSIONS[compression][1](file) as stream:
            while buffer.tell() <= MAX_UNPACKED_BYTES and (chunk := stream.read(CHUNK_BYTES)):
                buffer.write(chunk)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, MemoryError):
        raise InputError(f"its {compression} data is damaged or cut short") from None
    if buffer.tell() > MAX_UNPACKED_BYTES:
        raise InputError("it unpacks to more than 1 GiB; decompress it first")
    buffer.seek(0)
    return buffer


def peek(file: BinaryIO) -> bytes:
    file.seek(0)
    head = file.read(1 << 16)
    file.seek(0)
    return head


def container_of(file: BinaryIO) -> str | None:
    """The name of the form, if `convert` is needed to read it."""
    head = peek(file)
    if named := next((name for mark, name in _SIGNATURES.items() if head.startswith(mark)), None):
        # A text may have "MATLAB export" or "PAR1" as its title.
        return named if b"\0" in head else None
    if _is_matlab_4(head):
        return "MATLAB"
    if b"LabVIEW Measurement" in head[:96].replace(b"\0", b"") and b"End_of_H" in head.replace(b"\0", b""):
        return "LabVIEW"
    return "Excel" if head.startswith(b"PK\x03\x04") and _is_workbook(file) else None


def convert(file: BinaryIO, container: str, names: Sequence[str]) -> io.BytesIO:
    """CSV or an .npz. `names` are the columns wanted, which choose a sheet or a part of a large file."""
    if file.seek(0, os.SEEK_END) > MAX_UNPACKED_BYTES:
        raise InputError(f"a {container} file may have at most 1 GiB; save the columns that you need alone")
    if container == "LabVIEW":
        return lvm_to_csv(TextStream(file))
    file.seek(0)
    return io.BytesIO(run_library(file.read(), container, names))


def run_library(content: bytes, container: str, names: Sequence[str] = (), *, matrix: bool = False) -> bytes:
    """A damaged file can crash or hang these libraries, so they run in a process of their own."""
    command = [sys.executable, "-P", "-m", "qrecon.formats.keys.libraries", container]
    command += ["matrix" if matrix else "table", *(name for name in names if name.isprintable())]
    damaged = InputError(f"this is not a readable {container} file: it is damaged, cut short or too large")
    seconds = _SECONDS + _SECONDS_PER_MIB * len(content) / 2**20
    try:
        child = subprocess.run(command, input=content, capture_output=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise damaged from None
    if child.returncode == REFUSED:
        raise InputError(child.stdout.decode(errors="replace"))
    if child.returncode:
        raise damaged
    return child.stdout


def _is_matlab_4(head: bytes) -> bool:
    """Version 4 has no signature, only a type code, a shape, a complex flag and a name."""
    for order in "<>" if len(head) > 20 else "":
        code, _, _, imaginary, length = struct.unpack_from(f"{order}5I", head)
        named = re.fullmatch(rb"[A-Za-z_]\w*\0", head[20 : 20 + length])
        if code % 1000 <= 52 and code < 2000 and imaginary <= 1 and named:
            return True
    return False


def _is_workbook(file: BinaryIO) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, ValueError, RuntimeError, OSError):
        return False
    finally:
        file.seek(0)
