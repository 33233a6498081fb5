"""An SQLite file that holds secrets, for the store and the key store: its lock, migrations and erasure."""

import errno
import logging
import os
import shutil
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qrecon_common.base.errors import ConflictError, InputError
from qrecon_common.base.files import sync_directory

_JOURNAL_KEPT_BYTES = 1 << 16
_log = logging.getLogger("qrecon")


def is_disk_fault(error: BaseException) -> bool:
    """Whether the disk or the file failed. SQLite's other errors, such as a broken constraint, are bugs."""
    return isinstance(error, OSError) or type(error) in (sqlite3.OperationalError, sqlite3.DatabaseError)


def is_disk_full(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOSPC
    return getattr(error, "sqlite_errorname", "") == "SQLITE_FULL"


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What differs between the two kinds of file, the store and the key store."""

    noun: str
    #: Migration i takes the file from format i to i + 1, where format 0 is an empty file.
    migrations: Sequence[Callable[["Database"], None]]
    #: The query for the role that the file belongs to.
    owner: str
    page_bytes: int
    application_id: int = 0
    #: A write-ahead log commits faster, and is emptied after an erasure. A rollback journal is overwritten.
    write_ahead: bool = True


class Database:
    """Secrets go in a column called `padded`, last in its row and behind a page of zeros.

    SQLite moves the head of a row between pages as tables change, and may leave a stale copy that
    secure_delete never sees. The padding pushes a secret into overflow pages, which stay put.
    """

    def __init__(self, path: Path | None, role: str, layout: Layout) -> None:
        """All due migrations run in one transaction, so a crash leaves the old format or the newest."""
        self.path, self.role, self._layout = path, role, layout
        #: Whether the log or the journal may hold an erased secret. After a crash it may, so this starts as
        #: True.
        self._scrub = True
        #: The size at which the log is written back, if `limit_log` has set one; and whether that must wait.
        self._log_limit, self._postponed = 0, False
        with self.opening():
            if path:
                _create_private(path)
            self._connection = sqlite3.connect(
                path or ":memory:", isolation_level=None, check_same_thread=False, timeout=0.5
            )
            # The exclusive lock keeps a second process out, and the system drops it however this one ends.
            for pragma in (
                "locking_mode = EXCLUSIVE",
                f"page_size = {layout.page_bytes}",
                f"journal_mode = {'WAL' if layout.write_ahead else 'PERSIST'}",
                "synchronous = FULL",
                "fullfsync = ON",
                "secure_delete = ON",
                "temp_store = MEMORY",
                "cache_size = -8192",
            ):
                self._connection.execute(f"PRAGMA {pragma}")
            self._connection.execute("BEGIN EXCLUSIVE")
            self._migrate(layout)
            self._connection.execute("COMMIT")
            with self.unless_disk_full():
                self.finish_erasure()

    def _migrate(self, layout: Layout) -> None:
        version, named = self.value("PRAGMA user_version"), f"the {layout.noun} {self.path}"
        if self.value("SELECT 1 FROM sqlite_master") and (
            not version or self.value("PRAGMA application_id") != layout.application_id
        ):
            raise InputError(f"{self.path} is a database, but not a {layout.noun}; move it away")
        if version > len(layout.migrations):
            raise InputError(f"{named} has format {version}, newer than this qrecon reads; upgrade qrecon")
        if version and (owner := self.value(layout.owner)) != self.role:
            raise InputError(f"{named} belongs to {owner}, but config.toml says {self.role}")
        for number, migrate in enumerate(layout.migrations[version:], version + 1):
            migrate(self)
            self.write_script(
                f"PRAGMA user_version = {number}; PRAGMA application_id = {layout.application_id}"
            )

    @contextmanager
    def opening(self) -> Iterator[None]:
        """After a failure at start-up, close the file and word the cause for the operator."""
        try:
            yield
        except BaseException as error:
            with suppress(AttributeError):
                self.close()
            if getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
                raise ConflictError(
                    f"another qrecon process is using {self.path}; a node folder serves one at a time"
                ) from None
            if is_disk_fault(error):
                raise InputError(f"cannot open {self.path}: {getattr(error, 'strerror', error)}") from None
            raise

    @contextmanager
    def unless_disk_full(self) -> Iterator[None]:
        """For work at start-up that can wait, so that a node on a full disk still starts."""
        try:
            yield
        except Exception as error:
            if not is_disk_full(error):
                raise
            self.rollback()
            _log.warning("the disk is full, so tidying %s must wait; free some space", self.path)

    def limit_log(self, size: int) -> None:
        """Write the log back whenever it reaches `size` bytes. The file may grow by as much each time."""
        # SQLite would do so inside COMMIT, where it cannot be postponed.
        self._connection.execute("PRAGMA wal_autocheckpoint = 0")
        # A log that has been written back is cut to this size, so a longer file always holds new pages.
        self._connection.execute(f"PRAGMA journal_size_limit = {size}")
        self._log_limit, self._log_path = size, f"{self.path and self.path.resolve()}-wal"

    def rows(self, query: str, *parameters: object) -> sqlite3.Cursor:
        return self._connection.execute(query, parameters)

    def value(self, query: str, *parameters: object) -> Any:
        """The first column of the first row, or None."""
        row = self._connection.execute(query, parameters).fetchone()
        return row[0] if row else None

    def write(self, statement: str, *parameters: object) -> sqlite3.Cursor:
        self._begin()
        return self._connection.execute(statement, parameters)

    def write_many(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        self._begin()
        self._connection.executemany(statement, rows)

    def write_script(self, script: str) -> None:
        """Run several statements in the open transaction, which sqlite3's `executescript` would commit."""
        for statement in script.split(";"):
            self.write(statement)

    def erase(self, statement: str, *parameters: object) -> None:
        """Delete secrets, so that the next commit leaves no copy in the file or in its log."""
        self._scrub |= self.write(statement, *parameters).rowcount > 0

    def discard(self, statement: str, *parameters: object) -> None:
        """Delete rows that hold nothing secret, without the cost of overwriting their pages."""
        # SQLite may skip writing a page so freed, and that page may be one whose erasure is still pending.
        self._connection.execute(f"PRAGMA secure_delete = {'ON' if self._scrub else 'FAST'}")
        try:
            self.write(statement, *parameters)
        finally:
            self._connection.execute("PRAGMA secure_delete = ON")

    def padded(self, secret: bytes) -> bytes:
        return bytes(self._layout.page_bytes) + secret

    def read_secret(self, table: str, row: int, start: int = 0, size: int = -1) -> bytes:
        with self._connection.blobopen(table, "padded", row, readonly=True) as blob:
            blob.seek(self._layout.page_bytes + start)
            return blob.read(size)

    def write_secret(self, table: str, row: int, start: int, secret: bytes) -> None:
        """Overwrite part of a row's secret where it lies."""
        self._begin()
        with self._connection.blobopen(table, "padded", row) as blob:
            blob.seek(self._layout.page_bytes + start)
            blob.write(secret)

    def remember(self, name: str, value: object) -> None:
        """Keep a small named value in the table `meta`, for `recall`."""
        self.write("INSERT OR REPLACE INTO meta VALUES (?, ?)", name, value)

    def recall(self, name: str) -> Any:
        return self.value("SELECT value FROM meta WHERE name = ?", name)

    def commit(self) -> bool:
        """Returns whether there was anything to commit."""
        if pending := self._connection.in_transaction:
            self._connection.execute("COMMIT")
            self._write_back()
        return pending

    @contextmanager
    def writing_back_last(self) -> Iterator[None]:
        """Put off a commit's slower half until the end, so that the peer can have its messages meanwhile."""
        pending, self._postponed = self._connection.in_transaction, True
        try:
            yield
        finally:
            self._postponed = False
        if pending:
            self._write_back()

    def _write_back(self) -> None:
        if self._postponed:
            return
        self.finish_erasure()
        # The commit stands whether or not this works, and the next one tries again.
        with suppress(OSError, sqlite3.OperationalError):
            if 0 < self._log_limit < os.stat(self._log_path).st_size:
                self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def finish_erasure(self) -> None:
        """Get rid of the old pages, if any held a secret. Safe only after a commit, which retires them."""
        if not self._scrub:
            return
        if self._layout.write_ahead:
            self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        elif self.path:
            try:
                with suppress(FileNotFoundError), open(f"{self.path.resolve()}-journal", "r+b") as journal:
                    journal.write(bytes(size := os.fstat(journal.fileno()).st_size))
                    journal.flush()
                    os.fsync(journal.fileno())
                    journal.truncate(min(size, _JOURNAL_KEPT_BYTES))
            except OSError as error:
                # The commit stands, so failing would only lose its keys. The next commit tries again.
                _log.warning("cannot erase the journal of %s: %s; check the disk", self.path, error.strerror)
                return
        self._scrub = False

    def rollback(self) -> None:
        self._connection.rollback()

    def free_bytes(self) -> float:
        """What the store can still grow by, counting its own unused pages."""
        if self.path is None:
            return float("inf")
        unused = self.value("PRAGMA freelist_count") * self._layout.page_bytes
        return shutil.disk_usage(self.path).free + unused

    def close(self) -> None:
        self._connection.close()

    def _begin(self) -> None:
        """Open a transaction, unless one is open. It lasts until `commit` or `rollback`."""
        if not self._connection.in_transaction:
            self._connection.execute("BEGIN")


def _create_private(path: Path) -> None:
    """Make the file and its logs readable by this user only. SQLite gives a new log the file's mode."""
    # Closing any descriptor of a file drops the process's locks on it, so one that exists is not opened.
    if not path.exists():
        path.touch(mode=0o600)
        sync_directory(path.parent)
    for file in (path, Path(f"{path}-journal"), Path(f"{path}-wal")):
        if file.exists() and file.stat().st_mode & 0o077:
            file.chmod(0o600)
