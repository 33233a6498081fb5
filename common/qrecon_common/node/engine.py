"""The one thread that runs a node's party and owns its store.

Everything reaches it as an event. Nothing leaves it, be it a message or the result of a call, until the store
has committed. If the store fails, all that was not committed is forgotten, and the party is made anew.
"""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from qrecon_common.errors import LimitError, PeerError, QreconError, UnavailableError
from qrecon_common.node.party import Party
from qrecon_common.node.stream import MAX_BATCH_ENVELOPES, Stream
from qrecon_common.protocol.session import Task
from qrecon_common.store import STORE_ERRORS
from qrecon_common.v1.peer_pb2 import Envelope

_TICK_SECONDS = 0.25
_EVENTS_PER_TURN = 64
_REST_SECONDS = (0.05, 5.0)
_log = logging.getLogger("qrecon")
Result = TypeVar("Result")


class Engine:
    def __init__(
        self, make_party: Callable[[], Party[Any]], committed: Callable[[Party[Any]], None] = lambda _: None
    ) -> None:
        """`committed` runs on the engine's thread after each commit."""
        #: Why there is no stream; empty when there is one.
        self.link_trouble = "no contact yet"
        #: Why the store last failed, until it has worked for a while.
        self.store_trouble = ""
        #: No key starts or resumes until this is set, nor if there is then a reason why the kernels cannot
        #: run.
        self.kernels_checked, self.kernel_trouble = threading.Event(), ""
        self.kernels_checked.set()
        self._make_party, self._committed = make_party, committed
        self._party, self._restored = make_party(), False
        self._config, self._database = self._party.config, self._party.store.database
        self._events: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._answers: list[tuple[Future[Any], Callable[[], None]]] = []
        self._stream: Stream | None = None
        self._workers = ThreadPoolExecutor(self._config.reconcile.workers, "decoder")
        self._large_worker = ThreadPoolExecutor(1, "amplifier")
        self._busy_tasks = 0
        self._heard_at = self._ticked_at = self._flushed_at = self._resume_at = self._rest = 0.0
        self._running, self._gate = True, threading.Lock()
        self._thread = threading.Thread(target=self._run, name="engine", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Work in progress is dropped: it resumes from the store."""
        with self._gate:
            self._running = False
            self._events.put(lambda: None)
        self.kernels_checked.set()
        if self._thread.is_alive():
            self._thread.join()
        for workers in (self._workers, self._large_worker):
            workers.shutdown(wait=False, cancel_futures=True)

    def call(self, action: Callable[[Party[Any]], Result]) -> Result:
        """Run `action` on the engine's thread, and return once what it wrote and saw is durable."""
        future: Future[Result] = Future()
        with self._gate:
            if not self._running:
                raise UnavailableError("the node is stopping")
            self._events.put(partial(self._answer, action, future))
        return future.result()

    def converse(self, stream: Stream, batches: Iterable[Sequence[Envelope]]) -> None:
        """Read a stream to its end. Its first batch makes it the current one."""
        for count, batch in enumerate(batches):
            if not count:
                self.kernels_checked.wait()
                self._events.put(partial(self._attach, stream))
            if not stream.admit():
                return
            self._events.put(partial(self._receive, stream, batch))

    def hang_up(self, stream: Stream, reason: str) -> None:
        """A stream has ended, or could not be opened."""
        stream.close(reason)
        self._events.put(partial(self._detach, stream))

    def _run(self) -> None:
        while self._running or not self._events.empty():
            try:
                self._turn()
            except Exception as error:
                self._recover(error)
        self._drop("this node is stopping")

    def _turn(self) -> None:
        gathering = self._party.context.outbox
        due = self._flushed_at + self._party.gather_seconds
        wait = due - time.monotonic() if gathering else _TICK_SECONDS
        try:
            self._guard(self._events.get(timeout=max(wait, 0)))
            for _ in range(_EVENTS_PER_TURN):
                self._guard(self._events.get_nowait())
        except queue.Empty:
            pass
        now = time.monotonic()
        if self._running and now >= self._resume_at:
            self._guard(partial(self._work, now))
        keeps_busy = self._busy_tasks > self._config.reconcile.workers
        if self._answers or self._party.ended or not keeps_busy or now >= due:
            self._flush(now)

    def _guard(self, step: Callable[[], None]) -> None:
        try:
            step()
        except PeerError as error:
            self._drop(f"the peer broke the protocol: {error}", at_fault=True)

    def _work(self, now: float) -> None:
        party = self._ready()
        if now >= self._ticked_at + _TICK_SECONDS:
            self._ticked_at = now
            party.expire(time.time())
            if now > self._resume_at + 2 * _REST_SECONDS[1]:
                self._rest, self.store_trouble = 0.0, ""
        if not party.awaits_peer:
            self._heard_at = now
        elif self._stream and now > self._heard_at + self._config.limits.idle_seconds:
            self._drop(f"the peer was silent for {self._config.limits.idle_seconds:g} s in mid-key")
        party.advance()
        while party.context.tasks and self.kernels_checked.is_set() and not self.kernel_trouble:
            task = party.context.tasks.pop(0)
            self._busy_tasks += 1
            running = (self._large_worker if task.large else self._workers).submit(task.work)
            running.add_done_callback(partial(self._post_result, task))

    def _ready(self) -> Party[Any]:
        if not self._restored:
            self._restored = True
            self._party.restore()
        return self._party

    def _flush(self, now: float) -> None:
        self._database.commit()
        outbox, self._flushed_at = self._party.context.outbox, now
        if outbox and self._stream:
            self._stream.send(outbox)
        outbox.clear()
        answers, self._answers = self._answers, []
        for _, answer in answers:
            answer()
        self._committed(self._party)
        self._party.ended.clear()

    def _answer(self, action: Callable[[Party[Any]], Result], future: Future[Result]) -> None:
        self._answers.append((future, lambda: None))
        try:
            self._answers[-1] = future, partial(future.set_result, action(self._ready()))
        except QreconError as error:
            self._answers[-1] = future, partial(future.set_exception, error)

    def _post_result(self, task: Task, finished: Future[Any]) -> None:
        self._events.put(partial(self._take_result, task, finished))

    def _take_result(self, task: Task, finished: Future[Any]) -> None:
        self._busy_tasks -= 1
        self._party.run(task.session, lambda: task.then(finished.result()))

    def _attach(self, stream: Stream) -> None:
        if time.monotonic() < self._resume_at or not self._running:
            stream.close("this node cannot write to its store" if self._running else "this node is stopping")
        if self.kernel_trouble:
            stream.close(self.kernel_trouble)
        if stream.closed_because is None:
            self._drop("a new stream replaced this one")
            party = self._ready()
            self._stream, self.link_trouble, self._heard_at = stream, "", time.monotonic()
            party.context.outbox.clear()
            party.link_up()
            _log.info("peer connected")

    def _receive(self, stream: Stream, batch: Sequence[Envelope]) -> None:
        stream.handled()
        if stream is self._stream:
            self._heard_at = time.monotonic()
            if len(batch) > MAX_BATCH_ENVELOPES:
                raise PeerError(f"a batch holds more than {MAX_BATCH_ENVELOPES} envelopes")
            for envelope in batch:
                self._party.receive(envelope)

    def _detach(self, stream: Stream) -> None:
        reason = stream.closed_because or ""
        if stream is self._stream:
            self._drop(reason)
        elif self._stream is None and reason != self.link_trouble:
            self.link_trouble = reason
            _log.warning("peer not connected", extra={"fields": {"reason": reason}})

    def _drop(self, reason: str, *, at_fault: bool = False) -> None:
        if stream := self._stream:
            self._stream, self.link_trouble = None, reason
            stream.close(reason, at_fault=at_fault)
            self._party.link_down()
            _log.warning("peer disconnected", extra={"fields": {"reason": reason}})

    def _recover(self, error: Exception) -> None:
        expected = isinstance(error, STORE_ERRORS)
        self.store_trouble = f"the node's store failed ({error if expected else type(error).__name__})"
        _log.error("store failed", extra={"fields": {"reason": self.store_trouble}}, exc_info=not expected)
        full = getattr(error, "sqlite_errorname", "") == "SQLITE_FULL"
        for future, _ in self._answers:
            future.set_exception(
                (LimitError if full else UnavailableError)(f"{self.store_trouble}; try again")
            )
        self._answers.clear()
        self._drop("this node cannot write to its store")
        self._rest = min(max(2 * self._rest, _REST_SECONDS[0]), _REST_SECONDS[1])
        self._resume_at = time.monotonic() + self._rest
        while True:
            try:
                self._party.store.rollback()
                self._party, self._restored = self._make_party(), False
                return
            except STORE_ERRORS:
                if not self._running:
                    return
                time.sleep(self._rest)
