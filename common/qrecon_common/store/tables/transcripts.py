"""The exchanges of the blocks under way, from which each is replayed after a restart."""

from collections.abc import Iterator

from qrecon_common.protocol.storage import Exchange, Notes, Place
from qrecon_common.store.database import Database

_AT = "job = ? AND stage = ? AND frame = ? AND step = ?"
_FIRST = Place(0, 0, 0)


class Transcripts:
    def __init__(self, database: Database) -> None:
        self._database = database

    def record(self, block: int, *exchanges: Exchange) -> None:
        """Store requests, each with Bob's notes on its frame. `record_reply` adds a reply.

        A step that travelled in another frame of a batch has an empty request, and is stored for its notes.
        """
        rows = [
            (block, *place, *(notes[:3] if notes else (None, None, None)), request)
            for place, request, _, notes in exchanges
        ]
        self._database.write_many("INSERT INTO exchanges VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def notes(self, block: int) -> Iterator[tuple[int, Notes]]:
        """Each frame's number with its notes, the latest last."""
        for frame, *values in self._database.rows(
            "SELECT frame, estimate, iterations, errors FROM exchanges "
            "WHERE job = ? AND estimate IS NOT NULL ORDER BY stage, frame, step",
            block,
        ):
            yield frame, Notes(*values)

    def record_reply(self, block: int, place: Place, reply: bytes) -> None:
        self._database.write("INSERT INTO replies VALUES (?, ?, ?, ?, ?)", block, *place, reply)

    def read(self, block: int, start: Place = _FIRST, most: int = -1) -> Iterator[Exchange]:
        for row in self._database.rows(
            "SELECT stage, frame, step, request, reply, estimate, iterations, errors "
            "FROM exchanges LEFT JOIN replies USING (job, stage, frame, step) "
            "WHERE job = ? AND (stage, frame, step) >= (?, ?, ?) AND length(request) "
            "ORDER BY stage, frame, step LIMIT ?",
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
