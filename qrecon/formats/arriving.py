"""A stream's input as it arrives: a file, a growing file or a pipe, which is read only once."""

import codecs
import io
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path

from qrecon.formats.tables.content import Content
from qrecon.formats.tables.labels import SEPARATORS
from qrecon.formats.tables.text import CHUNK_BYTES, HEAD_BYTES, TextStream
from qrecon_common.base.errors import InputError

_POLL_SECONDS = 0.05
#: So many bytes before each chunk of a file are read again, to notice that it has been written anew.
_OVERLAP_BYTES = 256
ONLY_WHOLE = "this form cannot be read in pieces; give it as a complete file, without --follow"
_NEXT_FILE = (
    "Give the new content's place in the stream with --position; `qrecon status` shows where it stands"
)


class Arriving:
    """Standard input counts as a pipe, whatever is behind it."""

    def __init__(self, path: Path, *, follow: bool) -> None:
        self.path, self._follow = path, follow and str(path) != "-"
        self.regular = str(path) != "-" and stat.S_ISREG(path.stat().st_mode)
        #: Nothing more will be added to it.
        self.complete = self.regular and not follow
        #: The first bytes, from which the form is worked out.
        self.head, self._rest = b"", self._read()

    def await_head(self, enough: Callable[[bytes], bool]) -> bytes:
        while len(self.head) < HEAD_BYTES and not enough(self.head) and (chunk := next(self._rest, b"")):
            self.head += chunk
        return self.head

    def chunks(self, start: int = 0) -> Iterator[bytes]:
        """All of it from the offset `start`, which lies in the head."""
        return chain([self.head[start:]], self._rest)

    def _read(self) -> Iterator[bytes]:
        with open(0 if str(self.path) == "-" else self.path, "rb", 0, closefd=str(self.path) != "-") as file:
            overlap = b""
            while True:
                # This is asked before the read, so that a rotated file's last bytes still count.
                replaced = self._follow and not is_at(self.path, file.fileno())
                if overlap:
                    file.seek(-len(overlap), os.SEEK_CUR)
                    if file.read(len(overlap)) != overlap:
                        raise InputError(f"it was truncated or overwritten while being read. {_NEXT_FILE}")
                if chunk := file.read(CHUNK_BYTES):
                    overlap = (overlap + chunk)[-_OVERLAP_BYTES:] if self.regular else b""
                    yield chunk
                elif replaced:
                    raise InputError(f"it was moved, replaced or removed while being followed. {_NEXT_FILE}")
                elif self._follow or chunk is None:
                    time.sleep(_POLL_SECONDS)
                else:
                    return


class ArrivingText(TextStream):
    """Until `go_on`, it is only the head, which a reader may pass over as often as it likes."""

    def __init__(self, source: Arriving) -> None:
        self._source, self._live, head = source, False, source.head
        if not self._is_last(head):
            # The head must end with a whole row, or if it has few lines, with a whole value.
            ends = b"\n" if head.count(b"\n") > 8 else SEPARATORS
            end = max(map(head.rfind, ends)) + 1
            head = head[:end] if len(head) - end < 256 or ends == b"\n" else head
        super().__init__(partial(io.BytesIO, head))

    def go_on(self) -> None:
        """Make the next pass the last, which reads all of the input."""
        self._live = True

    def _is_last(self, chunk: bytes) -> bool:
        return self._source.complete and len(chunk) < CHUNK_BYTES - len(codecs.BOM_UTF8)

    def _raw_chunks(self) -> Iterator[tuple[bytes, bool]]:
        if not self._live:
            return super()._raw_chunks()
        start = len(codecs.BOM_UTF8) if self.encoding == "utf-8-sig" else 0
        return ((chunk, self._is_last(chunk)) for chunk in self._source.chunks(start))

    def error_at(self, offset: int, problem: str) -> InputError:
        if not self._live:
            return super().error_at(offset, problem)
        return InputError(f"character {offset + 1:,}: {problem}")


def require_plain(head: bytes) -> None:
    """Raises if it starts as a compressed file does, or as a spreadsheet or the like."""
    with suppress(InputError):
        content = Content(open=partial(io.BytesIO, head))
        if not (content.decompressed().compression or content.container()):
            return
    raise InputError(ONLY_WHOLE)


def is_at(path: Path, descriptor: int) -> bool:
    """Whether `path` still names this open file."""
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False
