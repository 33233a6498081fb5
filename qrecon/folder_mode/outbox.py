"""The files that folder mode writes for an input called NAME. No key is ever overwritten or deleted."""

import itertools
import json
import os
import stat
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from qrecon.formats.keys import write_key
from qrecon.formats.keys.overwriting import holds_other_data
from qrecon.results import Record
from qrecon_common.base.bits import Key
from qrecon_common.base.files import replace_file, sync_directory, write_private


@dataclass(frozen=True, kw_only=True)
class Stamp:
    """Tells that a file has not been written to or replaced, and nothing about its bits."""

    size: int
    inode: int
    mtime_ns: int
    #: Unlike `mtime_ns`, a copy cannot preserve this.
    ctime_ns: int

    @classmethod
    def of(cls, path: Path) -> Self | None:
        """None for anything but a file."""
        try:
            status = path.stat()
        except OSError:
            return None
        if not stat.S_ISREG(status.st_mode):
            return None
        return cls(
            size=status.st_size, inode=status.st_ino, mtime_ns=status.st_mtime_ns, ctime_ns=status.st_ctime_ns
        )


@dataclass(frozen=True, kw_only=True)
class Finished:
    """What NAME.json says about the input that is now called NAME."""

    #: It is the very file that was submitted.
    same_file: bool
    #: The report has no stamp to compare, but the input has not been written to since.
    older_than_report: bool
    #: The key ended with nothing disclosed, so the node will take another under its ID.
    reusable: bool


class Outbox:
    def __init__(self, folder: Path, key_format: str) -> None:
        self._folder, self._format = folder, key_format

    def finished_names(self) -> set[str]:
        return {name.removesuffix(".json") for name in os.listdir(self._folder) if name.endswith(".json")}

    def finished(self, name: str, stamp: Stamp) -> Finished | None:
        path, report = self._path(name, "json"), {}
        if not (written := Stamp.of(path)):
            return None
        with suppress(OSError, ValueError, TypeError):
            report = dict(json.loads(path.read_bytes()))
        return Finished(
            same_file=report.get("input") == asdict(stamp),
            older_than_report="input" not in report and stamp.ctime_ns <= written.mtime_ns,
            reusable=report.get("leaked_bits") == 0
            and not (report.get("sifting") or {}).get("announced_bits"),
        )

    def write_report(self, name: str, report: Record, stamp: Stamp) -> None:
        text = json.dumps({**report, "input": asdict(stamp)}, indent=2)
        write_private(self._path(name, "json"), f"{text}\n".encode())

    def write_error(self, name: str, message: str) -> None:
        write_private(self._path(name, "error"), f"{message}\n".encode(errors="replace"))

    def remove(self, name: str, suffix: str) -> None:
        with suppress(OSError):
            self._path(name, suffix).unlink()

    def write_key(self, name: str, key: Key) -> Path | None:
        """Returns where another key that was called NAME.key has gone."""
        path = self._path(name, "key")
        moved = self.set_key_aside(name) if holds_other_data(path, key, format=self._format) else None
        write_key(path, key, format=self._format)
        return moved

    def write_key_aside(self, name: str, key: Key) -> Path:
        write_key(path := self._free_path(name), key, format=self._format)
        return path

    def set_key_aside(self, name: str) -> Path | None:
        """Rename NAME.key, if there is one, so that it is not taken for the result of other data."""
        if not Stamp.of(path := self._path(name, "key")):
            return None
        replace_file(path, moved := self._free_path(name))
        sync_directory(self._folder)
        return moved

    def _free_path(self, name: str) -> Path:
        paths = (self._path(name, f"old{number}") for number in itertools.count(1))
        return next(path for path in paths if not os.path.lexists(path))

    def _path(self, name: str, suffix: str) -> Path:
        # Room is left for the suffix of a name too long to be a key ID.
        return self._folder / f"{os.fsdecode(os.fsencode(name)[:248])}.{suffix}"
