"""The vault's SQLite file: its schema, durable transactions, and erasure of what they delete."""

import logging
import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qrecon_common.errors import InputError, LimitError, QreconError, UnavailableError
from qrecon_common.files import sync_directory

PAGE_BYTES = 512
UNIT_BYTES = 32  # the default key; blocks are divided in multiples of it
_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"qrVa")
_JOURNAL_KEPT_BYTES = 1 << 16

_SCHEMA = (
    "CREATE TABLE owner (role TEXT NOT NULL)",
    # Kept for ever, so that a block which was used up cannot be deposited again.
    "CREATE TABLE deposits (block_id BLOB PRIMARY KEY, fingerprint BLOB NOT NULL) WITHOUT ROWID",
    # This side issues the bytes from share_start to share_end, and has yet to issue the last `unissued`.
    """CREATE TABLE blocks (
        number INTEGER PRIMARY KEY, block_id BLOB NOT NULL UNIQUE, tag_key BLOB NOT NULL,
        share_start INTEGER NOT NULL, share_end INTEGER NOT NULL,
        unissued INTEGER NOT NULL, undelivered INTEGER NOT NULL)""",
    f"CREATE INDEX stocked ON blocks (number, unissued) WHERE unissued >= {UNIT_BYTES}",
    f"CREATE INDEX scraps ON blocks (unissued) WHERE unissued < {UNIT_BYTES}",
    """CREATE TABLE pieces (
        block INTEGER NOT NULL, start INTEGER NOT NULL, padded BLOB NOT NULL, UNIQUE (block, start))""",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {_VERSION}",
)
_SETTINGS = (
    f"page_size = {PAGE_BYTES}",
    "locking_mode = EXCLUSIVE",
    # A write-ahead log keeps deleted pages, and a journal that is unlinked leaves them in free disk blocks.
    "journal_mode = PERSIST",
    "synchronous = FULL",
    "fullfsync = ON",
    "secure_delete = ON",
    "temp_store = MEMORY",
)

_log = logging.getLogger(__name__)


class Database:
    """One connection that holds the file's lock until closed. Threads take turns."""

    def __init__(self, path: Path, role: str) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._closed = False
        try:
            with suppress(FileExistsError):
                os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
                sync_directory(path.parent)
            self._journal = Path(f"{path.resolve()}-journal")
            self._connection = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot open the vault {path}: {error}; check its folder") from None
        try:
            self._prepare(role)
        except BaseException:
            self._connection.close()
            raise

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All or nothing. Once the block is left, its changes are durable and what it deleted is erased."""
        with self._lock:
            if self._closed:
                raise UnavailableError("the vault is closed; try again once the node has started")
            changes = self._connection.total_changes
            try:
                with self._connection:
                    self._connection.execute("BEGIN EXCLUSIVE")
                    yield self._connection
            except sqlite3.Error as error:
                raise _explain(error) from None
            if self._connection.total_changes != changes:
                self._wipe_journal()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._connection.close()

    def _prepare(self, role: str) -> None:
        try:
            for setting in _SETTINGS:
                self._connection.execute(f"PRAGMA {setting}")
            with self._connection:
                self._connection.execute("BEGIN EXCLUSIVE")
                if not self._connection.execute("SELECT 1 FROM sqlite_master").fetchone():
                    for statement in _SCHEMA:
                        self._connection.execute(statement)
                    self._connection.execute("INSERT INTO owner VALUES (?)", (role,))
                self._check_owner(role)
            for file in (self.path, self._journal):
                with suppress(FileNotFoundError):
                    file.chmod(0o600)
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise InputError(f"the vault {self.path} is in use; stop the node that has it open") from None
            raise InputError(
                f"cannot open the vault {self.path}: {error}; check the file, its permissions and the disk"
            ) from None
        self._wipe_journal()  # a crash may have come between a commit and its wipe

    def _check_owner(self, role: str) -> None:
        if self._connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise InputError(f"{self.path} is a database, but not a vault; move it away")
        (version,) = self._connection.execute("PRAGMA user_version").fetchone()
        if version != _VERSION:
            raise InputError(
                f"the vault {self.path} has format {version}, and this qrecon reads {_VERSION}; "
                "upgrade qrecon"
            )
        (owner,) = self._connection.execute("SELECT role FROM owner").fetchone()
        if owner != role:
            raise InputError(f"the vault {self.path} belongs to {owner}, not {role}; each node needs its own")

    def _wipe_journal(self) -> None:
        """Overwrite the old pages in the journal. Safe only straight after a commit, which retires them."""
        try:
            with self._journal.open("r+b") as journal:
                size = os.fstat(journal.fileno()).st_size
                journal.write(bytes(size))
                journal.flush()
                os.fsync(journal.fileno())
                if size > _JOURNAL_KEPT_BYTES:
                    journal.truncate(_JOURNAL_KEPT_BYTES)
        except FileNotFoundError:
            pass
        except OSError as error:
            # The commit stands, so failing the request would only lose its keys. The next commit wipes again.
            _log.warning("cannot erase %s: %s; check the disk", self._journal, error.strerror)


def _explain(error: sqlite3.Error) -> QreconError:
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
        return LimitError("the vault's disk is full; free some space and try again")
    return UnavailableError(f"the vault cannot be read or written ({error}); check the node's disk")
