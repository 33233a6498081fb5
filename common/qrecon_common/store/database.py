"""The SQLite file: its schema, its lock and its transactions."""

import os
import shutil
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qrecon_common.errors import ConflictError, InputError

FILE_NAME = "store.sqlite3"
VERSION = 1
#: What a failing disk raises.
STORE_ERRORS = (sqlite3.Error, OSError)

_SCHEMA = (
    "CREATE TABLE meta (name TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID",
    """CREATE TABLE jobs (
        number INTEGER PRIMARY KEY,
        key_id TEXT UNIQUE,  -- NULL while the key is being uploaded
        state INTEGER NOT NULL DEFAULT 0,  -- a KeyState
        key_bits INTEGER NOT NULL,
        options BLOB NOT NULL DEFAULT x'',
        session BLOB UNIQUE,
        fingerprint BLOB UNIQUE,
        submitted_at REAL NOT NULL DEFAULT 0,
        paired_at REAL,
        detail TEXT NOT NULL DEFAULT '',
        stop BLOB,  -- what the peer is told if it asks about this key again
        deliver INTEGER NOT NULL DEFAULT 0,
        verified_bits INTEGER NOT NULL DEFAULT 0,
        discarded_bits INTEGER NOT NULL DEFAULT 0,
        syndromes INTEGER NOT NULL DEFAULT 0,
        verification INTEGER NOT NULL DEFAULT 0,
        requests INTEGER NOT NULL DEFAULT 0,
        verdicts INTEGER NOT NULL DEFAULT 0,
        error_count INTEGER NOT NULL DEFAULT 0
    )""",
    "CREATE INDEX jobs_by_state ON jobs (state, submitted_at, key_bits, deliver)",
    "CREATE TABLE reports (job INTEGER PRIMARY KEY, report BLOB NOT NULL)",
    """CREATE TABLE pieces (
        job INTEGER NOT NULL, kind INTEGER NOT NULL, start INTEGER NOT NULL, data BLOB NOT NULL,
        PRIMARY KEY (job, kind, start)
    )""",
    """CREATE TABLE exchanges (
        job INTEGER NOT NULL, frame INTEGER NOT NULL, step INTEGER NOT NULL,
        request BLOB NOT NULL, reply BLOB, estimate REAL, iterations INTEGER, errors INTEGER,
        PRIMARY KEY (job, frame, step)
    )""",
    """CREATE TABLE pool (
        position INTEGER PRIMARY KEY AUTOINCREMENT,
        name BLOB NOT NULL UNIQUE,
        secret BLOB NOT NULL,
        job INTEGER,  -- the key for which Bob has reserved it
        signed INTEGER NOT NULL DEFAULT 0,
        failures INTEGER NOT NULL DEFAULT 0
    )""",
    "CREATE INDEX pool_by_job ON pool (job)",
    "CREATE TABLE batches (name BLOB PRIMARY KEY) WITHOUT ROWID",
)


class Database:
    def __init__(self, folder: Path | None, role: str) -> None:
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
                self._prepare(role)
            except BaseException:
                self.close()
                raise

    def _prepare(self, role: str) -> None:
        # The exclusive lock keeps a second process out, and the system drops it however this one ends.
        for pragma in (
            "locking_mode = EXCLUSIVE",
            "page_size = 8192",
            "journal_mode = WAL",
            "synchronous = FULL",
            "secure_delete = ON",
            "temp_store = MEMORY",
            "cache_size = -8192",
        ):
            self._connection.execute(f"PRAGMA {pragma}")
        self._connection.execute("BEGIN EXCLUSIVE")
        version = self.value("PRAGMA user_version")
        if version > VERSION:
            raise InputError(f"{self._path} has format {version}, newer than this qrecon reads; upgrade it")
        if version == 0:
            for statement in (*_SCHEMA, f"PRAGMA user_version = {VERSION}"):
                self.write(statement)
            self.remember("role", role)
            self.remember("fingerprint_key", os.urandom(32))
        if self.recall("role") != role:
            raise InputError(f"{self._path} belongs to {self.recall('role')}, but config.toml says {role}")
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
