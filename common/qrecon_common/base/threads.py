"""Starting threads on a system that may refuse one, as under `ulimit -v` or a container's limit on tasks.

Threads that a node cannot do without are started with it. One that only serves a call is started by `start`,
whose failure costs that call and nothing else.
"""

import mmap
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from qrecon_common.base.errors import LimitError

#: Address space that threads leave alone. If their stacks took the last of it, any allocation could fail.
SPARE_BYTES = 1 << 27
NO_THREAD = (
    "the node cannot start another thread; make fewer calls at once, or raise its limits on memory "
    "(`ulimit -v`) and on tasks (`ulimit -u`)"
)


def start(name: str, target: Callable[[], object], *, spare_bytes: int = SPARE_BYTES) -> None:
    """Run `target` on a new daemon thread, or raise LimitError."""
    try:
        mmap.mmap(-1, spare_bytes, access=mmap.ACCESS_COPY).close()
        threading.Thread(target=target, name=name, daemon=True).start()
    except (RuntimeError, OSError, MemoryError):
        raise LimitError(NO_THREAD) from None


def after(seconds: float, action: Callable[[], object]) -> Callable[[], None]:
    """Do `action` later, unless the function returned is called first. LimitError as for `start`."""
    cancelled = threading.Event()
    start("timer", lambda: cancelled.wait(seconds) or action())
    return cancelled.set


def started_pool(size: int, name: str) -> ThreadPoolExecutor:
    """An executor whose threads all run already, so that `submit` has none to start and cannot fail."""
    pool, all_started = ThreadPoolExecutor(size, name), threading.Event()
    try:
        for _ in range(size):
            pool.submit(all_started.wait)
    finally:
        all_started.set()
    return pool
