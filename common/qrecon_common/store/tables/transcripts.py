"""The exchanges of the blocks under way, from which each is replayed after a restart."""

from collections.abc import Iterator

from qrecon_common.protocol.storage import Exchange, Notes, Place
from qrecon_common.store.database import Database

_AT = "job = ? AND stage = ? AND frame = ? AND step = ?"
_FIRST = Place(0, 0, 0)


class Transcripts:
    def __init__(self, database: Database) -> None:
        self._database = database

    def record(self, block: int, exchange: Exchange) -> None:
        """Store a request, with Bob's notes on its frame. `record_reply` adds the reply."""
        notes = exchange.notes
        kept = (notes.estimate, notes.iterations, notes.errors) if notes else (None, None, None)
        values = block, *exchange.place, *kept, exchange.request
        self._database.write("INSERT INTO exchanges VALUES (?, ?, ?, ?, ?, ?, ?, ?)", *values)

    def record_reply(self, block: int, place: Place, reply: bytes) -> None:
        self._database.write("INSERT INTO replies VALUES (?, ?, ?, ?, ?)", block, *place, reply)

    def read(self, block: int, start: Place = _FIRST, most: int = -1) -> Iterator[Exchange]:
        for row in self._database.rows(
            "SELECT stage, frame, step, request, reply, estimate, iterations, errors "
            "FROM exchanges LEFT JOIN replies USING (job, stage, frame, step) "
            "WHERE job = ? AND (stage, frame, step) >= (?, ?, ?) ORDER BY stage, frame, step LIMIT ?",
            *(block, *start, most),
        ):
            yield Exchange(Place(*row[:3]), row[3], row[4], None if row[5] is None else Notes(*row[5:]))

    def read_some(self, block: int, start: Place, most: int, most_bytes: float) -> list[Exchange]:
        found = []
        for each in self.read(block, start, most):
            found.append(each)
            if (most_bytes := most_bytes - len(each.request) - len(each.reply or b"")) < 0:
                break
        return found

    def exchange(self, block: int, place: Place) -> Exchange | None:
        return next((each for each in list(self.read(block, place, 1)) if each.place == place), None)

    def forget(self, block: int, *, keep: tuple[int, int, int] = (-1, 0, 0)) -> None:
        """Delete a block's exchanges, but for the one at `keep`. They are public, so are not overwritten."""
        for table in ("replies", "exchanges"):
            self._database.discard(f"DELETE FROM {table} WHERE job = ? AND NOT ({_AT})", block, block, *keep)
