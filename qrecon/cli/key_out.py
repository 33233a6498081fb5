"""Writing the file that `--out` names, which may hold the only copy of another key."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from qrecon.cli.output import note, notes, plain, warn
from qrecon.formats.keys import write_key
from qrecon.formats.keys.overwriting import holds_data, holds_other_data
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import ConflictError


def write_out(out: Path, key: Key, *, format: str | None, bit_order: str | None, no_clobber: bool) -> None:
    """Write the key to `out`, or raise. Other data there is replaced unless `no_clobber` or the user
    refuses."""
    occupied = holds_other_data(out, key, format=format, bit_order=bit_order)
    ask = occupied and not no_clobber and _can_ask()
    if (occupied and no_clobber) or (
        ask and not _agrees(f"{out} holds another key or other data. Replace it?")
    ):
        raise ConflictError(
            f"{out} holds another key or other data, so nothing was written or erased; choose another --out"
        )
    written = write_key(out, key, format=format, bit_order=bit_order)
    if occupied and not ask:
        warn(f"{out} held another key or other data, which has been replaced; --no-clobber prevents this")
    note(f"Wrote {'standard output' if str(out) == '-' else out}: {written}")


def warn_if_stale(out: Path) -> None:
    if holds_data(out):
        warn(f"{out} was left as it was, and does not hold this key")


def _can_ask() -> bool:
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        return False
    # A background job that read its terminal would be stopped.
    with suppress(OSError, AttributeError):
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    return True


def _agrees(question: str) -> bool:
    notes.print(f"{plain(question)} [y/N] ", end="")
    return sys.stdin.buffer.readline().strip().lower() in (b"y", b"yes")
