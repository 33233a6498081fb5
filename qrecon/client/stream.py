"""One side of a stream, as a testbed in Python uses it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from qrecon.client.stream_writer import Node, StreamWriter
from qrecon.client.tag_pieces import TagPieces
from qrecon.results import Record, Result, as_record
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import ConflictError, InputError, NotFoundError, StateError
from qrecon_common.base.naming import naming_arguments
from qrecon_common.base.records import MAX_INDEX, Records, to_gaps
from qrecon_common.base.stream_piece import Piece
from qrecon_common.config.options import Options
from qrecon_common.config.streams import block_id, round_period
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1.options_pb2 import StreamSettings

if TYPE_CHECKING:
    from qrecon.formats.records.sources import Columns
    from qrecon.formats.tables.values import Values
    from qrecon.formats.tags import Tagger


class Stream:
    """Client.stream makes one. One thread may write it while another iterates over its results.

    As a context manager it closes the input at the end, unless an exception cuts it short.
    """

    def __init__(
        self, name: str, settings: StreamSettings, node: Node, tagger: "Tagger | None" = None
    ) -> None:
        self.name, self._settings, self._node = name, settings, node
        self._source = Options.from_proto(settings.options).source
        self._writer: StreamWriter | None = None
        self._position = 0
        #: For time tags: how to read them, those that are not yet sent, and the last piece's run.
        self._tagger, self._tags = tagger, TagPieces(round_period(settings)) if tagger else None
        self._run: int | None = None
        self._first_block: api.KeyStatus | None = None
        #: Whether its input has been ended or cancelled, and whether its results have been asked for.
        self._ended = self._read = False

    @property
    def position(self) -> int:
        """Where the next piece goes unless it says otherwise, in bits or for records in rounds."""
        if self._writer and not self._tags:
            return self._position
        return self._node.persist(lambda: self._status_when(lambda _: True)).position

    @naming_arguments()
    def write(
        self,
        data: Any,
        *,
        position: int | None = None,
        until: int | None = None,
        columns: "Columns" = None,
        values: "Values" = None,
    ) -> None:
        """Append sifted bits as for `Client.submit`, or records or tags as for `submit_records` or
        `submit_tags`.

        It returns before they are durable, and waits only while the node pushes back. A piece may state its
        `position`: what the node has had is then skipped, and a gap is dropped on both sides. Records with
        indices may say `until` which round they are complete.
        """
        for name, value in ("position", position), ("until", until):
            if value is not None and not (isinstance(value, Integral) and 0 <= value <= MAX_INDEX):
                raise InputError(f"{name} is a whole number from 0 to below 2^56, not {value!r:.40}")
        if self._tags:
            if (position, until, columns, values) != (None,) * 4:
                raise InputError(
                    "time tags carry their own times, and tagger.toml says how to read them; give only "
                    "the tags"
                )
            self._write_tags(data, self._tags)
            return
        if not self._settings.options.records:
            key = data if isinstance(data, Key) else Key.from_bits(data)
            start = self._start(position)
            self._send(Piece(start, start + key.length, key))
            return
        if data is not None:
            self._write_records(data, position, columns, values)
            position = None
        if until is not None and self._settings.indexed and until > (start := self._start(position)):
            self._send(
                Piece(start, int(until), Records(codes=np.zeros(0, np.uint8), index=np.zeros(0, np.uint64)))
            )

    def _write_tags(self, data: Any, pieces: TagPieces) -> None:
        from qrecon.formats.tags import read_tags

        file = read_tags(data, self._tagger, stream=True)
        self._start(None)
        for tags in file.batches():
            self._send_tags(pieces.add(tags))

    def _send_tags(self, pieces: Iterator[api.TagPiece]) -> None:
        for piece in pieces:
            if self._writer:
                if piece.run != self._run:
                    # The node places a new run after all that came before, so that must have arrived.
                    self._writer.flush()
                self._writer.send(api.StreamPiece(tags=piece))
            self._run = piece.run

    def _write_records(self, data: Any, position: int | None, columns: "Columns", values: "Values") -> None:
        from qrecon.formats.records.sources import records_for

        file = records_for(self._node.role, data, self._source, columns, values)
        if not self._writer:
            self._settings.indexed, self._settings.marks_clicks = file.indexed, file.marks_clicks
        elif file.indexed != self._settings.indexed:
            raise InputError("either every piece of a stream has an index, or none has")
        for records in file.batches():
            start, position = self._start(position), None
            if records.index is not None and int(records.index[0]) < start:
                raise InputError(
                    f"these records go back to before round {start:,}, where the stream stands. Indices "
                    "count on through the whole stream, and all rows of one round belong in one piece. To "
                    "write records again, state their position"
                )
            end = start + records.codes.size if records.index is None else int(records.index[-1]) + 1
            self._send(Piece(start, end, records))

    def _start(self, position: int | None) -> int:
        """Where a piece starts. This opens the stream for writing, if it is not open yet."""
        if self._writer is None:
            self._writer = StreamWriter(self._node, api.StreamHeader(name=self.name, settings=self._settings))
            self._position = self._writer.opened_at or 0
        return self._position if position is None else int(position)

    def _send(self, piece: Piece) -> None:
        for start, end, content in piece.divided() if piece.start < piece.end else ():
            message = api.StreamPiece(position=start)
            if isinstance(content, Key):
                message.packed, message.bits = content.packed.tobytes(), content.length
            elif isinstance(content, Records):
                message.rows.codes, message.until = content.codes.tobytes(), end
                if content.index is not None and content.index.size:
                    message.rows.first_index, message.rows.gaps = (
                        int(content.index[0]),
                        to_gaps(content.index),
                    )
            if self._writer:
                self._writer.send(message)
        self._position = piece.end

    @naming_arguments()
    def flush(self) -> None:
        """Return once all that was written is durable."""
        if self._writer:
            self._writer.flush()

    @naming_arguments()
    def close(self) -> None:
        """End the input, so that the last block closes at once. A later write opens it again."""
        if not (self._writer or self._ended):
            self._open_without_input()
        self._ended = True
        if writer := self._writer:
            try:
                if self._tags:
                    self._send_tags(self._tags.finish())
                writer.send(None)
                writer.flush()
            finally:
                self._detach()

    def _open_without_input(self) -> None:
        """No records say whether they have an index. An index at Bob and none at Alice suits any peer."""
        self._settings.indexed = self._settings.options.records and self._node.role == "bob"
        try:
            self._start(None)
        except ConflictError:
            self._settings.indexed = self._settings.options.records and not self._settings.indexed
            self._start(None)

    def cancel(self) -> None:
        """Erase the input that is in no finished block, and end the stream for good."""
        self._ended = True
        self._detach()
        self._node.persist(lambda: self._node.stub.CancelStream(api.CancelStreamRequest(name=self.name)))

    def status(self) -> Record:
        status = self._node.persist(lambda: self._status_when(lambda _: True))
        if not status.name:
            raise NotFoundError(f"this node has no stream {self.name!r} yet; it begins with its first write")
        return as_record(status)

    def results(self, *, first: int | None = None, acknowledge: bool = True) -> Iterator[Result]:
        """Each block's result in order, until the input has ended and its last block is out.

        It starts at the block number `first`, or by default at the first that is not acknowledged. A block
        that failed, or whose secret went to key delivery, has its report and no bits. With `acknowledge`, a
        block is erased from the node when the next is asked for. StateError says why if the stream is paused.
        """
        number, self._read = first, True
        while True:
            status = self._node.persist(partial(self._next_block, number))
            number = status.acknowledged_blocks if number is None else number
            for at in range(number, status.ended_blocks):
                yield self._result(at)
                if acknowledge:
                    self.acknowledge(at + 1)
            number = max(number, status.ended_blocks)
            if status.finished:
                return
            if status.paused:
                raise StateError(f"the stream {self.name!r} is paused: {status.paused}")

    def acknowledge(self, blocks: int) -> None:
        """Erase the keys of the first so many blocks from the node."""
        request = api.AcknowledgeStreamRequest(name=self.name, blocks=blocks)
        self._node.persist(lambda: self._node.stub.AcknowledgeStream(request))

    def __iter__(self) -> Iterator[Result]:
        return self.results()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        # One that has only read must not end the input of another program, which may be writing.
        if kind is None and (self._writer or not self._read):
            self.close()
        self._detach()

    def _detach(self) -> None:
        if writer := self._writer:
            self._writer = None
            writer.stop()

    def _began_at(self) -> float | None:
        """When the node made the first block, if it has."""
        if self._first_block is None:
            request = api.WatchRequest(key_id=block_id(self.name, 0))
            with suppress(NotFoundError):
                self._first_block = self._node.persist(lambda: next(self._node.stub.Watch(request))).status
        return self._first_block.submitted_at if self._first_block else None

    def _next_block(self, number: int | None) -> api.StreamStatus:
        """The status once that block has ended, or never will."""

        def due(status: api.StreamStatus) -> bool:
            ended = status.ended_blocks > (status.acknowledged_blocks if number is None else number)
            return ended or status.finished or bool(status.paused)

        return self._status_when(due)

    def _status_when(self, due: Callable[[api.StreamStatus], bool]) -> api.StreamStatus:
        call = self._node.stub.WatchStream(api.WatchStreamRequest(name=self.name))
        try:
            return next(response.status for response in call if due(response.status))
        finally:
            call.cancel()

    def _result(self, number: int) -> Result:
        fetch = partial(self._node.fetch, block_id(self.name, number))
        try:
            return self._node.persist(partial(fetch, report_only=False))
        except StateError:
            return self._node.persist(partial(fetch, report_only=True))
