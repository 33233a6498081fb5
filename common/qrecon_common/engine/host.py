"""The clocks and the random source. A simulator gives the engine others."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple


class Host(NamedTuple):
    time: Callable[[], float]
    monotonic: Callable[[], float]
    random: Callable[[int], bytes]
    #: How long the machine has slept since it booted, which `monotonic` leaves out.
    slept: Callable[[], float] = lambda: 0.0
    #: It differs after each boot of the machine. Empty where the system does not tell.
    boot_id: str = ""


def _slept() -> float:
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME) - time.clock_gettime(time.CLOCK_MONOTONIC)
    return 0.0


def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


REAL = Host(time.time, time.monotonic, os.urandom, _slept, _boot_id())
