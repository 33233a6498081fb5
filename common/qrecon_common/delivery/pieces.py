"""The undelivered bytes of each block, in rows small enough to rewrite. A delivered byte has no row."""

import sqlite3

from qrecon_common.delivery.database import PAGE_BYTES

_PIECE_BYTES = 4096
# SQLite moves the head of a row between pages as tables change, and may leave a stale copy that
# secure_delete never sees. A page of padding pushes the key into overflow pages, which stay put.
_PADDING = bytes(PAGE_BYTES)


def store(connection: sqlite3.Connection, block: int, start: int, data: bytes) -> None:
    connection.executemany(
        "INSERT INTO pieces VALUES (?, ?, ?)",
        (
            (block, start + done, _PADDING + data[done : done + _PIECE_BYTES])
            for done in range(0, len(data), _PIECE_BYTES)
        ),
    )


def take(connection: sqlite3.Connection, block: int, start: int, size: int) -> bytes | None:
    """Remove and return a range of a block. If any of it is gone, change nothing and return None."""
    end = start + size
    (first,) = connection.execute(
        "SELECT max(start) FROM pieces WHERE block = ? AND start <= ?", (block, start)
    ).fetchone()
    if first is None:
        return None
    span = (block, first, end)
    data = b""
    for position, padded in connection.execute(
        "SELECT start, padded FROM pieces WHERE block = ? AND start >= ? AND start < ? ORDER BY start", span
    ).fetchall():
        if position != first + len(data):
            return None
        data += padded[len(_PADDING) :]
    if first + len(data) < end:
        return None
    connection.execute("DELETE FROM pieces WHERE block = ? AND start >= ? AND start < ?", span)
    store(connection, block, first, data[: start - first])
    store(connection, block, end, data[end - first :])
    return data[start - first : end - first]
