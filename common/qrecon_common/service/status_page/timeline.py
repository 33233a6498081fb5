"""The history behind the page's plots, read from the store once and then kept up to date."""

import threading
from functools import partial
from typing import Any

from qrecon_common.engine.loop import Loop
from qrecon_common.service.status_page.curves import POINTS, curves
from qrecon_common.store import Store
from qrecon_common.store.tables.history import Bucket

SPANS = {"5m": 300, "1h": 3600, "6h": 6 * 3600, "1d": 86_400, "7d": 7 * 86_400, "30d": 30 * 86_400}
#: The engine takes its turn between reads, so this bounds how long the page can hold it up.
ROWS_PER_READ = 2000


class Timeline:
    """One span of time, up to now. Thread-safe."""

    def __init__(self, loop: Loop, seconds: float) -> None:
        self._loop, self._seconds, self._width = loop, seconds, seconds / POINTS
        self._buckets: dict[int, Bucket] = {}
        self._read_up_to, self._lock = 0, threading.Lock()

    def curves(self, now: float) -> dict[str, list[Any]]:
        since = now - self._seconds

        def read(after: int, up_to: int, store: Store) -> dict[int, Bucket]:
            return store.history.buckets(after, up_to, since=since, width=self._width)

        with self._lock:
            first, last = self._loop.read(lambda store: store.history.serials(since))
            for after in range(max(first, self._read_up_to), last, ROWS_PER_READ):
                up_to = min(after + ROWS_PER_READ, last)
                for index, new in self._loop.read(partial(read, after, up_to)).items():
                    self._buckets[index] = self._buckets[index].plus(new) if index in self._buckets else new
                self._read_up_to = up_to
            self._buckets = {
                index: each for index, each in sorted(self._buckets.items()) if each.ended_at >= since
            }
            return curves(list(self._buckets.values()), self._width)
