"""A node's durable state, in one SQLite file. One thread at a time may use it."""

from pathlib import Path

from qrecon_common.protocol.effects import Kind
from qrecon_common.store.database import Database, is_disk_fault
from qrecon_common.store.history import History
from qrecon_common.store.jobs import Job, Jobs
from qrecon_common.store.marks import Marks
from qrecon_common.store.migrations import LAYOUT
from qrecon_common.store.pieces import Pieces
from qrecon_common.store.pool import Pool
from qrecon_common.store.transcripts import Transcripts

__all__ = ["Job", "Store", "is_disk_fault"]


class Store:
    """Writes join one open transaction, which `database.commit` makes durable."""

    def __init__(self, folder: Path | None, role: str) -> None:
        """Open the store of a node folder and take in its pool files. With None, it lives in memory."""
        self.database = database = Database(folder and folder / "store.sqlite3", role, LAYOUT)
        #: Where this side's verified frames are.
        self.reconciled = Kind.CORRECTED if role == "bob" else Kind.SIFTED
        self.jobs, self.transcripts = Jobs(database), Transcripts(database)
        self.pieces, self.pool = Pieces(database), Pool(database)
        self.history = History(database)
        with database.opening():
            self.marks = Marks(database)
            for number in self.jobs.unfinished_uploads():
                self.drop_upload(number)
            if folder:
                self.pool.take_files(folder / "pool")
            database.commit()

    def rollback(self) -> None:
        self.database.rollback()
        self.jobs.reload()
        self.marks.reload()
        self.pool.reload()

    def drop_upload(self, number: int) -> None:
        if self.jobs.drop_upload(number):
            self.pieces.erase(number)
            self.marks.forget(number)
