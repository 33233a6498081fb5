"""Sending a stream's input to the node, so that a write need not wait for the node's disk.

A thread sends all the pieces that are waiting as one request, and keeps them until the node says that they
are durable. Each states its position, so after a broken call they can be sent again.
"""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import grpc

from qrecon.results import Result
from qrecon_common.base.errors import InputError, QreconError, StateError, UnavailableError
from qrecon_common.transport.status import is_refusal
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1.local_pb2_grpc import LocalServiceStub

#: A request takes no more pieces once it has this many bytes. A piece has up to 2.3 MiB, and gRPC takes 4.
_REQUEST_BYTES = 1 << 20
#: A write waits while this many bytes are not yet durable.
_PENDING_BYTES = 1 << 22
#: What a piece costs in memory beside its content.
_PIECE_BYTES = 64
_RECONNECT_SECONDS = 0.1
#: A node that takes connections and fails so many calls in a row is not merely restarting.
_MOST_FAILURES = 100


class Node(NamedTuple):
    """What a stream needs of its Client."""

    role: str
    stub: LocalServiceStub
    #: Runs a call. It waits for a node that is not listening, and turns gRPC's errors into qrecon's.
    call: Callable[[Callable[[], Any]], Any]
    fetch: Callable[..., Result]

    def persist(self, call: Callable[[], Any]) -> Any:
        """As `call`, for one that is safe to repeat. It is repeated if the node stops in the middle of it."""
        failures = 0
        while True:
            try:
                return self.call(partial(_if_supported, call))
            except UnavailableError:
                time.sleep(_RECONNECT_SECONDS)
                # This raises if the node stays away for longer than the client waits.
                failures = 0 if self.call(self._answers) else failures + 1
                if failures == _MOST_FAILURES:
                    raise

    def _answers(self) -> bool:
        try:
            self.stub.GetStatus(api.GetStatusRequest(), timeout=30)
        except grpc.RpcError as failure:
            if failure.code() != grpc.StatusCode.UNAVAILABLE or is_refusal(failure):
                raise
            return False
        return True


def _if_supported(call: Callable[[], Any]) -> Any:
    try:
        return call()
    except grpc.RpcError as failure:
        if failure.code() != grpc.StatusCode.UNIMPLEMENTED:
            raise
    raise InputError(
        "the running node is too old to know streams; upgrade qrecon on both nodes and restart them"
    )


class StreamWriter:
    def __init__(self, node: Node, header: api.StreamHeader) -> None:
        """Opens the stream, and raises if the node refuses."""
        self._node, self._header = node, header
        #: The pieces that are not yet durable. None stands for the end of the input.
        self._pending: deque[api.StreamPiece | None] = deque()
        self._pending_bytes, self._changed = 0, threading.Condition()
        self._stopped = False
        self._call: Any = None
        self._error: QreconError | None = None
        #: Where the node stood when the stream was opened.
        self.opened_at: int | None = None
        threading.Thread(target=self._run, name="qrecon stream", daemon=True).start()
        self._wait(lambda: self.opened_at is not None)

    def send(self, piece: api.StreamPiece | None) -> None:
        """Waits only if much is not yet durable."""
        self._wait(lambda: self._pending_bytes < _PENDING_BYTES)
        with self._changed:
            self._pending.append(piece)
            self._pending_bytes += _size(piece)
            self._changed.notify_all()

    def flush(self) -> None:
        self._wait(lambda: not self._pending)

    def stop(self) -> None:
        """End the call. What is not yet durable is lost."""
        with self._changed:
            self._stopped = True
            self._changed.notify_all()
            if self._call:
                self._call.cancel()

    def _wait(self, ready: Callable[[], bool]) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._error or self._stopped or ready())
            if self._error or self._stopped:
                raise self._error or StateError("the stream is closed")

    def _run(self) -> None:
        try:
            self._node.persist(self._converse)
        except Exception as error:
            with self._changed:
                # gRPC raises ValueError on a channel that has been closed.
                self._error = error if isinstance(error, QreconError) else StateError("the client is closed")
                self._changed.notify_all()

    def _converse(self) -> None:
        """One call, until it breaks or the writer is stopped."""
        requests: queue.SimpleQueue[api.WriteStreamRequest | None] = queue.SimpleQueue()
        with self._changed:
            if self._stopped:
                return
            call = self._call = self._node.stub.WriteStream(iter(requests.get, None))
        try:
            requests.put(api.WriteStreamRequest(header=self._header))
            position, self._header.reconnecting = next(call).status.position, True
            with self._changed:
                self.opened_at = position if self.opened_at is None else self.opened_at
                self._changed.notify_all()
            while batch := self._next_batch():
                requests.put(api.WriteStreamRequest(pieces=filter(None, batch), end=batch[-1] is None))
                next(call)
                with self._changed:
                    self._pending_bytes -= sum(_size(self._pending.popleft()) for _ in batch)
                    self._changed.notify_all()
        finally:
            requests.put(None)

    def _next_batch(self) -> list[api.StreamPiece | None]:
        """Empty once the writer is stopped."""
        with self._changed:
            self._changed.wait_for(lambda: self._pending or self._stopped)
            batch, size = [], 0
            for piece in islice(self._pending, 0 if self._stopped else None):
                batch.append(piece)
                if piece is None or (size := size + _size(piece)) >= _REQUEST_BYTES:
                    break
            return batch


def _size(piece: api.StreamPiece | None) -> int:
    return _PIECE_BYTES + (piece.ByteSize() if piece else 0)
