"""Telling text from the binary formats, and packed bits from bytes that only pass for them."""

import math
import re
import struct

import numpy as np

from qrecon.formats.keys.formats import EXTENSIONS, QCRYPTO_TAGS
from qrecon.formats.tables.arrays import numpy_form
from qrecon.formats.tables.text import is_text
from qrecon.formats.tables.unread import python_advice, unread_form
from qrecon_common.base.errors import InputError

_FOREIGN = {
    (b"\x1f\x8b\x08", b"BZh91AY", b"\xfd7zXZ\0", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!"): (
        "compressed; unpack it first"
    ),
    (b"\x89HDF",): "a damaged HDF5 file; save it again",
    (b"%PDF", b"{\\rtf", b"\x89PNG"): "a document or an image; export CSV or text",
    tuple(tag.to_bytes(4, "little") for tag in (2, 4, 7, 0x102, 0x104, 0x107)): (
        "a qcrypto file of another type than 3"
    ),
}
# Random bytes do this with a chance of 1e-10.
_TEXT_THEN_BINARY = re.compile(rb"[\t\n\r -~]{24}|(?i:key|bits?|alice|bob):?\r?\n")
_RAW_TYPES = [order + code for code in ("i8", "f8", "i4", "f4", "i2", "f2") for order in "<>"]
_KNOWN_TAG = re.compile(rb"QKD|KEY|qkd|key|SIFT|BB84|BITS")
_ANY_TAG = re.compile(rb"[A-Z]{3}[A-Z0-9]")
# Unix time from 2017 to 2036.
_TIMES = (1.5e9, 2.1e9)


def detect_format(head: bytes, size: int, suffix: str) -> str:
    """The format of a file of `size` bytes that starts with `head`; "text" stands for all kinds of text."""
    if marked := marked_format(head):
        return marked
    if advice := unread_form(head, records=False):
        raise InputError(advice)
    for marks, kind in _FOREIGN.items():
        if head.startswith(marks):
            raise InputError(f"this looks like {kind} (if it is packed bits, give --format packed)")
    if is_text(head):
        return "text"
    if width := _count_width(head, size):
        raise InputError(
            f"its first {width} bytes seem to be a count of the rest; remove them, "
            "or give --format packed or --format unpacked if they are key"
        )
    if head.count(0) + head.count(1) >= 0.9 * len(head):
        _check_unpacked(head)
        return "unpacked"
    if suffix in EXTENSIONS:
        raise InputError(
            f"the content is not what {suffix} promises; if it is packed bits, give --format packed"
        )
    if doubt := _doubt_about_packed(head):
        raise InputError(
            f"this does not look like packed bits: {doubt}; if it is, give --format packed. "
            + python_advice(records=False)
        )
    if header := _header(head):
        raise InputError(
            f"it seems to start with a header ({header}), which is not key; remove the header, "
            f"or give --format packed if every byte is key. {python_advice(records=False)}"
        )
    return "packed"


def raw_type(head: bytes, size: int) -> str | None:
    """NumPy's code for the type, if this is an array of zeros and ones that take several bytes each."""
    for code in _RAW_TYPES:
        width = np.dtype(code).itemsize
        if size % width == 0:
            words = np.frombuffer(head, f"u{width}", len(head) // width)
            ones = np.count_nonzero(words == np.ones(1, code).view(words.dtype))
            # A narrower type passes for this one with a chance of 2^-ones at most.
            if ones >= 32 and ones == np.count_nonzero(words):
                return code
    return None


def _header(head: bytes) -> str | None:
    """What the first bytes seem to be. Random bytes pass for a header about once in 10,000 files."""
    if len(head) < 32:
        return None
    ones = float(np.unpackbits(np.frombuffer(head[16:], dtype=np.uint8)).mean())
    zero_chance, zeros = max(1 - ones, 0.5) ** 8, head[:16].count(0)
    if _KNOWN_TAG.match(head) or (_ANY_TAG.match(head) and zeros >= 2):
        return "a tag of letters"
    if b"\0\0" in (head[:2], head[2:4]) and zero_chance ** head[:4].count(0) < 1e-4:
        return "a 32-bit counter"
    if math.comb(16, zeros) * zero_chance**zeros < 1e-6:
        return "small numbers, such as a counter or a time"
    for code in ("<Q", ">Q", "<d", ">d"):
        (time,) = struct.unpack_from(code, head)
        units = (1, 1e3, 1e6) if "Q" in code else (1,)
        if any(_TIMES[0] < time / unit < _TIMES[1] for unit in units) and zero_chance < 0.01:
            return "a 64-bit time"
    return None


def marked_format(head: bytes) -> str | None:
    """The format that the first bytes announce, if any."""
    if int.from_bytes(head[:4], "little") in QCRYPTO_TAGS and len(head) >= 4:
        return "qcrypto"
    return numpy_form(head)


def _count_width(head: bytes, size: int) -> int | None:
    """The width of a leading integer that gives the length of the rest, in bytes or bits."""
    for width in (8, 4):
        # One byte per bit can spell such a number by chance, with a few values only.
        if size < width + 16 or max(head[:width]) <= 1:
            continue
        for count in (int.from_bytes(head[:width], "little"), int.from_bytes(head[:width], "big")):
            if size - width in (count, (count + 7) // 8):
                return width
    return None


def _check_unpacked(head: bytes) -> None:
    ones = np.flatnonzero(np.frombuffer(head, dtype=np.uint8))
    if not ones.size:
        raise InputError(
            "the bytes are zeros, which settle nothing; give --format packed or --format unpacked"
        )
    for width in (8, 4, 2):
        if ones.size >= 32 and not np.ptp(ones % width):
            raise InputError(
                f"this looks like one bit in every {width}-byte integer, but it is cut short, has a header "
                "or holds other values; save the bits alone with numpy.save"
            )


def _doubt_about_packed(head: bytes) -> str | None:
    if _TEXT_THEN_BINARY.match(head):
        return "it starts as text and goes on as binary"
    data = np.frombuffer(head, dtype=np.uint8)
    if data.size >= 32 and np.count_nonzero(np.bincount(data)) <= 4:
        return "its bytes take four values at most, as in a raw array of numbers"
    variety = [np.count_nonzero(np.bincount(data[lane::8])) for lane in range(8)]
    if max(variety) >= 32 and 4 * min(variety) < max(variety):
        return "some bytes of every word hardly vary, as in a raw array of time tags or floats"
    # Latin-1 or UTF-8 re-encoding leaves about a third of the bytes as these lead bytes.
    if data.size >= 256 and head.count(0xC2) + head.count(0xC3) + head.count(0xEF) > data.size / 5:
        return "it seems to be binary data that was saved as UTF-8 text"
    rates = np.unpackbits(data).reshape(-1, 8).mean(axis=0)
    for value, share in enumerate((1 - rates, rates)):
        if share.max() == 1 and share.mean() ** data.size < 1e-9:
            return f"one bit of every byte is always {'set' if value else 'clear'}"
    return None
