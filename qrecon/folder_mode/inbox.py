"""Folder mode: key files in, results and reports out. A file's name is its key ID."""

import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from qrecon.client import Client
from qrecon.folder_mode.outbox import Outbox, Stamp
from qrecon.formats.keys import LoadedKey
from qrecon.formats.records import RecordFile
from qrecon.formats.tags import TagFile
from qrecon.results import Record
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import ConflictError, InputError, LimitError, NotFoundError, OtherOptionsError
from qrecon_common.base.files import FileInUseError
from qrecon_common.engine.states import ROUTINE_WAITS

_UNFINISHED_SUFFIXES = (".tmp", ".part", ".partial", "~")
_REFUSALS = (InputError, ConflictError, NotFoundError)
#: Long enough for the other side's watcher to let a file settle and submit it.
_PAIRING_SECONDS = 10.0


class _StillChangingError(Exception):
    """The file was written to while it was read."""


@dataclass(frozen=True, kw_only=True)
class Event:
    name: str
    message: str
    #: Some or all of the key was not released.
    failed: bool = False
    #: It needs a person's attention, though nothing failed.
    warning: bool = False


@dataclass(kw_only=True)
class Watcher:
    """A key is finished once its report is in `outbox`, so a watcher can be restarted at any time.

    The report holds its input's stamp. When the stamp changes, the node is asked whether the bits did.
    """

    client: Client
    inbox: Path
    outbox: Path
    read: Callable[[Path], LoadedKey | RecordFile | TagFile]
    options: Mapping[str, Any]
    out_format: str
    settle_seconds: float
    #: Files that await their turn, and since when each has been unchanged.
    _seen: dict[str, tuple[Stamp, float]] = field(default_factory=dict)
    #: Files that need nothing more until their stamp changes, or whether they have a report does.
    _handled: dict[str, tuple[Stamp, bool]] = field(default_factory=dict)
    #: Files whose keys are on the node and have not ended.
    _submitted: dict[str, Stamp] = field(default_factory=dict)
    #: The limit for which the node last refused a file, so that it is reported once.
    _held_back: str = ""
    #: Since when every submitted key has been waiting, and whether that has been said.
    _stalled_since: float | None = None
    _stall_told: bool = False

    def __post_init__(self) -> None:
        self._results = Outbox(self.outbox, self.out_format)

    @property
    def idle(self) -> bool:
        return not (self._seen or self._submitted)

    def poll(self) -> Iterator[Event]:
        """One look at the inbox and at the node. UnavailableError leaves everything to the next."""
        for event in self._poll():
            yield replace(event, message=self._without_path(event.name, event.message))

    def _without_path(self, name: str, message: str) -> str:
        """A reader's message starts with the file's path, but events and results bear its name already."""
        return message.replace(f"{self.inbox / name}: ", "")

    def _poll(self) -> Iterator[Event]:
        settled, in_use = self._settled(), list[FileInUseError]()
        for name in sorted(self._submitted):
            # A result is held while its input is being rewritten, as it may not be that input's any more.
            if name in settled or name not in self._seen:
                with _deferring(in_use):
                    yield from self._collect(name, settled.get(name))
        for name, stamp in settled.items():
            if name in self._seen and name not in self._submitted:
                with _deferring(in_use):
                    yield from self._take(name, stamp)
        if in_use:
            raise in_use[0]

        yield from self._explain_stall()

    def _explain_stall(self) -> Iterator[Event]:
        """Warn once if no submitted key has started for a while, as when the two sides' file names differ."""
        if not self._submitted:
            self._stalled_since = None
        elif self._stalled_since is None:
            self._stalled_since, self._stall_told = time.monotonic(), False
        elif not self._stall_told and time.monotonic() - self._stalled_since >= _PAIRING_SECONDS:
            name = min(self._submitted)
            detail = self.client.status(name)["detail"]
            self._stall_told = True
            state = detail if detail in ROUTINE_WAITS else f"waiting{f', as {detail}' if detail else ''}"
            message = (
                f"still {state}; files pair by their whole name, so the "
                f"other side's must also be called {name} (alice_008.txt and bob_008.txt never pair)"
            )
            yield Event(name=name, message=message, warning=True)

    def _settled(self) -> dict[str, Stamp]:
        """The files that need work and have stopped changing, with their stamps."""
        finished, now, seen, handled = self._results.finished_names(), time.monotonic(), {}, {}
        for name in sorted(os.listdir(self.inbox)):
            if name.startswith(".") or name.endswith(_UNFINISHED_SUFFIXES):
                continue
            if not (stamp := Stamp.of(self.inbox / name)) or self._submitted.get(name) == stamp:
                continue
            if name in self._seen and self._seen[name][0] == stamp:
                seen[name] = self._seen[name]
            elif self._handled.get(name) == (stamp, name in finished) or self._is_reported(name, stamp):
                handled[name] = (stamp, name in finished)
            else:
                seen[name] = (stamp, now)
        self._seen, self._handled = seen, handled
        return {
            name: stamp
            for name, (stamp, since) in seen.items()
            if now - since >= self.settle_seconds and not _open_for_writing(self.inbox / name)
        }

    def _is_reported(self, name: str, stamp: Stamp) -> bool:
        finished = self._results.finished(name, stamp)
        return bool(finished and (finished.same_file or (finished.reusable and finished.older_than_report)))

    def _take(self, name: str, stamp: Stamp) -> Iterator[Event]:
        """Submit a settled file, or if its name is finished already, check that it holds the same bits."""
        finished = self._results.finished(name, stamp)
        try:
            if not finished or finished.reusable:
                yield self._submit(name, stamp)
            elif reason := self._difference(name, stamp, presume_same=finished.older_than_report):
                yield self._refuse(name, reason, self._results.set_key_aside(name))
            else:
                self._results.remove(name, "error")
        except _StillChangingError:
            return
        except _REFUSALS as error:
            same_bits = isinstance(error, OtherOptionsError)
            yield self._refuse(name, str(error), None if same_bits else self._results.set_key_aside(name))
        except LimitError as error:
            if str(error) != self._held_back:
                self._held_back = str(error)
                yield Event(name=name, message=f"held back: {error}")
            return
        self._handled[name] = (stamp, finished is not None)
        del self._seen[name]

    @contextmanager
    def _unchanged(self, name: str, stamp: Stamp) -> Iterator[None]:
        try:
            yield
        finally:
            if Stamp.of(self.inbox / name) != stamp:
                raise _StillChangingError

    def _send(self, name: str, stamp: Stamp) -> tuple[str, Record]:
        """The file's description, and the node's answer."""
        with self._unchanged(name, stamp):
            loaded = self.read(self.inbox / name)
        if isinstance(loaded, LoadedKey):
            return loaded.description, self.client.submit(
                name, loaded.key, warnings=loaded.warnings, **self.options
            )

        def batches() -> Iterator[Any]:
            with self._unchanged(name, stamp):
                yield from loaded._read()

        if isinstance(loaded, TagFile):
            tags = replace(loaded, _read=batches)
            return loaded.description, self.client.submit_tags(name, tags, tags.tagger, **self.options)
        watched = replace(loaded, _read=batches)
        return loaded.description, self.client.submit_records(name, watched, **self.options)

    def _submit(self, name: str, stamp: Stamp) -> Event:
        description, status = self._send(name, stamp)
        self._submitted[name] = stamp
        for suffix in ("json", "error"):
            self._results.remove(name, suffix)
        return Event(name=name, message="; ".join([f"submitted, {description}", *status["warnings"]]))

    def _difference(self, name: str, stamp: Stamp, *, presume_same: bool = False) -> str:
        """Why the file cannot pass for the key that ended under its name; empty if it has the same bits."""
        try:
            # Under an ID that is free, a submission would start a key instead of being compared.
            if not _disclosed(self.client.status(name)):
                raise NotFoundError("this node has not reconciled it")
            self._send(name, stamp)
        except OtherOptionsError:
            return ""
        except ConflictError:
            return "new data under a finished name was not reconciled; give the file a new name"
        except (InputError, NotFoundError) as error:
            if not presume_same:
                return f"the file has changed, and cannot be compared with the key of that name: {error}"
        return ""

    def _refuse(self, name: str, reason: str, old_key: Path | None) -> Event:
        message = f"{reason}; {_kept_as(old_key)}" if old_key else reason
        self._results.write_error(name, self._without_path(name, message))
        return Event(name=name, message=message, failed=True)

    def _collect(self, name: str, rewritten: Stamp | None) -> Iterator[Event]:
        """Write a key's results if it has ended. `rewritten` is its input's stamp, if that has changed."""
        status = self.client.status(name)
        if status["state"] != "waiting":
            self._stalled_since = None
        if status["state"] in ("waiting", "running"):
            return
        try:
            reason = self._difference(name, rewritten) if rewritten and _disclosed(status) else ""
        except _StillChangingError:
            return
        old_key = self._save_key(name, status["state"], aside=bool(reason))
        report: Record = self.client.report(name)
        if rewritten and reason:
            yield self._refuse(name, reason, old_key)
            self._handled[name] = (rewritten, True)
            del self._seen[name]
        elif old_key:
            yield Event(name=name, message=_kept_as(old_key), warning=True)
        self._results.write_report(name, report, self._submitted[name])
        del self._submitted[name]
        verified = f"{report['verified_bits']:,} bits verified, {report['leaked_bits']:,} leaked"
        if report["amplification"]:
            verified += f", {report['amplification']['secret_bits']:,} secret"
        message = report["reason"] or "; ".join(filter(None, (verified, status["detail"])))
        yield Event(name=name, message=message, failed=bool(report["reason"]))

    def _save_key(self, name: str, state: str, *, aside: bool) -> Path | None:
        """Leave this input's key under NAME.key, or none. Returns where an earlier key is kept."""
        if state == "acknowledged" and not aside:
            return None
        result = self.client.fetch(name, wait=False) if state == "done" else None
        key = Key.from_bytes(result.packed, result.bits) if result and result.bits else None
        if key and not aside:
            old_key = self._results.write_key(name, key)
        else:
            old_key = self._results.set_key_aside(name)
            if key:
                old_key = self._results.write_key_aside(name, key)
        if result:
            self.client.acknowledge(name)
        return old_key


@contextmanager
def _deferring(errors: list[FileInUseError]) -> Iterator[None]:
    """A result that is open in another program must not hold up the other keys."""
    try:
        yield
    except FileInUseError as error:
        errors.append(error)


def _disclosed(status: Record) -> int:
    return status["leaked_bits"] + status["announced_bits"]


def _kept_as(old_key: Path) -> str:
    return f"the earlier key of that name is kept as {old_key.name}"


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
