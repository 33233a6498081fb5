"""A node's durable state, in one SQLite file. One thread at a time may use it."""

from pathlib import Path

from qrecon_common.store.database import STORE_ERRORS, Database
from qrecon_common.store.jobs import Job, Jobs
from qrecon_common.store.journal import StoredJournal
from qrecon_common.store.marks import Marks
from qrecon_common.store.migrations import MIGRATIONS
from qrecon_common.store.pieces import Pieces
from qrecon_common.store.pool import Pool

__all__ = ["STORE_ERRORS", "Job", "Store"]


class Store:
    """Writes join one open transaction, which `database.commit` makes durable."""

    def __init__(self, folder: Path | None, role: str) -> None:
        """Open the store of a node folder and take in its pool files. With None, it lives in memory."""
        self.database = Database(folder, role, MIGRATIONS)
        self.role = role
        self.jobs = Jobs(self.database)
        self.pieces = Pieces(self.database)
        self.pool = Pool(self.database)
        try:
            with self.database.opening():
                self.marks = Marks(self.database)
                for number in self.jobs.unfinished_uploads():
                    self.drop_upload(number)
                if folder:
                    self.pool.take_files(folder / "pool")
                self.database.commit()
        except BaseException:
            self.database.close()
            raise

    def rollback(self) -> None:
        self.database.rollback()
        self.marks.reload()

    def journal(self, job: Job) -> StoredJournal:
        return StoredJournal(self.database, job, corrects=self.role == "bob")

    def drop_upload(self, number: int) -> None:
        if self.jobs.drop_upload(number):
            self.pieces.erase(number)
            self.marks.forget(number)
