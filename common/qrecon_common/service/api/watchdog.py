"""Ending local calls whose client has gone quiet, so that they do not hold a thread and queue space."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Watchdog:
    def __init__(self, idle_seconds: float) -> None:
        self._idle_seconds = idle_seconds
        self._deadlines: dict[Callable[[], object], float] = {}

    @contextmanager
    def guard(self, cancel: Callable[[], object]) -> Iterator[Callable[[], None]]:
        """Gives a function to call at each sign of progress."""

        def progress() -> None:
            self._deadlines[cancel] = time.monotonic() + self._idle_seconds

        progress()
        try:
            yield progress
        finally:
            del self._deadlines[cancel]

    def check(self) -> None:
        for cancel, deadline in self._deadlines.copy().items():
            if time.monotonic() > deadline:
                cancel()
