"""Each stream's state, and its buffer: the input that is in no block yet."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from qrecon_common.base import spans
from qrecon_common.base.spans import Spans
from qrecon_common.base.stream_piece import Piece
from qrecon_common.config.streams import round_period
from qrecon_common.store.database import Database
from qrecon_common.v1.options_pb2 import StreamSettings

#: A new piece joins the last stored one while that is below this size, since a row costs a page of padding.
_JOINED_BYTES = 1 << 14


class Cut(NamedTuple):
    """One of Alice's blocks, as she describes it to Bob."""

    number: int
    spans: Spans
    #: The alignment parities that she has charged and may send, in hex.
    parities: str


@dataclass(frozen=True, kw_only=True)
class StoredStream:
    """Positions are this side's own, and count bits or rounds."""

    name: str
    settings: StreamSettings
    #: How far it has been written, and which positions are in the buffer.
    position: int = 0
    held: Spans = ()
    #: The input has ended, how often it has done so, and how often a writer has opened it.
    ended: bool = False
    ends: int = 0
    openings: int = 0
    cancelled: bool = False
    #: The position of the first input and a keyed hash of its start, by which another file is told from it.
    first_position: int = 0
    first_digest: str = ""
    #: The blocks made, how many of the first the reader has had, and the positions that no block got.
    blocks: int = 0
    acknowledged: int = 0
    dropped: int = 0
    #: Alice's latest blocks, until Bob has made them too.
    cuts: Sequence[Cut] = ()
    #: How many blocks in a row have failed, and the reason of the latest that ever did.
    failures: int = 0
    failure: str = ""
    #: How many in a row have failed for another cause than noise, and their bits. Those numbered below
    #: `judged_from` were cut before the latest pause, and do not count.
    faulty_blocks: int = 0
    faulty_bits: int = 0
    judged_from: int = 0
    #: As in the protos' StreamState.
    paused_for: int = 0
    #: The rest is Bob's. His positions less Alice's, and how often that has changed.
    offset: int = 0
    slips: int = 0
    #: The number of each block lately lost, with its slip or None if he found no alignment.
    losses: Sequence[tuple[int, int | None]] = ()
    #: The lengths of the latest blocks in a row for which he found no alignment.
    unaligned: Sequence[int] = ()
    #: He has dropped a block since he last knew the alignment, so he keeps the bits that a search may need.
    in_doubt: bool = False
    #: How far each of his latest runs of searches has read. Each block that starts earlier pays for it.
    searched: Sequence[int] = ()
    #: As in the protos' StreamState.
    wants_parities: bool = False

    #: For time tags: each run of the tagger lately, as its first tag's time and the shift of its rounds.
    runs: Sequence[tuple[int, int]] = ()
    #: Bob's too: the position at Alice and the shift of his last block, the clock as it then stood (a
    #: serialised Lock, in hex), and for how many blocks it has been lost.
    last_block: Sequence[int] = ()
    lock: str = ""
    lost_blocks: int = 0

    @property
    def tags(self) -> bool:
        return self.settings.options.HasField("timing")

    @property
    def records(self) -> bool:
        return self.settings.options.records


class Buffer(NamedTuple):
    rows: int
    size: int
    #: When the oldest was written, by the date. None if there is none.
    written_at: float | None


class Streams:
    def __init__(self, database: Database) -> None:
        self._database = database

    def all(self) -> dict[str, StoredStream]:
        """By name, oldest first."""
        rows = self._database.rows("SELECT name, settings, state FROM streams ORDER BY rowid")
        return {name: _parsed(name, settings, json.loads(state)) for name, settings, state in rows}

    def save(self, stream: StoredStream) -> None:
        state = asdict(replace(stream, settings=None))  # type: ignore[arg-type]
        del state["name"], state["settings"]
        self._database.write(
            "INSERT INTO streams VALUES (?, ?, ?) ON CONFLICT DO UPDATE "
            "SET settings = excluded.settings, state = excluded.state",
            *(stream.name, stream.settings.SerializeToString(), json.dumps(state)),
        )

    def forget(self, name: str) -> None:
        self._database.write("DELETE FROM streams WHERE name = ?", name)

    def buffer(self, name: str) -> Buffer:
        query = "SELECT count(*), coalesce(sum(size), 0), min(written_at) FROM stream_pieces WHERE stream = ?"
        return Buffer._make(self._database.rows(query, name).fetchone())

    def append(self, stream: StoredStream, piece: Piece, now: float) -> StoredStream:
        """Store a piece that starts at the stream's position or after it. The caller saves what is
        returned."""
        query = "SELECT rowid, written_at FROM stream_pieces WHERE stream = ? AND end = ? AND size < ?"
        stream = replace(stream, position=piece.end, held=spans.extended(stream.held, piece[:2]))
        if last := self._database.rows(query, stream.name, piece.start, _JOINED_BYTES).fetchone():
            piece, now = Piece.joined([self._piece(stream, last[0]), piece]), last[1]
            # These bits live on in the new row. The log's old copy goes when that is erased.
            self._database.write("DELETE FROM stream_pieces WHERE rowid = ?", last[0])
        for part in piece.divided():
            self._put(stream.name, part, now)
        return stream

    def read(self, stream: StoredStream, start: int, end: int, most: int) -> list[Piece]:
        """The first `most` stored pieces that hold any of these positions, whole."""
        query = (
            "SELECT rowid FROM stream_pieces WHERE stream = ? AND end > ? AND start < ? ORDER BY end LIMIT ?"
        )
        rows = self._database.rows(query, stream.name, start, end, most).fetchall()
        return [self._piece(stream, row) for (row,) in rows]

    def erase_below(self, stream: StoredStream, position: int) -> StoredStream:
        """Erase the buffer up to a position. The caller saves what is returned."""
        query = "SELECT rowid, written_at FROM stream_pieces WHERE stream = ? AND end > ? AND start < ?"
        straddling = self._database.rows(query, stream.name, position, position).fetchall()
        kept = [(self._piece(stream, row), written_at) for row, written_at in straddling]
        self._database.erase(
            "DELETE FROM stream_pieces WHERE stream = ? AND start < ?", stream.name, position
        )
        for piece, written_at in kept:
            self._put(stream.name, piece.part(position, piece.end), written_at)
        return replace(stream, held=spans.starting_at(stream.held, position))

    def _put(self, name: str, piece: Piece, written_at: float) -> None:
        count, data = piece.to_bytes()
        values = name, piece.start, piece.end, count, len(data), written_at, self._database.padded(data)
        self._database.write("INSERT INTO stream_pieces VALUES (?, ?, ?, ?, ?, ?, ?)", *values)

    def _piece(self, stream: StoredStream, row: int) -> Piece:
        start, end, count = self._database.rows(
            "SELECT start, end, count FROM stream_pieces WHERE rowid = ?", row
        ).fetchone()
        data = self._database.read_secret("stream_pieces", row)
        if stream.tags:
            return Piece.of_tags(start, end, data, round_period(stream.settings))
        return Piece.from_bytes(
            start, end, count, data, records=stream.records, indexed=stream.settings.indexed
        )


def _parsed(name: str, settings: bytes, state: dict[str, Any]) -> StoredStream:
    """JSON has turned every tuple into a list."""
    state["held"] = [*map(tuple, state["held"])]
    state["cuts"] = [Cut(number, [*map(tuple, taken)], parities) for number, taken, parities in state["cuts"]]
    return StoredStream(name=name, settings=StreamSettings.FromString(settings), **state)
