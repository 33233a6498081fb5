"""Whether writing a key to a file would destroy something else."""

from contextlib import suppress
from pathlib import Path

from qrecon.formats.keys import read_key
from qrecon.formats.keys.formats import EXTENSIONS
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import InputError

#: No form that qrecon writes takes more, which spares reading a large file that cannot be the key.
_MOST_BYTES_PER_BIT, _MOST_HEADER_BYTES = 2, 1024
_WORD_BITS = 32


def holds_data(path: Path) -> bool:
    """False for standard output, a pipe, a device, and a file that is absent or empty."""
    return str(path) != "-" and path.is_file() and path.stat().st_size > 0


def holds_other_data(
    path: Path, key: Key, *, format: str | None = None, bit_order: str | None = None
) -> bool:
    """True unless `path` holds nothing, or holds `key` in the given form or in one that is detected."""
    if not holds_data(path):
        return False
    if path.stat().st_size > _MOST_BYTES_PER_BIT * key.length + _MOST_HEADER_BYTES:
        return True
    for form, order in ((format or EXTENSIONS.get(path.suffix.lower(), "packed"), bit_order), (None, None)):
        with suppress(InputError):
            if _equal_but_for_padding(read_key(path, format=form, bit_order=order).key, key):
                return False
    return True


def _equal_but_for_padding(held: Key, key: Key) -> bool:
    padded = key.packed.tobytes().ljust(held.packed.size, b"\0")
    return 0 <= held.length - key.length < _WORD_BITS and held.packed.tobytes() == padded
