"""Writing secrets to disk."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path


def write_private(path: Path, data: bytes | Iterable[bytes]) -> None:
    """Create or replace `path` with mode 0600. After a crash it holds the old content or all of the new.

    Raises OSError, as on a full disk, and then leaves no temporary file behind.
    """
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".qrecon-", suffix=".tmp")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.writelines([data] if isinstance(data, bytes | bytearray | memoryview) else data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except BaseException:
        Path(temporary).unlink(missing_ok=True)
        raise
    sync_directory(path.parent)


def sync_directory(folder: Path) -> None:
    """Make the names created, renamed or removed in `folder` durable."""
    if os.name == "nt":  # Windows cannot open a directory.
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
