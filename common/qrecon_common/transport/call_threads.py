"""The threads of one gRPC listener, shared so that long calls never shut out brief ones.

gRPC stops serving for good if its executor's `submit` raises, so this `submit` only queues. A few threads
stand ready for brief calls. A call that may last starts a thread to take its place among them, and is refused
if it cannot.
"""

import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import partial
from typing import Any

from qrecon_common.base import threads
from qrecon_common.base.errors import LimitError

#: A thread that is not needed ends after this long without a call.
_IDLE_SECONDS = 2.0
#: A refusal is reported for this long, which is two refreshes of the status page or more.
_REPORTED_SECONDS = 10.0


class CallThreads(Executor):
    def __init__(self, *, ready: int, most_waiting: int) -> None:
        """`ready` threads always run. Beside them, there is one for each of `most_waiting` long calls."""
        self._ready, self._most = ready, ready + most_waiting
        self._calls: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._running, self._held = ready, 0
        self._refusal = "", 0.0
        for _ in range(ready):
            threading.Thread(target=self._serve, name="rpc", daemon=True).start()

    @property
    def refusal(self) -> str:
        """Why a call was refused in the last few seconds, if one was."""
        reason, until = self._refusal
        return reason if time.monotonic() < until else ""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._calls.put(partial(_run, future, partial(function, *arguments, **keywords)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Each thread ends once it is idle. Nothing waits for that."""
        self._ready = 0

    @contextmanager
    def long_call(self, *, waiting: bool = False) -> Iterator[None]:
        """Keep this thread for as long as it takes, or raise LimitError.

        A call that is only `waiting` must leave all the ready threads free. One that does work may take up to
        half of them, so that keys are still submitted and fetched when waiting calls have all the rest.
        """
        with self._lock:
            reason = f"the node is serving {self._held} long calls, its limit; try again when some have ended"
            if self._running - self._held <= self._ready and self._running < self._most:
                try:
                    # Calls stop short of the limit, so that the peer link can still start its threads.
                    threads.start("rpc", self._serve, spare_bytes=2 * threads.SPARE_BYTES)
                    self._running += 1
                except LimitError as error:
                    reason = str(error)
            if self._running - self._held <= (self._ready if waiting else self._ready // 2):
                self._refusal = reason, time.monotonic() + _REPORTED_SECONDS
                raise LimitError(reason)
            self._held += 1
        try:
            yield
        finally:
            with self._lock:
                self._held -= 1

    def _serve(self) -> None:
        while True:
            try:
                self._calls.get(timeout=_IDLE_SECONDS)()
            except queue.Empty:
                with self._lock:
                    if self._running - self._held > self._ready:
                        self._running -= 1
                        return


def _run(future: Future[Any], call: Callable[[], Any]) -> None:
    try:
        future.set_result(call())
    except Exception as error:
        future.set_exception(error)
