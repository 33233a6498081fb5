"""A text file as UTF-8 chunks with Unix line ends, however it was saved."""

import codecs
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import IO

from qrecon.formats.tables.labels import is_comment
from qrecon_common.base.errors import InputError
from qrecon_common.base.text_encoding import detect_encoding

#: Opens the same bytes from their start, as often as it is called.
Opener = Callable[[], AbstractContextManager[IO[bytes]]]
#: Small enough that the arrays made from one chunk stay in the processor's cache.
CHUNK_BYTES = 1 << 18
#: A file's form is worked out from so many bytes at its start.
HEAD_BYTES = 1 << 16

_PLAIN = re.compile(r"[\t\n\r -~]")
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19\x1b-\x1f]")
_TAIL_BYTES = 1 << 13
_FOOTER_LINES = 32
_COMMENT_AFTER_BITS = re.compile(rb"[01\s,;.\[\]]+?(?=[ \t](?:#|%|//) )")


def is_text(head: bytes) -> bool:
    encoding = detect_encoding(head)
    text = codecs.getincrementaldecoder(encoding)(errors="replace").decode(head[:4096])
    if len(_PLAIN.findall(text)) >= 0.9 * len(text):
        return True
    return encoding.startswith("utf-8") and "\ufffd" not in text and not _CONTROL.search(text)


class TextStream:
    """Offsets count bytes of the converted text. Bytes of a legacy code page pass through unchanged."""

    def __init__(self, opener: Opener) -> None:
        self._open, self._decimal_commas = opener, False
        with opener() as file:
            raw, self.size = file.read(HEAD_BYTES), file.seek(0, os.SEEK_END)
        self.encoding = detect_encoding(raw)
        self._mac_line_ends = raw.count(b"\r") > 2 * raw.count(b"\n") + 1 or b"\n" not in raw
        first = next(chunks := self.chunks(), b"")
        self.head = first[:HEAD_BYTES]
        self.head_is_all = len(first) <= HEAD_BYTES and not any(chunks)

    def use_decimal_commas(self) -> None:
        """From now on, give every comma as a point."""
        self._decimal_commas, self.head = True, self.head.replace(b",", b".")

    def chunks(self, start: int = 0) -> Iterator[bytes]:
        """The text from offset `start`, which lies in the head, without the comments at its end."""
        decoder = codecs.getincrementaldecoder(self.encoding)(errors="replace")
        wide = not self.encoding.startswith("utf-8")
        for chunk, last in self._raw_chunks():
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

    def _raw_chunks(self) -> Iterator[tuple[bytes, bool]]:
        """Each chunk, and whether it is the last. The last is long enough to hold a whole footer."""
        with self._open() as file:
            file.seek(len(codecs.BOM_UTF8) if self.encoding == "utf-8-sig" else 0)
            while chunk := file.read(CHUNK_BYTES):
                last = self.size - file.tell() < _TAIL_BYTES
                yield chunk + file.read(_TAIL_BYTES if last else 0), last

    def whole_lines(self, start: int = 0) -> Iterator[bytes]:
        """Like `chunks`, but each ends with a line."""
        pending = b""
        for chunk in self.chunks(start):
            lines, newline, pending = (pending + chunk).rpartition(b"\n")
            if len(pending) > 4 * CHUNK_BYTES:
                raise InputError(
                    "a line is too long for a row of a table; if it is a key, leave out --column"
                )
            if newline:
                yield lines + newline
        if pending:
            yield pending + b"\n"

    def error_at(self, offset: int, problem: str) -> InputError:
        """An error that starts with the line and column of `offset`."""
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
