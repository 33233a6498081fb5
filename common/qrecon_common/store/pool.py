"""The authentication pool: one segment for each key, in batches whose names are remembered for good."""

from pathlib import Path

from qrecon_common.errors import ConflictError, InputError
from qrecon_common.files import sync_directory
from qrecon_common.protocol.authentication import BATCH_NAME_BYTES, SEGMENT_BYTES, check_batch
from qrecon_common.store.database import Database


class Pool:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, content: bytes, *, replace: bool = False) -> None:
        """Add a batch: its public name, then its segments. One that was ever added before is refused."""
        check_batch(content)
        name = content[:BATCH_NAME_BYTES]
        if self.knows(name):
            raise ConflictError("this pool file was added before, and may be used once; make a new one")
        if replace:
            # A signed segment signs nothing more, and its key may already be released by the peer.
            self._database.erase("DELETE FROM pool WHERE NOT signed")
        self._database.write("INSERT INTO batches VALUES (?)", name)
        starts = range(BATCH_NAME_BYTES, len(content), SEGMENT_BYTES)
        self._database.write_many(
            "INSERT INTO pool (name, secret) VALUES (?, ?)",
            (
                (name + at.to_bytes(4), content[start : start + SEGMENT_BYTES])
                for at, start in enumerate(starts)
            ),
        )

    def take_files(self, folder: Path) -> None:
        """Move every *.pool file of `folder` into the pool, so that no second copy of a segment remains."""
        for path in sorted(folder.glob("*.pool")):
            content = path.read_bytes()
            try:
                if not self.knows(content):
                    self.add(content)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            self._database.commit()
            path.unlink()
            sync_directory(folder)

    def knows(self, segment: bytes) -> bool:
        """Whether the batch that this name starts with was ever added."""
        return bool(self._database.value("SELECT 1 FROM batches WHERE name = ?", segment[:BATCH_NAME_BYTES]))

    def available(self) -> int:
        return self._database.value("SELECT count(*) FROM pool WHERE job IS NULL")

    def covers(self, keys: int) -> bool:
        query = "SELECT 1 FROM pool WHERE job IS NULL LIMIT 1 OFFSET ?"
        return keys <= 0 or self._database.value(query, keys - 1) is not None

    @property
    def empty(self) -> bool:
        return not self.covers(1)

    def reserve(self, job: int) -> bytes | None:
        """Set the oldest free segment aside for a key, and return its name."""
        name = self._database.value("SELECT name FROM pool WHERE job IS NULL ORDER BY position LIMIT 1")
        if name is not None:
            self._database.write("UPDATE pool SET job = ? WHERE name = ?", job, name)
        return name

    def release(self, job: int) -> None:
        """A key is over: its segment is gone if it signed, and free again if not."""
        self._database.write("DELETE FROM pool WHERE job = ? AND signed", job)
        self._database.write("UPDATE pool SET job = NULL WHERE job = ?", job)
