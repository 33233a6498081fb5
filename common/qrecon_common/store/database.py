"""An SQLite file that holds secrets: its lock, its migrations, its transactions and erasure."""

import os
import shutil
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qrecon_common.errors import ConflictError, InputError

FILE_NAME = "store.sqlite3"
#: What a failing disk raises.
STORE_ERRORS = (sqlite3.Error, OSError)
PAGE_BYTES = 8192
Migration = Callable[["Database"], None]


class Database:
    """Secrets go in a column called `padded`, last in its row and behind a page of zeros.

    SQLite moves the head of a row between pages as tables change, and may leave a stale copy that
    secure_delete never sees. The padding pushes a secret into overflow pages, which stay put.
    """

    def __init__(self, folder: Path | None, role: str, migrations: Sequence[Migration]) -> None:
        """Migration i takes the file from format i to i + 1, where format 0 is an empty file."""
        self._folder = folder
        self._path = folder / FILE_NAME if folder else ":memory:"
        self._scrub = True
        with self.opening():
            if folder:
                _create_private(folder / FILE_NAME)
            self._connection = sqlite3.connect(
                self._path, isolation_level=None, check_same_thread=False, timeout=0.5
            )
            try:
                self._prepare(role, migrations)
            except BaseException:
                self.close()
                raise

    def _prepare(self, role: str, migrations: Sequence[Migration]) -> None:
        # The exclusive lock keeps a second process out, and the system drops it however this one ends.
        for pragma in (
            "locking_mode = EXCLUSIVE",
            f"page_size = {PAGE_BYTES}",
            "journal_mode = WAL",
            "synchronous = FULL",
            "fullfsync = ON",
            "secure_delete = ON",
            "temp_store = MEMORY",
            "cache_size = -8192",
        ):
            self._connection.execute(f"PRAGMA {pragma}")
        self._connection.execute("BEGIN EXCLUSIVE")
        version = self.value("PRAGMA user_version")
        if version > len(migrations):
            raise InputError(f"{self._path} has format {version}, newer than this qrecon reads; upgrade it")
        if version and self.recall("role") != role:
            raise InputError(f"{self._path} belongs to {self.recall('role')}, but config.toml says {role}")
        for number, migrate in enumerate(migrations[version:], version + 1):
            migrate(self)
            self.write(f"PRAGMA user_version = {number}")
        if not version:
            self.remember("role", role)
            self.remember("fingerprint_key", os.urandom(32))
        self.commit()

    @contextmanager
    def opening(self) -> Iterator[None]:
        """Word a failure at start-up for the operator."""
        try:
            yield
        except STORE_ERRORS as error:
            if getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
                raise ConflictError(
                    f"another qrecon process is using {self._folder}; a node folder serves one at a time"
                ) from None
            raise InputError(f"cannot open {self._path}: {getattr(error, 'strerror', error)}") from None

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

    def erase(self, statement: str, *parameters: object) -> None:
        """Delete secrets, so that the next commit leaves no copy in the file or in its log."""
        self._scrub |= self.write(statement, *parameters).rowcount > 0

    def padded(self, secret: bytes) -> bytes:
        return bytes(PAGE_BYTES) + secret

    def read_secret(self, table: str, row: int, start: int = 0, size: int = -1) -> bytes:
        with self._connection.blobopen(table, "padded", row, readonly=True) as blob:
            blob.seek(PAGE_BYTES + start)
            return blob.read(size)

    def write_secret(self, table: str, row: int, start: int, secret: bytes) -> None:
        """Overwrite part of a row's secret where it lies."""
        self._begin()
        with self._connection.blobopen(table, "padded", row) as blob:
            blob.seek(PAGE_BYTES + start)
            blob.write(secret)

    def remember(self, name: str, value: object) -> None:
        self.write("INSERT OR REPLACE INTO meta VALUES (?, ?)", name, value)

    def recall(self, name: str) -> Any:
        return self.value("SELECT value FROM meta WHERE name = ?", name)

    def commit(self) -> None:
        if self._connection.in_transaction:
            self._connection.execute("COMMIT")
            if self._scrub:
                self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                self._scrub = False

    def rollback(self) -> None:
        self._connection.rollback()

    def free_bytes(self) -> float:
        """What the store can still grow by, counting its own unused pages."""
        if self._folder is None:
            return float("inf")
        unused = self.value("PRAGMA freelist_count") * self.value("PRAGMA page_size")
        return shutil.disk_usage(self._folder).free + unused

    def close(self) -> None:
        self._connection.close()

    def _begin(self) -> None:
        if not self._connection.in_transaction:
            self._connection.execute("BEGIN")


def _create_private(path: Path) -> None:
    """SQLite gives its log the mode of the main file."""
    # Closing any descriptor of a file drops the process's locks on it, so one that exists is not opened.
    if not path.exists():
        path.touch(mode=0o600)
    if path.stat().st_mode & 0o077:
        path.chmod(0o600)
