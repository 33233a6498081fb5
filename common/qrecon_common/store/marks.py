"""The marks of every key that has disclosed anything, or still may. screening/marks.py says what they are."""

from collections import Counter

import numpy as np

from qrecon_common.screening.mark_filter import MarkFilter
from qrecon_common.screening.marks import MATCHING_MARKS, Hashes, Marker
from qrecon_common.store.database import Database

#: The newest marks are kept whole. Older rows are thinned, and the oldest forgotten, to bound the memory.
WHOLE_MARKS, MOST_MARKS, THINNED_ROW = 1 << 21, 3 << 20, 8
KEYS_WITH_SHORT_MARKS = 512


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

    def add(self, job: int, marks: Hashes) -> None:
        self._with_room(marks.size).add(marks)
        self._database.write("INSERT INTO marks VALUES (?, ?)", job, marks.astype("<u8").tobytes())

    def add_short(self, job: int, marks: Hashes) -> None:
        self._with_room(marks.size).add(marks)
        padded = self._database.padded(marks.astype("<u8").tobytes())
        self._database.write("INSERT INTO short_marks VALUES (?, ?)", job, padded)

    def forget(self, job: int) -> None:
        self._database.write("DELETE FROM marks WHERE job = ?", job)

    def erase_short(self, job: int) -> None:
        self._database.erase("DELETE FROM short_marks WHERE job = ?", job)

    def known(self, windows: Hashes) -> Hashes:
        """Those of a new key's hashes that may be marks."""
        return self._with_room(0).known(windows)

    def keys_with(self, hashes: Hashes) -> list[int]:
        """The numbers of the keys that share a stretch with the one that has these hashes."""
        if hashes.size < MATCHING_MARKS:
            return []
        jobs, rows = self._rows()
        marks = np.frombuffer(b"".join(rows), "<u8").astype(np.uint64)
        shared = np.flatnonzero(np.isin(marks, hashes))
        owners = np.searchsorted(np.cumsum([len(row) // 8 for row in rows]), shared, side="right")
        distinct = {(jobs[owner], mark) for owner, mark in zip(owners, marks[shared].tolist(), strict=True)}
        return sorted(
            job for job, count in Counter(job for job, _ in distinct).items() if count >= MATCHING_MARKS
        )

    def _rows(self) -> tuple[list[int], list[bytes]]:
        rows = self._database.rows("SELECT job, hashes FROM marks").fetchall()
        for (job,) in self._database.rows("SELECT job FROM short_marks").fetchall():
            rows.append((job, self._database.read_secret("short_marks", job)))
        return [job for job, _ in rows], [hashes for _, hashes in rows]

    def _with_room(self, count: int) -> MarkFilter:
        if self._filter is None or not self._filter.has_room(count):
            self._thin()
            self._filter = MarkFilter(np.frombuffer(b"".join(self._rows()[1]), "<u8"), count)
        return self._filter

    def _thin(self) -> None:
        database, kept = self._database, 0
        for row, hashes in database.rows("SELECT rowid, hashes FROM marks ORDER BY rowid DESC").fetchall():
            marks = np.frombuffer(hashes, "<u8")
            if kept >= MOST_MARKS:
                database.write("DELETE FROM marks WHERE rowid <= ?", row)
                break
            if kept >= WHOLE_MARKS and marks.size > THINNED_ROW:
                marks = marks[np.linspace(0, marks.size - 1, THINNED_ROW).astype(int)]
                database.write("UPDATE marks SET hashes = ? WHERE rowid = ?", marks.tobytes(), row)
            kept += marks.size
        newest = "SELECT job FROM short_marks ORDER BY job DESC LIMIT ?"
        database.erase(f"DELETE FROM short_marks WHERE job NOT IN ({newest})", KEYS_WITH_SHORT_MARKS)
