"""The names of the key file formats, and what their readers and writers share."""

import struct
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qrecon.formats.tables.text import CHUNK_BYTES
from qrecon_common.base.bits import Bytes, Key
from qrecon_common.base.errors import InputError

FORMATS = ("packed", "unpacked", "text", "lines", "csv", "tsv", "hex", "npy", "npz", "qcrypto")
EXTENSIONS = {".txt": "text", ".csv": "csv", ".tsv": "tsv", ".hex": "hex", ".npy": "npy", ".npz": "npz"}
ORDERED_FORMATS = ("packed", "hex")

ORDER_DESCRIPTIONS = {
    "msb": "most significant bit first",
    "lsb": "least significant bit first",
    "msb32le": "most significant bit first in little-endian 32-bit words",
    "lsb32be": "least significant bit first in big-endian 32-bit words",
}
BIT_ORDERS = tuple(ORDER_DESCRIPTIONS)

QCRYPTO_HEADER = struct.Struct("<4I")
QCRYPTO_TAGS = (3, 0x103)
#: How the binary form of detector records starts.
RECORDS_MAGIC = b"\x89QREC"

# A file may hold more than the longest key, of 2^30 bits, since --bits takes a part.
_MAX_FILE_BITS = 2**32

_MIRRORED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8)), bitorder="little")


@dataclass(frozen=True, kw_only=True)
class Found:
    """What a reader made of a file: `format` is one of FORMATS and `form` says it for a person."""

    key: Key
    format: str
    form: str
    headless: bool = False
    """Whether the bits are a column of text with no header."""
    again: Callable[[], Iterable[Bytes]] | None = None
    """For text, another pass over it in pieces: of one byte for each bit, or of packed bytes if it is hex."""


def check_length(bits: int) -> None:
    """Refuse a length before any time or memory is spent on it."""
    if bits > _MAX_FILE_BITS:
        raise InputError(f"it holds {bits:,} bits, and a key has at most 2^30; split it into several keys")


def choose(option: str, value: str, choices: Collection[str]) -> str:
    if value.lower() not in choices:
        raise InputError(f"{option} must be one of {', '.join(choices)}, not {value!r}")
    return value.lower()


def reorder(packed: Bytes, bit_order: str) -> None:
    """Convert in place between `bit_order` and most significant bit first. It is its own inverse."""
    if "32" in bit_order:
        if packed.size % 4:
            raise InputError(f"--bit-order {bit_order} needs whole 32-bit words, not {packed.size:,} bytes")
        packed.view(np.uint32).byteswap(inplace=True)
    if bit_order.startswith("lsb"):
        for start in range(0, packed.size, CHUNK_BYTES):
            part = packed[start : start + CHUNK_BYTES]
            part[:] = _MIRRORED.take(part)


def collect(pieces: Iterable[Bytes | NDArray[np.bool_]]) -> Key:
    """Pack pieces of one byte per bit as they arrive."""
    packed = bytearray()
    pending = np.empty(0, dtype=np.uint8)
    for piece in pieces:
        pending = np.concatenate([pending, piece])
        whole = pending.size - pending.size % 8
        packed += np.packbits(pending[:whole]).data
        pending = pending[whole:]
    length = 8 * len(packed) + pending.size
    packed += np.packbits(pending).data
    return Key(packed=np.frombuffer(packed, dtype=np.uint8), length=length)


def keep_first(packed: Bytes, bits: int) -> Key:
    """The first `bits` bits of `packed`, whose storage it takes over."""
    packed = packed[: (bits + 7) // 8]
    if bits % 8:
        packed[-1] &= 0xFF00 >> bits % 8 & 0xFF
    return Key(packed=packed, length=bits)
