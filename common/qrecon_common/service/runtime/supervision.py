"""Running a node as a whole process, which either serves or exits.

The main thread only watches. The node is started and stopped on another, so that a signal is heard and the
time limit holds whatever the node is stuck in. Exiting at any moment is safe, as a kill is.
"""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from qrecon_common.base.errors import LimitError
from qrecon_common.service.runtime import process
from qrecon_common.service.runtime.node import Node

#: Twice what the listeners allow their calls in all, and within the 10 s that `docker stop` waits.
STOP_SECONDS = 8
_POLL_SECONDS = 0.05
_log = logging.getLogger("qrecon")


def run(make_node: Callable[[], Node], *, until_stdin_closes: bool) -> NoReturn:
    """Raises what stops the node from starting. Otherwise the process exits, with 0 after a clean stop."""
    stop, signals, failures = threading.Event(), list[int](), list[Exception]()

    def serve() -> None:
        try:
            node = make_node()
        except Exception as error:
            failures.append(error)
            return
        stop.wait()
        node.stop()
        _exit(0)

    for number in (signal.SIGTERM, signal.SIGINT):
        # A handler may interrupt the holder of any lock, so it takes none.
        signal.signal(number, lambda number, _: signals.append(number))
    threading.excepthook = _thread_died
    try:
        if until_stdin_closes:
            process.watch_input(stop)
        threading.Thread(target=serve, name="node", daemon=True).start()
        while not (signals or failures or stop.is_set()):
            time.sleep(_POLL_SECONDS)
        stop.set()
        deadline = time.monotonic() + STOP_SECONDS
        while not failures and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        if failures:
            raise failures[0]
    except RuntimeError as error:
        if "new thread" not in str(error):
            raise
        raise LimitError(
            "the node cannot start its threads; raise its limits on memory (`ulimit -v`) and on tasks "
            "(`ulimit -u`), or lower [reconcile] threads"
        ) from None
    _fail(f"the node did not stop within {STOP_SECONDS} s; its keys go on from the store at the next start")


def _thread_died(death: threading.ExceptHookArgs) -> None:
    """Without one of its threads a node would be half alive, so it leaves the rest to its supervisor."""
    name = death.thread.name if death.thread else ""
    _fail(f"the node's thread {name!r} failed ({death.exc_type.__name__}); start it again", death.exc_value)


def _fail(reason: str, error: BaseException | None = None) -> NoReturn:
    try:
        if hasattr(signal, "alarm"):
            # The log blocks if it is a pipe that nobody reads. The alarm then kills the process.
            signal.alarm(1)
        _log.critical("exiting", extra={"fields": {"reason": reason}}, exc_info=error)
    finally:
        _exit(1)


def _exit(status: int) -> NoReturn:
    """A decoder or the compiler may be in the middle of a long call, and nothing of theirs needs saving."""
    with suppress(OSError):
        sys.stderr.flush()
    os._exit(status)
