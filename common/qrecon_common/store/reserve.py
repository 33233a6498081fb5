"""Disk space that a node holds in a spare file, so that it can start, erase and deliver on a full disk.

Each of those must write before it frees anything. The space is lent for one such step and then taken back.
"""

import errno
import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NAME = "reserve"
#: Half for the store's log to be written back, and half for the step itself. A small disk gives an eighth.
_MOST_BYTES, _DISK_SHARE = 1 << 23, 8
_BLOCK_BYTES = 4096


class Reserve:
    """Thread-safe. It never raises: where it cannot help, the write that follows fails as it would have."""

    def __init__(self, folder: Path | None = None) -> None:
        """With no folder, it holds nothing."""
        self._path = folder and folder / _NAME
        self.size = min(_MOST_BYTES, shutil.disk_usage(folder).total // _DISK_SHARE) if folder else 0
        #: Held while the space is lent. Ordinary commits take it too, so that they cannot use that space.
        self.lock = threading.RLock()

    @contextmanager
    def lent(self) -> Iterator[None]:
        with self.lock:
            if self._path and self._free_bytes() < self.size:
                with suppress(OSError):
                    os.truncate(self._path, 0)
            try:
                yield
            finally:
                self.refill()

    def refill(self) -> None:
        """Take back as much as the disk has."""
        if not self._path:
            return
        with self.lock, suppress(OSError):
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
            try:
                step = self.size
                while step >= _BLOCK_BYTES and (held := os.fstat(descriptor).st_size) < self.size:
                    try:
                        _extend(descriptor, held, min(step, self.size - held))
                    except OSError:
                        step //= 2
            finally:
                os.close(descriptor)

    def room_beside(self) -> bool:
        """Whether the disk has space for ordinary work, once this has taken its own."""
        with self.lock:
            self.refill()
            return self._free_bytes() >= self.size // 8

    def _free_bytes(self) -> float:
        with suppress(OSError):
            if self._path:
                return shutil.disk_usage(self._path.parent).free
        return float("inf")


def _extend(descriptor: int, start: int, size: int) -> None:
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(descriptor, start, size)
            return
        except OSError as error:
            # Any other error is that of a file system that lacks this call.
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
    # Random bytes, since a file system that compresses would keep no room for zeros.
    os.write(descriptor, os.urandom(size))
