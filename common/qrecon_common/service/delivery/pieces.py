"""The undelivered bytes of each block, in rows small enough to rewrite. A delivered byte has no row."""

from qrecon_common.store.database import Database

_PIECE_BYTES = 4096


def store(database: Database, block: int, start: int, data: bytes) -> None:
    starts = range(0, len(data), _PIECE_BYTES)
    rows = ((block, start + done, database.padded(data[done : done + _PIECE_BYTES])) for done in starts)
    database.write_many("INSERT INTO pieces VALUES (?, ?, ?)", rows)


def take(database: Database, block: int, start: int, size: int) -> bytes | None:
    """Remove and return a range of a block. If any of it is gone, change nothing and return None."""
    end, data = start + size, b""
    first = database.value("SELECT max(start) FROM pieces WHERE block = ? AND start <= ?", block, start)
    if first is None:
        return None
    rows = "FROM pieces WHERE block = ? AND start >= ? AND start < ?"
    for position, row in database.rows(
        f"SELECT start, rowid {rows} ORDER BY start", block, first, end
    ).fetchall():
        if position != first + len(data):
            return None
        data += database.read_secret("pieces", row)
    if first + len(data) < end:
        return None
    database.erase(f"DELETE {rows}", block, first, end)
    store(database, block, first, data[: start - first])
    store(database, block, end, data[end - first :])
    return data[start - first : end - first]
