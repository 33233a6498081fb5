"""Telling how a text file was saved."""

import codecs
import re

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def detect_encoding(head: bytes) -> str:
    """The codec for a mostly ASCII file that starts with `head`. The codec drops any byte-order mark."""
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return codec
    pairs = len(head) // 2
    even_zeros, odd_zeros = head[0::2].count(0), head[1::2].count(0)
    if odd_zeros > 0.75 * pairs and even_zeros < 0.1 * pairs:
        return "utf-16-le"
    if even_zeros > 0.75 * pairs and odd_zeros < 0.1 * pairs:
        return "utf-16-be"
    return "utf-8"


def decode_toml(raw: bytes) -> str:
    """Bytes of a legacy code page become U+FFFD, which comments may hold and values may not."""
    encoding = detect_encoding(raw)
    text = raw.decode(encoding, errors="surrogateescape" if encoding.startswith("utf-8") else "replace")
    # Pasted text brings no-break spaces, and TOML's error would point at what looks like a space.
    # A lone byte A0 is the same character in the Windows code pages.
    text = re.sub("\xa0|(?<![\udc80-\udcff])\udca0", " ", text)
    return re.sub("\r\n?", "\n", re.sub("[\udc80-\udcff]", "\ufffd", text))
