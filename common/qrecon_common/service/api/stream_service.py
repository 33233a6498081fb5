"""The local API's calls for streams."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import grpc
import numpy as np

from qrecon_common.base.bits import Key, byte_length
from qrecon_common.base.errors import ConflictError, InputError, LimitError, StateError
from qrecon_common.base.records import MAX_INDEX, PAGE_ROWS, Records, from_gaps
from qrecon_common.base.stream_piece import Piece
from qrecon_common.base.tags import MAX_TIME, TagRounds
from qrecon_common.codes.library import SetLibrary
from qrecon_common.config.options import Options
from qrecon_common.config.streams import block_id, check_stream_name, checked, round_period
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.stream_view import StreamView
from qrecon_common.intake import streams
from qrecon_common.intake.admission import Admission
from qrecon_common.pairing.pages import from_batch
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1.options_pb2 import StreamSettings

#: A waiting call looks this often whether its client is still there, or the disk has room again.
_POLL_SECONDS = 0.25


class StreamService:
    def __init__(self, loop: Loop) -> None:
        self._loop, self._library = loop, SetLibrary(loop.engine.config.folder / "matrices")
        #: The node notifies this whenever a stream's view has changed.
        self.streams_changed = threading.Condition()
        #: The call that writes each stream.
        self._writers: dict[str, object] = {}

    def WriteStream(
        self, requests: Iterator[api.WriteStreamRequest], context: grpc.ServicerContext
    ) -> Iterator[api.WriteStreamResponse]:
        name = ""
        for request in requests:
            if request.HasField("header") == bool(name):
                raise InputError("a stream's header comes in the first request, and only there")
            name = name or self._open(request.header, context)
            if request.pieces or request.end:
                self._append(name, request, context)
            yield api.WriteStreamResponse(status=self._loop.engine.snapshot.streams[name].status(time.time()))

    def _open(self, header: api.StreamHeader, context: grpc.ServicerContext) -> str:
        check_stream_name(name := header.name)
        options, settings = Options.from_proto(header.settings.options), StreamSettings()
        if options.records:
            options = replace(options, source=options.source or self._loop.engine.config.source)
        settings.CopyFrom(header.settings)
        # This also finds a matrix set's whole ID, or refuses one that the node lacks.
        settings.options.CopyFrom(Admission(block_id(name, 0), options, self._library, ()).options.to_proto())
        settings = checked(settings)
        self._loop.call(
            partial(streams.open_stream, name=name, settings=settings, reconnecting=header.reconnecting)
        )
        for forgotten in set(self._writers) - self._loop.engine.snapshot.streams.keys():
            self._writers.pop(forgotten, None)
        self._writers[name] = context
        return name

    def _append(self, name: str, request: api.WriteStreamRequest, context: grpc.ServicerContext) -> None:
        pieces: list[Piece] | None = None
        while context.is_active():
            view = self._wait(name, lambda view: not (request.pieces and view and view.full))
            if self._writers.get(name) is not context or view is None:
                raise ConflictError(f"another writer has opened the stream {name!r}; it takes one at a time")
            if pieces is None:
                read = self._tag_pieces if view.stream.tags else _pieces
                pieces = _joined(read(request.pieces, view))
            if view.full and any(piece.end > view.stream.position for piece in pieces):
                if view.paused:
                    raise StateError(f"the stream {name!r} is paused, and its buffer is full: {view.paused}")
                continue
            try:
                if self._loop.call(partial(streams.append, name=name, pieces=pieces, end=request.end)):
                    return
            except LimitError:
                # A full disk pushes back on the writer, as a full buffer does. The node's status warns of it.
                time.sleep(_POLL_SECONDS)
        raise StateError("the call has ended")

    def _tag_pieces(self, messages: Sequence[api.StreamPiece], view: StreamView) -> Iterator[Piece]:
        name, period, shifts = (
            view.stream.name,
            round_period(view.stream.settings),
            dict(view.stream.runs),
        )
        for number, message in enumerate(messages):
            tags, start, end = from_batch(message.tags.batch), message.tags.start, message.tags.end
            inside = (
                len(tags) and start <= int(tags.times[0]) // period <= int(tags.times[-1]) // period < end
            )
            if not inside or max(-start, end) * period > MAX_TIME:
                raise InputError(
                    "this stream takes pieces of time tags, each with the rounds in which they lie"
                )
            if (shift := shifts.get(message.tags.run)) is None:
                if number:
                    raise InputError("a tagger's new run must begin a request of its own")
                shift = shifts[message.tags.run] = self._loop.call(
                    partial(streams.place_run, name=name, piece=message.tags)
                )
            if start + shift < 0:
                raise InputError("a piece of time tags lies before the start of its run")
            yield Piece(start + shift, end + shift, TagRounds(tags, period, shift))

    def WatchStream(
        self, request: api.WatchStreamRequest, context: grpc.ServicerContext
    ) -> Iterator[api.WatchStreamResponse]:
        check_stream_name(request.name)
        last: api.WatchStreamResponse | None = None
        view = self._loop.engine.snapshot.streams.get(request.name)
        while context.is_active():
            # The lag in seconds grows by itself, and is no news.
            if (news := api.WatchStreamResponse(status=view.status(0) if view else None)) != last:
                last = news
                yield api.WatchStreamResponse(status=view.status(time.time()) if view else None)
            view = self._wait(request.name, partial(lambda seen, view: view is not seen, view))

    def AcknowledgeStream(
        self, request: api.AcknowledgeStreamRequest, context: grpc.ServicerContext
    ) -> api.AcknowledgeStreamResponse:
        self._loop.erase(partial(streams.acknowledge, name=request.name, blocks=request.blocks))
        return api.AcknowledgeStreamResponse()

    def CancelStream(
        self, request: api.CancelStreamRequest, context: grpc.ServicerContext
    ) -> api.CancelStreamResponse:
        self._loop.erase(partial(streams.cancel, name=request.name))
        return api.CancelStreamResponse()

    def _wait(self, name: str, ready: Callable[[StreamView | None], bool]) -> StreamView | None:
        """The stream's view, once it is `ready` or a short time has passed."""
        with self.streams_changed:
            self.streams_changed.wait_for(
                lambda: ready(self._loop.engine.snapshot.streams.get(name)), _POLL_SECONDS
            )
        return self._loop.engine.snapshot.streams.get(name)


def _pieces(messages: Sequence[api.StreamPiece], view: StreamView) -> Iterator[Piece]:
    """Each at its stated position, or else after the one before."""
    stream, position = view.stream, view.stream.position
    for message in messages:
        start = message.position if message.HasField("position") else position
        if max(start, message.until, message.rows.first_index) > MAX_INDEX:
            raise InputError("a position in a stream must be below 2^56")
        if message.HasField("rows") != stream.records and (
            message.rows.codes or message.bits or message.packed
        ):
            raise InputError(f"this stream takes {'rows of records' if stream.records else 'packed bits'}")
        piece = _rows(message, start, stream.settings.indexed) if stream.records else _bits(message, start)
        position = max(position, piece.end)
        if piece.start < piece.end:
            yield piece


def _bits(message: api.StreamPiece, start: int) -> Piece:
    if len(message.packed) != byte_length(message.bits):
        raise InputError(f"a piece of {message.bits:,} bits has {len(message.packed):,} bytes")
    return Piece(start, start + message.bits, Key.from_bytes(message.packed, message.bits))


def _rows(message: api.StreamPiece, start: int, indexed: bool) -> Piece:
    if (codes := np.frombuffer(message.rows.codes, np.uint8)).size > PAGE_ROWS:
        raise InputError("a piece has 2^18 rows at most")
    if not indexed:
        return Piece(start, start + codes.size, Records(codes=codes))
    index = (
        from_gaps(message.rows.first_index, message.rows.gaps, codes.size)
        if codes.size
        else codes.astype(np.uint64)
    )
    if (index[1:] <= index[:-1]).any() or (index[:1] < start).any():
        raise InputError(f"the rounds' indices must rise from {start:,} on, with each round in one row")
    end = max(start, message.until, *(int(last) + 1 for last in index[-1:]))
    return Piece(start, end, Records(codes=codes, index=index))


def _joined(pieces: Iterator[Piece]) -> list[Piece]:
    """With each run of consecutive pieces as one."""
    runs: list[list[Piece]] = []
    for piece in pieces:
        if runs and runs[-1][-1].end == piece.start:
            runs[-1].append(piece)
        else:
            runs.append([piece])
    return [Piece.joined(run) for run in runs]
