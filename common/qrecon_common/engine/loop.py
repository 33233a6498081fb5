"""The one thread that drives a node's engine, and its worker threads.

Other threads never touch the engine's state. They post events, which are functions, to a queue. In each
turn the thread runs the queued events, starts the work that is due, commits if it is time to, and serves
readers.
"""

import queue
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from qrecon_common.base.errors import DiskFullError, UnavailableError
from qrecon_common.base.threads import started_pool
from qrecon_common.engine.connection import Connection
from qrecon_common.engine.engine import TICK_SECONDS, Engine
from qrecon_common.engine.length_classes import LONG_CLASSES, length_class
from qrecon_common.engine.party import Party
from qrecon_common.engine.session import Session, Task
from qrecon_common.protocol.stages import reconcile
from qrecon_common.store import Store
from qrecon_common.v1.peer_pb2 import Envelope

#: A turn takes this many further events at most, so that a flood of them cannot put off the commit.
_EVENTS_PER_TURN = 64
Result = TypeVar("Result")


class Loop:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._events: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._readers: list[Callable[[], None]] = []
        self._workers = started_pool(engine.config.reconcile.workers, "worker")
        self._long_workers = {number: started_pool(1, "long-block") for number in LONG_CLASSES}
        self._busy_tasks, self._flushed_at, self._sent_at = 0, 0.0, 0.0
        self._turned_at = time.monotonic()
        self._running, self._gate, self._kernels_checked = True, threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="engine", daemon=True)

    def start(self) -> None:
        if self.engine.faults.kernels is not None:
            self._kernels_checked.set()
        self._thread.start()

    @property
    def stalled_seconds(self) -> float:
        """The time since the engine began a turn, as it does several times a second. For any thread."""
        return time.monotonic() - self._turned_at

    def kernels_checked(self, fault: str) -> None:
        """Report that the Numba kernels have loaded, with "", or why they failed. Connections wait for
        this.
        """

        def note() -> None:
            self.engine.faults = replace(self.engine.faults, kernels=fault)

        self._events.put(note)
        self._kernels_checked.set()

    def stop(self) -> None:
        """Stop the threads. Work in progress is dropped, and resumes from the store at the next start."""
        with self._gate:
            self._running = False
            self._events.put(lambda: None)
        self._kernels_checked.set()
        if self._thread.is_alive():
            self._thread.join()
        for workers in (self._workers, *self._long_workers.values()):
            workers.shutdown(wait=False, cancel_futures=True)

    def call(self, action: Callable[[Party[Any]], Result]) -> Result:
        """Run `action` on the engine's thread, and return once what it wrote is durable."""
        return self._wait(lambda future: self.engine.change(action, future))

    def erase(self, action: Callable[[Party[Any]], None]) -> None:
        """As `call`, for an action that erases a key and may be repeated. It works on a full disk too."""
        try:
            self.call(action)
        except DiskFullError:
            self._wait(lambda future: self.engine.erase_with_reserve(action, future))

    def read(self, action: Callable[[Store], Result]) -> Result:
        """Query the store on the engine's thread, for what no snapshot holds. It forces no commit."""
        return self._wait(lambda future: self._readers.append(partial(self.engine.read, action, future)))

    def converse(self, connection: Connection, batches: Iterable[Sequence[Envelope]]) -> None:
        """Pass the peer's `batches` to the engine until they end. The first attaches the connection."""
        for count, batch in enumerate(batches):
            if not count:
                self._kernels_checked.wait()
                self._events.put(partial(self.engine.attach, connection))
            if not self._running:
                connection.close("this node is stopping")
            if not connection.admit():
                return
            self._events.put(partial(self.engine.receive, connection, batch))

    def hang_up(self, connection: Connection, reason: str) -> None:
        """Tell the engine that a connection has ended, or could not be opened."""
        connection.close(reason)
        self._events.put(partial(self.engine.detach, connection))

    def _wait(self, event: Callable[[Future[Any]], None]) -> Any:
        future: Future[Any] = Future()
        with self._gate:
            if not self._running:
                raise UnavailableError("the node is stopping")
            self._events.put(partial(event, future))
        return future.result()

    def _run(self) -> None:
        engine, due_at = self.engine, 0.0
        while self._running or not self._events.empty():
            self._turned_at = time.monotonic()
            with suppress(queue.Empty):
                engine.handle(self._events.get(timeout=max(due_at - time.monotonic(), 0)))
                for _ in range(_EVENTS_PER_TURN):
                    engine.handle(self._events.get_nowait())
            if self._running:
                engine.handle(partial(engine.work, self._start))
            due_at = self._flush_if_due()
            while self._readers:
                self._readers.pop(0)()
        engine.drop("this node is stopping")

    def _flush_if_due(self) -> float:
        """Commit and send, unless waiting would fill a larger batch. Returns when to look again."""
        engine, now = self.engine, time.monotonic()
        wait = engine.batch_seconds(self._busy_tasks)
        if engine.has_messages:
            due_at = self._sent_at + wait
        else:
            due_at = self._flushed_at + (TICK_SECONDS if wait or self._busy_tasks else 0)
        if (due := now >= due_at) and engine.has_messages:
            self._sent_at = now
        if due or engine.urgent:
            self._flushed_at = now
            engine.handle(partial(engine.flush, send=due))
        return now + TICK_SECONDS if due else due_at

    def _start(self, task: Task) -> None:
        def timed() -> tuple[Any, float]:
            began = time.perf_counter()
            return task.compute.work(), time.perf_counter() - began

        self._busy_tasks += 1
        running = self._workers_for(task.session).submit(timed)
        # A callback that held `running` would keep the result, and its buffers, until a garbage collection.
        running.add_done_callback(lambda finished: self._events.put(partial(self._resume, task, finished)))

    def _workers_for(self, session: Session) -> Executor:
        """The threads for a session's next task.

        Frames, and pages of records, are small and share the common workers. Any other task may take the
        whole block at once, so a long block runs it on the thread of its length class, where it holds up
        no frames.
        """
        protocol = session.protocol
        if isinstance(protocol.stage, reconcile.Table) or len(protocol.unanswered) > 1:
            return self._workers
        return self._long_workers.get(length_class(session.block.key_bits), self._workers)

    def _resume(self, task: Task, finished: Future[Any]) -> None:
        self._busy_tasks -= 1
        self.engine.resume(task, finished)
