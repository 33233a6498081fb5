"""A real SQLite store, in memory, whose next write or commit can be made to fail."""

import hashlib
import marshal
import sqlite3
from functools import cache

from qrecon_common.store.database import Database
from qrecon_common.store.older.migrations import LAYOUT

#: A number n is a fault too: the write that follows n good ones fails.
COMMIT_FAULTS = "commit fails", "commit stands but fails", "crash before commit", "crash after commit"


def _packed(row):
    """Version 2 is the last whose bytes follow from the values alone."""
    return hashlib.sha256(marshal.dumps(row, 2)).digest()


class Crash(BaseException):
    """The process is gone, so no handler of the engine's may run."""


class Disk(Database):
    fault = None
    #: Is called after each commit that wrote anything.
    committed = staticmethod(lambda: None)

    def __init__(self, role, layout=LAYOUT):
        super().__init__(None, role, layout)
        self.tables = [name for (name,) in self.rows("SELECT name FROM sqlite_master WHERE type = 'table'")]

    @property
    def dirty(self):
        return self._connection.in_transaction

    def wipe(self):
        """Back to a new store. Unlike a new connection, this keeps the prepared statements."""
        self.fault = None
        self.rollback()
        for table in self.tables:
            self.write(f"DELETE FROM {table}")
        self.remember("role", self.role)
        self.remember("fingerprint_key", bytes(32))

    def digest(self):
        """Of every row, committed or not."""
        tables = [sorted(map(_packed, self.rows(f"SELECT * FROM {table}"))) for table in self.tables]
        return hashlib.sha256(repr(tables).encode()).digest()

    def _begin(self):
        super()._begin()
        if self.fault is not None and isinstance(self.fault, int):
            self._strike(0)
            self.fault -= 1

    def commit(self):
        self._strike("commit fails", "crash before commit")
        if self.dirty:
            super().commit()
            self.committed()
        self._strike("commit stands but fails", "crash after commit")

    def _strike(self, *faults):
        if (fault := self.fault) in faults:
            self.fault = None
            raise Crash if "crash" in str(fault) else sqlite3.OperationalError("disk I/O error")


#: One for each role, so only one pair of nodes can run at a time.
disk_of = cache(Disk)
