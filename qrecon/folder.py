"""Folder mode: key files in, results and reports out. A file's name is its key ID."""

import json
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qrecon.client import Client
from qrecon.keyfiles import LoadedKey, write_key
from qrecon.results import Record
from qrecon_common.bits import Key
from qrecon_common.errors import ConflictError, InputError, LimitError, NotFoundError
from qrecon_common.files import write_private

_UNFINISHED_SUFFIXES = (".tmp", ".part", ".partial", "~")
#: Size and modification time.
Stamp = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Event:
    name: str
    message: str
    #: Some or all of the key was not released.
    failed: bool = False


@dataclass(kw_only=True)
class Watcher:
    """A key is finished once its report is in `outbox`, so a watcher can be restarted at any time."""

    client: Client
    inbox: Path
    outbox: Path
    read: Callable[[Path], LoadedKey]
    options: Mapping[str, Any]
    out_format: str
    settle_seconds: float
    _seen: dict[str, tuple[Stamp, float]] = field(default_factory=dict)
    _refused: dict[str, Stamp] = field(default_factory=dict)
    _submitted: set[str] = field(default_factory=set)
    _held_back: str = ""

    @property
    def idle(self) -> bool:
        return not (self._seen or self._submitted)

    def poll(self) -> Iterator[Event]:
        """One look at the inbox and at the node. UnavailableError leaves everything to the next."""
        for name in sorted(self._submitted):
            yield from self._collect(name)
        for name, stamp in self._settled():
            try:
                yield from self._submit(name, stamp)
            except (InputError, ConflictError, NotFoundError) as error:
                self._refused[name] = stamp
                self._write(f"{name}.error", f"{error}\n")
                yield Event(name=name, message=str(error), failed=True)
            except LimitError as error:
                if str(error) != self._held_back:
                    self._held_back = str(error)
                    yield Event(name=name, message=f"held back: {error}")
                continue
            self._seen.pop(name, None)

    def _settled(self) -> list[tuple[str, Stamp]]:
        finished, now, seen = set(os.listdir(self.outbox)), time.monotonic(), {}
        for name in sorted(os.listdir(self.inbox)):
            done = name in self._submitted or f"{name}.json" in finished
            if done or name.startswith(".") or name.endswith(_UNFINISHED_SUFFIXES):
                continue
            if (stamp := _stamp(self.inbox / name)) and self._refused.get(name) != stamp:
                seen[name] = self._seen[name] if self._seen.get(name, (None,))[0] == stamp else (stamp, now)
        self._seen = seen
        return [
            (name, stamp)
            for name, (stamp, since) in seen.items()
            if now - since >= self.settle_seconds and not _open_for_writing(self.inbox / name)
        ]

    def _submit(self, name: str, stamp: Stamp) -> Iterator[Event]:
        loaded = self.read(self.inbox / name)
        if _stamp(self.inbox / name) != stamp:
            return
        self.client.submit(name, loaded.key, **self.options)
        self._submitted.add(name)
        with suppress(OSError):
            (self.outbox / f"{name}.error").unlink()
        yield Event(name=name, message="; ".join([f"submitted, {loaded.description}", *loaded.warnings]))

    def _collect(self, name: str) -> Iterator[Event]:
        state = self.client.status(name)["state"]
        if state in ("waiting", "running"):
            return
        if state == "done":
            result = self.client.fetch(name, wait=False)
            if result.bits:
                key = Key.from_bytes(result.packed, result.bits)
                write_key(self.outbox / f"{name}.key", key, format=self.out_format)
            self.client.acknowledge(name)
        report: Record = self.client.report(name)
        self._write(f"{name}.json", json.dumps(report, indent=2) + "\n")
        self._submitted.discard(name)
        verified = f"{report['verified_bits']:,} bits verified, {report['leaked_bits']:,} leaked"
        yield Event(name=name, message=report["reason"] or verified, failed=bool(report["reason"]))

    def _write(self, name: str, text: str) -> None:
        # Room is left for the suffix of a name too long to be a key ID.
        stem, _, suffix = name.rpartition(".")
        write_private(
            self.outbox / f"{os.fsdecode(os.fsencode(stem)[:248])}.{suffix}", text.encode(errors="replace")
        )


def _stamp(path: Path) -> Stamp | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return (status.st_size, status.st_mtime_ns) if path.is_file() else None


def _open_for_writing(path: Path) -> bool:
    """Linux refuses a read lease while the file is open for writing. Elsewhere this is False."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            # A writer who comes during the lease sends a signal, and the default one is fatal.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False
