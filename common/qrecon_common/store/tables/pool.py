"""The authentication pool: a one-time MAC key for each block, in batches whose names are kept for good."""

import os
from itertools import groupby
from pathlib import Path

from qrecon_common.base.errors import ConflictError, InputError
from qrecon_common.base.files import sync_directory
from qrecon_common.crypto.mac_keys import BATCH_NAME_BYTES, MAC_KEY_BYTES, MacKey, check_batch
from qrecon_common.store.database import Database

#: The MAC keys at this many consecutive positions share a padded row, a "sheet". At 64 bytes each, they fill
#: one overflow page of 8 KiB.
_SHEET = 127
#: If Bob skips this many MAC keys or batches that Alice holds unused, her pool may be from a backup. He takes
#: the oldest key, so he skips only the few whose Starts she never read. The two nodes may also have added
#: batches in different orders, up to one for each running block.
_FAR_KEYS, _FAR_BATCHES = 8, 40


def new_batch(keys: int) -> bytes:
    """The content of a pool file: a public name, then a one-time MAC key for each block."""
    return os.urandom(BATCH_NAME_BYTES + keys * MAC_KEY_BYTES)


class Pool:
    def __init__(self, database: Database) -> None:
        self._database = database
        #: Counting the free keys afresh for each block would cost more than the block.
        self._available: int | None = None

    def reload(self) -> None:
        self._available = None

    def add(self, content: bytes, *, replace: bool = False, epsilon: float = 0.0) -> None:
        """Add a batch: its public name, then its MAC keys. One that was ever added before is refused.

        `epsilon` is how far the MAC keys may be from uniform and secret.
        """
        count, name, database = check_batch(content), content[:BATCH_NAME_BYTES], self._database
        if self.knows(name):
            raise ConflictError("this pool file was added before, and may be used once; make a new one")
        if replace:
            # A used MAC key authenticates nothing more, and its key may already be released by the peer.
            self._erase("NOT signed")
            database.remember("passed_over", False)
        self._available = None if replace else self.available() + count
        database.write("INSERT INTO batches VALUES (?, ?)", name, epsilon)
        database.write_many(
            "INSERT INTO pool (name) VALUES (?)", ((name + at.to_bytes(4),) for at in range(count))
        )
        position = database.value("SELECT position FROM pool WHERE name = ?", name + bytes(4))
        secrets = memoryview(content)[BATCH_NAME_BYTES:]
        while secrets:
            sheet, slot = divmod(position, _SHEET)
            blank, size = database.padded(bytes(_SHEET * MAC_KEY_BYTES)), (_SHEET - slot) * MAC_KEY_BYTES
            database.write("INSERT OR IGNORE INTO pool_secrets VALUES (?, ?)", sheet, blank)
            database.write_secret("pool_secrets", sheet, slot * MAC_KEY_BYTES, bytes(secrets[:size]))
            position, secrets = position + _SHEET - slot, secrets[size:]

    def take_files(self, folder: Path) -> None:
        """Move every *.pool file of `folder` into the pool, so that no second copy of a MAC key remains."""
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

    def knows(self, name: bytes) -> bool:
        """Whether the batch that this name starts with was ever added."""
        return bool(self._database.value("SELECT 1 FROM batches WHERE name = ?", name[:BATCH_NAME_BYTES]))

    def available(self) -> int:
        if self._available is None:
            self._available = self._database.value("SELECT count(*) FROM pool WHERE job IS NULL")
        return self._available or 0

    def find(self, name: bytes, block: int) -> MacKey | None:
        """The MAC key of this name, or None if it is unknown or is set aside for another block."""
        row = self._database.rows(
            "SELECT position, failures, epsilon FROM pool, batches "
            "WHERE pool.name = ? AND batches.name = ? AND (job IS NULL OR job = ?)",
            *(name, name[:BATCH_NAME_BYTES], block),
        ).fetchone()
        if row is None:
            return None
        sheet, slot = divmod(row[0], _SHEET)
        secret = self._database.read_secret("pool_secrets", sheet, slot * MAC_KEY_BYTES, MAC_KEY_BYTES)
        return MacKey(secret=secret, failures=row[1], epsilon=row[2])

    def reserve(self, block: int) -> bytes:
        """Set the oldest free MAC key aside for a block, and return its name."""
        name = self._database.value("SELECT name FROM pool WHERE job IS NULL ORDER BY position LIMIT 1")
        self._claim(name, block)
        return name

    def _claim(self, name: bytes, block: int) -> None:
        statement = "UPDATE pool SET job = ? WHERE name = ? AND job IS NULL"
        self._available = self.available() - self._database.write(statement, block, name).rowcount

    def spend(self, name: bytes, block: int) -> None:
        """Record that a tag made with this MAC key is about to leave, so that it serves no other block."""
        self._claim(name, block)
        self._database.write("UPDATE pool SET signed = 1 WHERE name = ?", name)

    def has_spent(self, block: int) -> bool:
        return bool(self._database.value("SELECT 1 FROM pool WHERE job = ? AND signed", block))

    def count_failure(self, name: bytes) -> None:
        self._database.write("UPDATE pool SET failures = failures + 1 WHERE name = ?", name)

    def release(self, block: int) -> None:
        """For a block that has ended: erase its MAC key if that was spent, and free it if not."""
        self._erase("job = ? AND signed", block)
        statement = "UPDATE pool SET job = NULL WHERE job = ?"
        self._available = self.available() + self._database.write(statement, block).rowcount

    def note_named(self, name: bytes) -> None:
        """Record that Bob's Start named this MAC key, and set `passed_over` if he skipped many to reach
        it.
        """
        if not self._database.write("UPDATE pool SET named = 1 WHERE name = ?", name).rowcount:
            return
        query = "SELECT count(*) FROM (SELECT 1 FROM pool WHERE name >= ? AND name < ? AND NOT named LIMIT ?)"
        keys = self._database.value(query, name[:BATCH_NAME_BYTES], name, _FAR_KEYS)
        batches = self._database.value(
            "SELECT count(*) FROM (SELECT DISTINCT substr(name, 1, ?) FROM pool "
            "WHERE position < (SELECT position FROM pool WHERE name = ?) AND NOT named LIMIT ?)",
            *(BATCH_NAME_BYTES, name, _FAR_BATCHES),
        )
        self._database.remember("passed_over", keys == _FAR_KEYS or batches == _FAR_BATCHES)

    @property
    def passed_over(self) -> bool:
        return bool(self._database.recall("passed_over"))

    def _erase(self, condition: str, *parameters: object) -> None:
        database = self._database
        rows = database.rows(f"SELECT position FROM pool WHERE {condition} ORDER BY position", *parameters)
        positions = [position for (position,) in rows]
        database.erase(f"DELETE FROM pool WHERE {condition}", *parameters)
        for sheet, gone in groupby(positions, lambda position: position // _SHEET):
            if database.value(
                "SELECT 1 FROM pool WHERE position BETWEEN ? AND ?", sheet * _SHEET, (sheet + 1) * _SHEET - 1
            ):
                for position in gone:
                    start = position % _SHEET * MAC_KEY_BYTES
                    database.write_secret("pool_secrets", sheet, start, bytes(MAC_KEY_BYTES))
            else:
                database.write("DELETE FROM pool_secrets WHERE sheet = ?", sheet)
