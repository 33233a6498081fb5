"""Recognising the forms that need converting, and running the libraries that read them."""

import re
import struct
import subprocess
import sys
import zipfile
from collections.abc import Sequence
from typing import IO

from qrecon.formats.tables.text import HEAD_BYTES
from qrecon_common.base.errors import InputError

#: The most that a compressed file, or one that a library reads, may come to in memory.
MAX_UNPACKED_BYTES = 2**30
#: The exit status with which the libraries' process says that its output is a message for the user.
REFUSED = 65

_HDF5 = b"\x89HDF\r\n"
_SIGNATURES = {b"MATLAB ": "MATLAB", _HDF5: "HDF5", b"PAR1": "Parquet"}
# Meant only to end a library that loops on a damaged file.
_SECONDS, _SECONDS_PER_MIB = 60, 30


def container_of(file: IO[bytes]) -> str | None:
    """The name of the form, if it is MATLAB, HDF5, Parquet, LabVIEW or Excel."""
    head = file.read(HEAD_BYTES)
    if named := next((name for mark, name in _SIGNATURES.items() if head.startswith(mark)), None):
        # A text may have "MATLAB export" or "PAR1" as its title.
        return named if b"\0" in head else None
    # HDF5 allows a user block of 512 bytes, or of any larger power of two, before its signature.
    for power in range(9, 31):
        if file.seek(1 << power) and file.read(len(_HDF5)) == _HDF5:
            return "HDF5"
    if _is_matlab_4(head):
        return "MATLAB"
    if b"LabVIEW Measurement" in head[:96].replace(b"\0", b"") and b"End_of_H" in head.replace(b"\0", b""):
        return "LabVIEW"
    return "Excel" if head.startswith(b"PK\x03\x04") and _is_workbook(file) else None


def run_library(content: bytes, container: str, names: Sequence[str] = (), *, matrix: bool = False) -> bytes:
    """A damaged file can crash or hang these libraries, so they run in a process of their own."""
    command = [sys.executable, "-P", "-m", "qrecon.formats.tables.libraries", container]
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


def _is_workbook(file: IO[bytes]) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, ValueError, RuntimeError, OSError):
        return False
