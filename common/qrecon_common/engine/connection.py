"""One connection to the peer, as the engine sees it. It does no I/O, and any thread may use it.

The engine calls `send`, and the transport's sending thread drains `batches`. The transport's reading
thread calls `admit` before it posts each batch, and the engine calls `handled` as it takes one, which
limits how far the peer can run ahead.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from qrecon_common.v1.peer_pb2 import Envelope

MAX_BATCH_ENVELOPES = 256
#: A batch is closed at this size, well below the 4 MiB that a gRPC message may hold.
_BATCH_BYTES = 1 << 20
#: Reading stops while this much waits to be sent, so that a peer who does not listen cannot fill memory.
_BACKLOG_BYTES = 1 << 24
#: What an envelope is taken to cost besides its body, so that a flood of empty ones counts too.
_ENVELOPE_BYTES = 256
#: So many of the peer's batches may wait in the engine's queue. Reading then stops.
_UNHANDLED_BATCHES = 2


class Connection:
    def __init__(self, hang_up: Callable[[], object] = lambda: None) -> None:
        #: None while the connection is open.
        self.closed_because: str | None = None
        #: Whether it was closed because the peer broke the protocol.
        self.at_fault = False
        #: Ends the transport's call. It runs once, when the connection closes.
        self.hang_up = hang_up
        #: The round-trip delay, if its opening was timed.
        self.delay = 0.0
        self._lock = threading.Lock()
        #: One for the sender's thread and one for the reader's, so that neither is woken for the other.
        self._to_send, self._to_read = threading.Condition(self._lock), threading.Condition(self._lock)
        self._waiting: deque[Envelope] = deque()
        self._backlog = self._unhandled = 0

    def send(self, envelopes: Iterable[Envelope]) -> None:
        with self._lock:
            for envelope in envelopes:
                self._waiting.append(envelope)
                self._backlog += _size(envelope)
            self._to_send.notify_all()

    def batches(self) -> Iterator[list[Envelope]]:
        """The batches to send, until the connection closes. The first is empty, and greets the peer."""
        batch: list[Envelope] = []
        while True:
            yield batch
            with self._lock:
                self._to_send.wait_for(lambda: self._waiting or self.closed_because is not None)
                if self.closed_because is not None:
                    return
                batch, size = [], 0
                while self._waiting and size < _BATCH_BYTES and len(batch) < MAX_BATCH_ENVELOPES:
                    batch.append(self._waiting.popleft())
                    size += _size(batch[-1])
                self._backlog -= size
                self._to_read.notify_all()

    def admit(self) -> bool:
        """Wait until one more batch may be handed to the engine. False once the connection is closed."""
        with self._lock:
            self._to_read.wait_for(
                lambda: (
                    self.closed_because is not None
                    or (self._unhandled < _UNHANDLED_BATCHES and self._backlog < _BACKLOG_BYTES)
                )
            )
            self._unhandled += 1
            return self.closed_because is None

    def handled(self) -> None:
        with self._lock:
            self._unhandled -= 1
            self._to_read.notify_all()

    def close(self, reason: str, *, at_fault: bool = False) -> None:
        with self._lock:
            if self.closed_because is not None:
                return
            self.closed_because, self.at_fault = reason, at_fault
            self._waiting.clear()
            self._to_send.notify_all()
            self._to_read.notify_all()
        self.hang_up()


def _size(envelope: Envelope) -> int:
    return _ENVELOPE_BYTES + len(envelope.body)
