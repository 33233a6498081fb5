"""The marks of every key that has disclosed anything, or still may. screening/marks.py says what they are."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from qrecon_common.security.reuse.fingerprint_filter import MarkFilter
from qrecon_common.security.reuse.fingerprints import MATCHING_MARKS, Hashes, Marker
from qrecon_common.store.database import Database

#: The newest marks are kept whole. Older rows are thinned, and the oldest forgotten, to bound the memory.
WHOLE_MARKS, MOST_MARKS, THINNED_ROW = 1 << 21, 3 << 20, 8
KEYS_WITH_SHORT_MARKS = 512
_ROWS_AT_ONCE = 1024


class Marks:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.marker = Marker(database.recall("fingerprint_key"))
        self._filter: MarkFilter | None = None

    def reload(self) -> None:
        """Call after a rollback, which may bring back marks that the filter was built without."""
        self._filter = None

    @property
    def any_short(self) -> bool:
        return bool(self._database.value("SELECT 1 FROM short_marks"))

    def add(self, block: int, marks: Hashes) -> None:
        self._with_room(marks.size).add(marks)
        self._database.write("INSERT INTO marks VALUES (?, ?)", block, marks.astype("<u8").tobytes())

    def add_short(self, block: int, marks: Hashes) -> None:
        self._with_room(marks.size).add(marks)
        padded = self._database.padded(marks.astype("<u8").tobytes())
        self._database.write("INSERT INTO short_marks VALUES (?, ?)", block, padded)

    def forget(self, block: int) -> None:
        self._database.write("DELETE FROM marks WHERE job = ?", block)

    def erase_short(self, block: int) -> None:
        self._database.erase("DELETE FROM short_marks WHERE job = ?", block)

    def known(self, windows: Hashes) -> Hashes:
        """Those of a new key's hashes that may be marks."""
        return self._with_room(0).known(windows)

    def keys_with(self, hashes: Hashes) -> list[int]:
        """The numbers of the keys that share a stretch with the one that has these hashes."""
        if hashes.size < MATCHING_MARKS:
            return []
        distinct: set[tuple[int, int]] = set()
        for blocks, rows in self._pages():
            marks = np.frombuffer(b"".join(rows), "<u8").astype(np.uint64)
            shared = np.flatnonzero(np.isin(marks, hashes))
            owners = np.searchsorted(np.cumsum([len(row) // 8 for row in rows]), shared, side="right")
            distinct.update(zip((blocks[owner] for owner in owners), marks[shared].tolist(), strict=True))
        return sorted(
            block
            for block, count in Counter(block for block, _ in distinct).items()
            if count >= MATCHING_MARKS
        )

    def _pages(self) -> Iterator[tuple[Sequence[int], Sequence[bytes]]]:
        """Rows and their keys' numbers, a few at a time: all at once would take twice the filter's memory."""
        cursor = self._database.rows("SELECT job, hashes FROM marks")
        while page := cursor.fetchmany(_ROWS_AT_ONCE):
            yield [block for block, _ in page], [hashes for _, hashes in page]
        if blocks := [block for (block,) in self._database.rows("SELECT job FROM short_marks")]:
            yield blocks, [self._database.read_secret("short_marks", block) for block in blocks]

    def _with_room(self, count: int) -> MarkFilter:
        if self._filter is None or not self._filter.has_room(count):
            self._filter = None
            self._thin()
            built = MarkFilter(count + sum(len(row) // 8 for _, rows in self._pages() for row in rows))
            for _, rows in self._pages():
                built.add(np.frombuffer(b"".join(rows), "<u8"))
            self._filter = built
        return self._filter

    def _thin(self) -> None:
        database, kept = self._database, 0
        sizes = database.rows("SELECT rowid, length(hashes) / 8 FROM marks ORDER BY rowid DESC").fetchall()
        for row, size in sizes:
            if kept >= MOST_MARKS:
                database.write("DELETE FROM marks WHERE rowid <= ?", row)
                break
            if kept >= WHOLE_MARKS and size > THINNED_ROW:
                marks = np.frombuffer(database.value("SELECT hashes FROM marks WHERE rowid = ?", row), "<u8")
                marks, size = marks[np.linspace(0, size - 1, THINNED_ROW).astype(int)], THINNED_ROW
                database.write("UPDATE marks SET hashes = ? WHERE rowid = ?", marks.tobytes(), row)
            kept += size
        newest = "SELECT job FROM short_marks ORDER BY job DESC LIMIT ?"
        database.erase(f"DELETE FROM short_marks WHERE job NOT IN ({newest})", KEYS_WITH_SHORT_MARKS)
