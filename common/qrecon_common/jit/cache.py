"""A disk cache of compiled kernels in which every fault is a miss.

Numba's own raises on a damaged or unreadable file, and would run machine code that has been damaged in
place. Here each compiled signature has one file, which starts with a checksum. After a miss the kernel is
compiled, and the file is replaced if the folder allows it.
"""

import hashlib
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    """Numba still chooses the folder, and turns a compiled function into data and back."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(
            Path(self.cache_path), self._impl.filename_base, self._impl.locator.get_source_stamp()
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


class _CheckedFiles:
    """A `key` names a signature and a processor."""

    def __init__(self, folder: Path, stem: str, source_stamp: object) -> None:
        self._folder, self._stem = folder, stem
        # Part of each checksum, so a file from another source or another Numba counts as damaged.
        self._origin = repr((numba.__version__, source_stamp)).encode()

    def load(self, key: object) -> Any:
        content = self._path(key).read_bytes()
        checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != self._checksum(body):
            return None
        saved_key, compiled = pickle.loads(body)
        return compiled if saved_key == key else None

    def save(self, key: object, compiled: object) -> None:
        body, temporary = dumps((key, compiled)), self._folder / f"{os.urandom(8).hex()}.tmp"
        try:
            temporary.write_bytes(self._checksum(body) + body)
            temporary.replace(self._path(key))
        finally:
            temporary.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._stem}.*.nbc"):
            with suppress(OSError):
                path.unlink()

    def _path(self, key: object) -> Path:
        return self._folder / f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    def _checksum(self, body: bytes) -> bytes:
        return hashlib.sha256(self._origin + body).digest()
