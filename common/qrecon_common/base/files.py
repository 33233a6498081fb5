"""Writing secrets to disk, privately and durably, on POSIX systems and on Windows."""

import errno
import functools
import logging
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qrecon_common.base.errors import InputError, UnavailableError

WINDOWS = os.name == "nt"
#: Pauses between attempts, about a second in all: a guess at how long a virus scanner holds a file.
_REPLACE_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6)
#: How network shares and the shared folders of virtual machines say that they cannot sync a folder.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS)


class FileInUseError(UnavailableError):
    """Windows will not rename or replace a file that another program has open. A later try may work."""


@contextmanager
def trying_to(action: str) -> Iterator[None]:
    """Turn an OSError into an InputError such as "cannot write key.bin: Permission denied"."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot {action}: {error.strerror}") from None


def write_private(
    path: Path, data: bytes | Iterable[bytes], *, header: Callable[[], bytes] | None = None
) -> None:
    """Create or replace `path`, for this user only. After a crash it holds the old content or all of the new.

    `header` is called once `data` is written, and overwrites the file's first bytes.
    Raises OSError, as on a full disk, or FileInUseError, and then leaves no temporary file behind.
    """
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".qrecon-", suffix=".tmp")
    try:
        with os.fdopen(descriptor, "wb") as file:
            restrict_on_windows(Path(temporary))
            file.writelines([data] if isinstance(data, bytes | bytearray | memoryview) else data)
            if header:
                file.seek(0)
                file.write(header())
            file.flush()
            _sync_file(file.fileno())
        replace_file(Path(temporary), path)
    except BaseException:
        Path(temporary).unlink(missing_ok=True)
        raise
    sync_directory(path.parent)


def replace_file(source: Path, target: Path) -> None:
    """`os.replace`, which on Windows waits a moment for other programs to close either file."""
    for pause in (*_REPLACE_PAUSES, 0):
        try:
            return os.replace(source, target)
        except PermissionError:
            if not WINDOWS:
                raise
        time.sleep(pause)
    held = target if target.exists() else source
    raise FileInUseError(f"{held} is open in another program, or is read-only; close it there")


def restrict_on_windows(path: Path) -> None:
    """Windows ignores modes, so put this user in the place of the inherited access list.

    What a folder holds inherits the new list. Some volumes keep no lists, so a failure is only a warning.
    """
    if not WINDOWS:
        return
    rights = "(OI)(CI)F" if path.is_dir() else "F"
    try:
        _run_system("icacls.exe", os.path.abspath(path), "/inheritance:r", "/grant:r", f"*{_user()}:{rights}")
    except (OSError, subprocess.SubprocessError):
        logging.getLogger("qrecon.files").warning(
            "access to files in %s could not be restricted, so other users may read them; use an NTFS volume",
            path if path.is_dir() else path.parent,
        )


def sync_directory(folder: Path) -> None:
    """Make the names created, renamed or removed in `folder` durable, if its file system can."""
    if WINDOWS:  # It cannot open a directory.
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)


def _sync_file(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the data in the drive's cache. Network volumes refuse this stronger call.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


@functools.cache
def _user() -> str:
    """This user's security identifier, which unlike a name is the same in every language and domain."""
    if not (found := re.search(rb'"(S-1-[0-9-]+)"', _run_system("whoami.exe", "/user", "/fo", "csv", "/nh"))):
        raise OSError("whoami gave no security identifier")
    return found[1].decode()


def _run_system(program: str, *arguments: str) -> bytes:
    # By its full path, since Windows would look in the working folder first.
    path = Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", program)
    return subprocess.run(
        [path, *arguments], stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=60
    ).stdout
