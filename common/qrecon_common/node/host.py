"""The clocks and the random source. A simulator gives the engine others."""

import os
import time
from collections.abc import Callable
from typing import NamedTuple


class Host(NamedTuple):
    time: Callable[[], float]
    monotonic: Callable[[], float]
    random: Callable[[int], bytes]


REAL = Host(time.time, time.monotonic, os.urandom)
