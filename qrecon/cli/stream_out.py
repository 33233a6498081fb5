"""Where `qrecon stream --out` puts the released bits: end to end, packed, with the last byte padded.

A file gets each block exactly once. Its record, FILE.json, says which block is next and how many bits the
file holds. Before a block is appended, the record notes its length, so that after a crash the excess is known
to be that block's and is cut off. The node erases a block only once the record counts it.
"""

import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import IO

from qrecon.cli.output import note, warn
from qrecon.formats.arriving import is_at
from qrecon_common.base.bits import Key, byte_length
from qrecon_common.base.errors import ConflictError, InputError
from qrecon_common.base.files import restrict_on_windows, trying_to, write_private


@dataclass(frozen=True)
class _Record:
    stream: str
    #: When the node made the stream's first block. It tells this stream from others of the same name.
    began_at: float | None
    next_block: int = 0
    bits: int = 0
    #: The bits of the next block, while it is being appended.
    appending: int = 0


class FileOut:
    def __init__(self, path: Path, name: str, began_at: Callable[[], float | None]) -> None:
        self._path, self._record_path = path, path.with_name(f"{path.name}.json")
        self._name, self._began_at, self._missing = name, began_at, False

    def resume(self, acknowledged: int) -> int:
        """The first block that it lacks, of those that the node still has."""
        with self._opened() as (_, record):
            if record.next_block < acknowledged:
                warn(
                    f"{self._path} lacks blocks {record.next_block:,} to {acknowledged - 1:,}, which "
                    f"another reader took"
                )
            return max(record.next_block, acknowledged)

    def append(self, number: int, key: Key) -> None:
        with self._opened() as (file, record):
            if number < record.next_block:
                return
            if key.length:
                self._save(replace(record, appending=key.length))
                _write_from(file, record.bits, key)
            self._save(replace(record, next_block=number + 1, bits=record.bits + key.length))

    def close(self) -> None:
        """The file is complete after every block."""

    @contextmanager
    def _opened(self) -> Iterator[tuple[IO[bytes], _Record]]:
        """The file, locked against its consumer and other commands, and holding just what its record says."""
        with trying_to(f"write {self._path}"):
            while True:
                self._missing = not self._path.exists()
                with open(
                    self._path, "r+b", opener=lambda path, flags: os.open(path, flags | os.O_CREAT, 0o600)
                ) as file:
                    if sys.platform != "win32":
                        import fcntl

                        fcntl.flock(file, fcntl.LOCK_EX)
                    if is_at(self._path, file.fileno()):
                        yield file, self._restored(file)
                        return

    def _restored(self, file: IO[bytes]) -> _Record:
        size, fresh = file.seek(0, os.SEEK_END), _Record(self._name, self._began_at())
        record = self._load()
        if record and (record.stream, record.began_at) != (fresh.stream, fresh.began_at):
            raise ConflictError(
                f"{self._path} belongs to another stream or another node, as {self._record_path} says; "
                "choose another --out, or move both files away"
            )
        record = record or fresh
        if not size:
            self._path.chmod(0o600)
            restrict_on_windows(self._path)
            if record.bits or (record.appending and self._missing):
                note(
                    f"{self._path} was taken away with {record.bits:,} bits; a new one starts at block "
                    f"{record.next_block:,}."
                )
            if record.appending and (record.bits or self._missing):
                warn(
                    "any bits beyond those are of a block that was cut off and is written again; discard them"
                )
            restored = replace(record, bits=0, appending=0)
        elif byte_length(record.bits) <= size <= byte_length(record.bits + record.appending):
            if record.appending:
                _write_from(file, record.bits, Key.from_bytes(b"", 0))
            restored = replace(record, appending=0)
        else:
            raise ConflictError(
                f"{self._path} holds other data than this stream wrote there, so nothing was written or "
                f"erased; "
                f"move it away, or choose another --out. It has {size:,} bytes, not "
                f"{byte_length(record.bits):,}"
            )
        if restored != record:
            self._save(restored)
        return restored

    def _load(self) -> _Record | None:
        try:
            record = _Record(**json.loads(self._record_path.read_bytes()))
            if min(record.next_block, record.bits, record.appending) < 0:
                raise ValueError
        except FileNotFoundError:
            return None
        except (ValueError, TypeError):
            raise ConflictError(
                f"{self._record_path} is not a stream's record; choose another --out"
            ) from None
        return record

    def _save(self, record: _Record) -> None:
        write_private(self._record_path, json.dumps(asdict(record)).encode() + b"\n")


def _write_from(file: IO[bytes], bits: int, key: Key) -> None:
    """Durably make `key` all that follows the file's first `bits` bits."""
    file.seek(bits // 8)
    joined = Key.joined([Key.from_bytes(file.read(1), bits % 8), key])
    file.seek(bits // 8)
    file.write(joined.packed.tobytes())
    file.truncate()
    file.flush()
    os.fsync(file.fileno())


class PipeOut:
    """A pipe cannot be cut back, so a block that was being written when the command was killed comes
    again."""

    def __init__(self, path: Path) -> None:
        if str(path) == "-" and sys.stdout.isatty():
            raise InputError("the keys are binary; redirect standard output, or give --out a file")
        self._file = sys.stdout.buffer if str(path) == "-" else path.open("wb")
        #: The bits that do not yet fill a byte.
        self._held = Key.from_bytes(b"", 0)

    def resume(self, acknowledged: int) -> int:
        return acknowledged

    def append(self, number: int, key: Key) -> None:
        key = Key.joined([self._held, key])
        self._write(key.packed[: key.length // 8].tobytes())
        self._held = key.part(key.length // 8 * 8, key.length)

    def close(self) -> None:
        self._write(self._held.packed.tobytes())

    def _write(self, data: bytes) -> None:
        with trying_to("write to --out"):
            self._file.write(data)
            self._file.flush()
