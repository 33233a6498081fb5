"""Opening a file or a pipe, and finding the table in it."""

import bz2
import gzip
import io
import lzma
import os
import re
import stat
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from qrecon.formats.tables.arrays import npy_table, npz_table, numpy_form
from qrecon.formats.tables.containers import MAX_UNPACKED_BYTES, container_of, run_library
from qrecon.formats.tables.delimited import text_table
from qrecon.formats.tables.lvm import lvm_to_csv
from qrecon.formats.tables.nested import is_json, json_to_npz
from qrecon.formats.tables.table import Request, Table
from qrecon.formats.tables.text import CHUNK_BYTES, HEAD_BYTES, Opener, TextStream, is_text
from qrecon_common.base.errors import InputError

_COMPRESSIONS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b\x08", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
# Room for the longest key at one bit per line.
_MAX_PIPE_BYTES = 2**31 + 2**20


@dataclass(frozen=True, kw_only=True)
class Content:
    """A file's bytes, which can be read any number of times."""

    open: Opener
    #: The compression that was undone, and the form that was converted to CSV or .npz, if any.
    compression: str | None = None
    origin: str | None = None

    def head(self) -> bytes:
        with self.open() as file:
            return file.read(HEAD_BYTES)

    def size(self) -> int:
        with self.open() as file:
            return file.seek(0, os.SEEK_END)

    def decompressed(self) -> "Content":
        head = self.head()
        for name, (signature, unpack) in _COMPRESSIONS.items():
            if re.match(signature, head):
                try:
                    with self.open() as file, unpack(file) as stream:
                        plain = _hold(
                            stream, MAX_UNPACKED_BYTES, "it unpacks to more than 1 GiB; unpack it first"
                        )
                except (OSError, EOFError, zlib.error, lzma.LZMAError, MemoryError):
                    raise InputError(f"its {name} data is damaged or cut short") from None
                return Content(open=plain, compression=name)
        return self

    def container(self) -> str | None:
        """The name of the form, if it must be `converted` before it can be read."""
        with self.open() as file:
            return container_of(file) or ("JSON" if is_text(self.head()) and is_json(self.open) else None)

    def converted(self, names: Sequence[str]) -> "Content":
        """The same table as text or an .npz. If there are `names`, other variables are left unread."""
        if not (container := self.container()):
            return self
        if self.size() > MAX_UNPACKED_BYTES:
            raise InputError(
                f"a {container} file may have at most 1 GiB; save the columns that you need alone"
            )
        if container == "JSON":
            plain = json_to_npz(TextStream(self.open))
        elif container == "LabVIEW":
            plain = lvm_to_csv(TextStream(self.open))
        else:
            with self.open() as file:
                plain = run_library(file.read(), container, names)
        return replace(self, open=partial(io.BytesIO, plain), origin=container)

    def table(self, request: Request, form: str | None = None) -> Table:
        """Read converted content as `form`: npy, npz or else text. By default its first bytes decide."""
        form = form or numpy_form(self.head())
        if form == "npy":
            table = npy_table(self.open)
        elif form == "npz":
            table = npz_table(self.open, request.names)
        else:
            table = text_table(TextStream(self.open), request)
        return replace(table, form=f"the {self.origin} file") if self.origin else table


def open_content(source: Path | str) -> Content:
    """Open a file, or standard input if `source` is "-". Pipes are held in memory, and never on a disk."""
    too_long = "more than 2 GiB came through the pipe; pack the bits, or give a file"
    if str(source) == "-":
        if sys.stdin is None:
            raise InputError("it is closed")
        return Content(open=_hold(sys.stdin.buffer, _MAX_PIPE_BYTES, too_long))
    with open(source, "rb") as file:
        status = os.fstat(file.fileno())
        if (stat.S_ISCHR(status.st_mode) or stat.S_ISBLK(status.st_mode)) and not file.isatty():
            raise InputError("this is a device, not a file; pipe a fixed amount of it to -")
        if not stat.S_ISREG(status.st_mode):
            return Content(open=_hold(file, _MAX_PIPE_BYTES, too_long))
    return Content(open=partial(_reopen, os.path.abspath(source), status))


def name_of(source: Path | str) -> str:
    return "standard input" if str(source) == "-" else str(source)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Start each error with the file's name."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _reopen(path: str, first: os.stat_result) -> IO[bytes]:
    now = os.stat(path)
    if (now.st_size, now.st_mtime_ns) != (first.st_size, first.st_mtime_ns):
        raise InputError("it changed while it was being read; wait until it is complete")
    return open(path, "rb")


def _hold(stream: IO[bytes], limit: int, too_long: str) -> Opener:
    buffer = io.BytesIO()
    while chunk := stream.read(CHUNK_BYTES):
        buffer.write(chunk)
        if buffer.tell() > limit:
            raise InputError(too_long)
    return partial(io.BytesIO, buffer.getvalue())
