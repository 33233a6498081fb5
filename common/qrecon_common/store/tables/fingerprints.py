"""The fingerprints of every block that has disclosed anything, or still may.

security/reuse says what they are. Those of long windows are kept for all such blocks. Those of short
windows, which match through errors, are kept only for blocks that failed, and are stored as secrets.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from qrecon_common.security.reuse.fingerprint_filter import FingerprintFilter
from qrecon_common.security.reuse.fingerprints import MATCHING_FINGERPRINTS, Fingerprinter, Hashes
from qrecon_common.store.database import Database

#: To bound the memory, only the newest rows are kept whole. Older ones are thinned, and the oldest forgotten.
WHOLE_FINGERPRINTS, MOST_FINGERPRINTS, THINNED_ROW = 1 << 21, 3 << 20, 8
KEYS_WITH_SHORT_FINGERPRINTS = 512
_ROWS_AT_ONCE = 1024


class Fingerprints:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.fingerprinter = Fingerprinter(database.recall("fingerprint_key"))
        self._filter: FingerprintFilter | None = None

    def reload(self) -> None:
        """Call after a rollback, which may bring back fingerprints that the filter was built without."""
        self._filter = None

    @property
    def any_short(self) -> bool:
        return bool(self._database.value("SELECT 1 FROM short_marks"))

    def add(self, block: int, fingerprints: Hashes) -> None:
        self._with_room(fingerprints.size).add(fingerprints)
        self._database.write("INSERT INTO marks VALUES (?, ?)", block, fingerprints.astype("<u8").tobytes())

    def add_short(self, block: int, fingerprints: Hashes) -> None:
        self._with_room(fingerprints.size).add(fingerprints)
        padded = self._database.padded(fingerprints.astype("<u8").tobytes())
        self._database.write("INSERT INTO short_marks VALUES (?, ?)", block, padded)

    def forget(self, block: int) -> None:
        self._database.write("DELETE FROM marks WHERE job = ?", block)

    def erase_short(self, block: int) -> None:
        self._database.erase("DELETE FROM short_marks WHERE job = ?", block)

    def known(self, windows: Hashes) -> Hashes:
        """Those of a new block's window hashes that may be stored fingerprints. `keys_with` makes sure."""
        return self._with_room(0).known(windows)

    def keys_with(self, hashes: Hashes) -> list[int]:
        """The numbers of the keys that share a stretch with the one that has these hashes."""
        if hashes.size < MATCHING_FINGERPRINTS:
            return []
        distinct: set[tuple[int, int]] = set()
        for blocks, rows in self._pages():
            fingerprints = np.frombuffer(b"".join(rows), "<u8").astype(np.uint64)
            shared = np.flatnonzero(np.isin(fingerprints, hashes))
            owners = np.searchsorted(np.cumsum([len(row) // 8 for row in rows]), shared, side="right")
            distinct.update(
                zip((blocks[owner] for owner in owners), fingerprints[shared].tolist(), strict=True)
            )
        return sorted(
            block
            for block, count in Counter(block for block, _ in distinct).items()
            if count >= MATCHING_FINGERPRINTS
        )

    def _pages(self) -> Iterator[tuple[Sequence[int], Sequence[bytes]]]:
        """Rows and their keys' numbers, a few at a time: all at once would take twice the filter's memory."""
        cursor = self._database.rows("SELECT job, hashes FROM marks")
        while page := cursor.fetchmany(_ROWS_AT_ONCE):
            yield [block for block, _ in page], [hashes for _, hashes in page]
        if blocks := [block for (block,) in self._database.rows("SELECT job FROM short_marks")]:
            yield blocks, [self._database.read_secret("short_marks", block) for block in blocks]

    def _with_room(self, count: int) -> FingerprintFilter:
        """The filter in memory, rebuilt from the store if it cannot take `count` more fingerprints."""
        if self._filter is None or not self._filter.has_room(count):
            self._filter = None
            self._thin()
            built = FingerprintFilter(count + sum(len(row) // 8 for _, rows in self._pages() for row in rows))
            for _, rows in self._pages():
                built.add(np.frombuffer(b"".join(rows), "<u8"))
            self._filter = built
        return self._filter

    def _thin(self) -> None:
        database, kept = self._database, 0
        sizes = database.rows("SELECT rowid, length(hashes) / 8 FROM marks ORDER BY rowid DESC").fetchall()
        for row, size in sizes:
            if kept >= MOST_FINGERPRINTS:
                database.write("DELETE FROM marks WHERE rowid <= ?", row)
                break
            if kept >= WHOLE_FINGERPRINTS and size > THINNED_ROW:
                fingerprints = np.frombuffer(
                    database.value("SELECT hashes FROM marks WHERE rowid = ?", row), "<u8"
                )
                fingerprints, size = (
                    fingerprints[np.linspace(0, size - 1, THINNED_ROW).astype(int)],
                    THINNED_ROW,
                )
                database.write("UPDATE marks SET hashes = ? WHERE rowid = ?", fingerprints.tobytes(), row)
            kept += size
        newest = "SELECT job FROM short_marks ORDER BY job DESC LIMIT ?"
        database.erase(f"DELETE FROM short_marks WHERE job NOT IN ({newest})", KEYS_WITH_SHORT_FINGERPRINTS)
