"""How long to wait before trying the peer again."""

import random

_FIRST_SECONDS, _LONGEST_SECONDS = 0.05, 5.0


class Backoff:
    def __init__(self) -> None:
        self._seconds = _FIRST_SECONDS

    def reset(self) -> None:
        self._seconds = _FIRST_SECONDS

    def next(self) -> float:
        seconds, self._seconds = self._seconds, min(2 * self._seconds, _LONGEST_SECONDS)
        return seconds * random.uniform(0.7, 1.0)
