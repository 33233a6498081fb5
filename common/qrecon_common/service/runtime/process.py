"""Settings of the whole process, for one that runs a node and nothing else."""

import ctypes
import gc
import os
import platform
import threading

#: From glibc's malloc.h.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8


def keep_freed_memory() -> None:
    """Make glibc keep a frame's freed buffers. By default it returns them, and the next frame faults them
    in."""
    if platform.libc_ver()[0] == "glibc":
        for setting, mebibytes in ((_TRIM_THRESHOLD, 32), (_TOP_PAD, 8), (_MMAP_THRESHOLD, 16)):
            ctypes.CDLL(None).mallopt(setting, mebibytes << 20)


def spare_address_space() -> None:
    """Limit glibc's heaps under `ulimit -v`, which counts the 64 MiB that each thread's sets aside."""
    if platform.libc_ver()[0] == "glibc":
        import resource

        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            ctypes.CDLL(None).mallopt(_ARENA_MAX, 4)


def spare_the_collector() -> None:
    """Exempt all that is loaded by now from garbage collection, which would be slow to walk Numba."""
    gc.freeze()


def watch_input(ended: threading.Event) -> None:
    """Set `ended` when standard input closes.

    On Windows, loading NumPy's or SciPy's libraries hangs while a thread is blocked on standard input, and
    some load late. So the pipe moves to a descriptor of its own, and the null device takes its place.
    """
    pipe = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)

    def watch() -> None:
        try:
            while os.read(pipe, 4096):
                pass
        finally:
            ended.set()

    threading.Thread(target=watch, name="input", daemon=True).start()
