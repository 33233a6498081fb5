"""A text file as UTF-8 chunks with Unix line ends, however it was saved."""

import codecs
import os
import re
from collections.abc import Iterator
from typing import IO

from qrecon.formats.keys.formats import CHUNK_BYTES
from qrecon.formats.keys.spelling import is_comment
from qrecon_common.base.errors import InputError
from qrecon_common.base.text_encoding import detect_encoding

_HEAD_BYTES = 1 << 16
_TAIL_BYTES = 1 << 13
_FOOTER_LINES = 32
_COMMENT_AFTER_BITS = re.compile(rb"[01\s,;.\[\]]+?(?=[ \t](?:#|%|//) )")


class TextStream:
    """Offsets count bytes of the converted text. Bytes of a legacy code page pass through unchanged."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._size = file, file.seek(0, os.SEEK_END)
        self._decimal_commas = False
        file.seek(0)
        raw = file.read(_HEAD_BYTES)
        self.encoding = detect_encoding(raw)
        self._mac_line_ends = raw.count(b"\r") > 2 * raw.count(b"\n") + 1 or b"\n" not in raw
        first = next(chunks := self.chunks(), b"")
        self.head = first[:_HEAD_BYTES]
        self.head_is_all = len(first) <= _HEAD_BYTES and not any(chunks)

    def use_decimal_commas(self) -> None:
        """From now on, give every comma as a point."""
        self._decimal_commas, self.head = True, self.head.replace(b",", b".")

    def chunks(self, start: int = 0) -> Iterator[bytes]:
        """The text from offset `start`, which lies in the head, without the comments at its end."""
        self._file.seek(len(codecs.BOM_UTF8) if self.encoding == "utf-8-sig" else 0)
        decoder = codecs.getincrementaldecoder(self.encoding)(errors="replace")
        wide = not self.encoding.startswith("utf-8")
        while chunk := self._file.read(CHUNK_BYTES):
            if last := self._size - self._file.tell() < _TAIL_BYTES:
                chunk += self._file.read(_TAIL_BYTES)
            if wide:
                chunk = decoder.decode(chunk).encode()
            if b"\r" in chunk:
                chunk = chunk.replace(b"\r", b"\n") if self._mac_line_ends else chunk.translate(None, b"\r")
            if b"\xa0" in chunk:
                chunk = chunk.replace("\N{NO-BREAK SPACE}".encode(), b" ")
            if last:
                chunk = _without_footer(chunk)
            if self._decimal_commas:
                chunk = chunk.replace(b",", b".")
            yield chunk[start:]
            start = 0
        if wide and decoder.getstate()[0]:
            raise InputError("the text ends in the middle of a character; the file is cut short")

    def error_at(self, offset: int, problem: str) -> InputError:
        """An error that starts with the line and column of `offset`. It rewinds the file."""
        line = column = 1
        for chunk in self.chunks():
            before = chunk[:offset]
            line += before.count(b"\n")
            column = len(before) - before.rfind(b"\n") if b"\n" in before else column + len(before)
            if (offset := offset - len(before)) <= 0:
                break
        return InputError(f"line {line:,}, column {column:,}: {problem}")


def _without_footer(text: bytes) -> bytes:
    lines = text.rstrip().rsplit(b"\n", _FOOTER_LINES)
    count = len(lines)
    while len(lines) > 1 and (is_comment(lines[-1]) or not lines[-1].strip()):
        lines.pop()
    # Rows whose first cell merely starts like a comment go on for longer than a footer does.
    if is_comment(lines[-1].rpartition(b"\n")[2]):
        return text
    if bits := _COMMENT_AFTER_BITS.match(lines[-1]):
        return b"\n".join([*lines[:-1], bits[0], b""])
    return text if len(lines) == count else b"\n".join([*lines, b""])
