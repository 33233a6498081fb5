"""A node's durable state, in one SQLite file. One thread at a time may use it.

database.py opens the file, and erases secrets from it. Each part of Store has a module in tables/:
blocks.py the ledger, pieces.py the key bits, transcripts.py the messages, pool.py the MAC keys, history.py
the figures for plots, streams.py the input of streams, and fingerprints.py what reuse.py needs to recognise
bits. reserve.py keeps room for a full disk.

The tables keep their released names. In SQL a block is a `job`, and its fingerprints are `marks`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qrecon_common.protocol.storage import Kind
from qrecon_common.store.database import Database, is_disk_fault, is_disk_full
from qrecon_common.store.older.migrations import LAYOUT
from qrecon_common.store.reserve import Reserve
from qrecon_common.store.tables.blocks import UNFINISHED, Blocks, StoredBlock
from qrecon_common.store.tables.fingerprints import Fingerprints
from qrecon_common.store.tables.history import History
from qrecon_common.store.tables.pieces import Pieces
from qrecon_common.store.tables.pool import Pool
from qrecon_common.store.tables.streams import Streams
from qrecon_common.store.tables.transcripts import Transcripts
from qrecon_common.v1 import local_pb2 as api

__all__ = ["Store", "StoredBlock", "is_disk_fault", "is_disk_full"]
#: The states in which the store holds a key's bits. The first is that of an upload.
_HOLDING_BITS = (api.KEY_STATE_UNSPECIFIED, *UNFINISHED, api.KEY_STATE_DONE)
#: How much an erasure in steps overwrites in one commit, where there is no reserve to size the step by.
_STEP_BYTES = 1 << 20


class Store:
    """Writes join one open transaction, which `database.commit` makes durable."""

    def __init__(self, folder: Path | None, role: str, reserve: Reserve | None = None) -> None:
        """Open the store of a node folder and take in its pool files. With None, it lives in memory."""
        self.database = database = Database(folder and folder / "store.sqlite3", role, LAYOUT)
        #: The kind of piece that holds this side's verified frames. Only Bob has a corrected copy.
        self.reconciled = Kind.CORRECTED if role == "bob" else Kind.SIFTED
        self.blocks, self.transcripts = Blocks(database), Transcripts(database)
        self.pieces, self.pool = Pieces(database), Pool(database)
        self.history, self.streams = History(database), Streams(database)
        self.reserve = reserve or Reserve()
        # A crash may have come between the steps of an erasure.
        self._leftovers = True
        with database.opening():
            if self.reserve.size:
                database.limit_log(self.reserve.size // 2)
            self.fingerprints = Fingerprints(database)
            with database.unless_disk_full():
                database.commit()
                with self.erasing_in_steps():
                    for number in self.blocks.unfinished_uploads():
                        self.drop_upload(number)
                if folder:
                    self.pool.take_files(folder / "pool")
            self.rollback()

    @contextmanager
    def erasing_in_steps(self) -> Iterator[None]:
        """Commit the changes made within, and only then erase the keys that they ended, a little at a time.

        To overwrite a key in one commit takes as much free disk as the key does.
        """
        self.pieces.defer_erasure = self._leftovers = True
        try:
            yield
        finally:
            self.pieces.defer_erasure = False
        self.database.commit()
        self.database.finish_erasure()
        self.erase_leftovers()

    def erase_leftovers(self) -> None:
        """Finish an erasure in steps. Call it before any upload, which may reuse an erased block's number."""
        if self._leftovers:
            self.pieces.erase_leftovers(_HOLDING_BITS, self.reserve.size // 8 or _STEP_BYTES)
            self._leftovers = False

    def rollback(self) -> None:
        self.database.rollback()
        self.blocks.reload()
        self.fingerprints.reload()
        self.pool.reload()

    def drop_upload(self, number: int) -> None:
        if self.blocks.drop_upload(number):
            self.pieces.erase(number)
            self.fingerprints.forget(number)
