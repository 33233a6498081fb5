"""A matrix file's text, as numbered lines of integers, and the limits on what a file may describe."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from qrecon_common.base.errors import InputError
from qrecon_common.base.text_encoding import detect_encoding

MAX_FILE_BYTES = 2**28
MAX_FILE_SIDE = 2**24
MAX_FILE_ONES = 2**25

_COMMENT = re.compile(r"[#%]")
_WORD = re.compile(r"[^\s,;]+")
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_DECIMAL = re.compile(r"[-+]?[0-9]{1,18}\.[0-9]{0,30}([eE][-+]?0?[0-9])?")


class FormatError(InputError):
    """Something is wrong in a file. `read_matrices` adds the file's name."""


@dataclass(frozen=True, kw_only=True)
class Line:
    number: int
    values: list[int]

    def error(self, problem: str) -> FormatError:
        return FormatError(f"line {self.number}: {problem}")


class Lines:
    """The lines that hold numbers, in order. Comments and blank lines are passed over."""

    def __init__(self, text: str) -> None:
        self._lines = _numbered(text)
        self._ahead: Line | None = None
        self._last = 1

    def peek(self) -> Line | None:
        self._ahead = self._ahead or next(self._lines, None)
        return self._ahead

    def take(self, what: str, count: int | None = None) -> Line:
        """The next line, which should hold `what`, in `count` numbers if that is given."""
        line, self._ahead = self.peek(), None
        if line is None:
            raise FormatError(f"line {self._last}: the file ends here, before {what}")
        self._last = line.number
        if count is not None and len(line.values) != count:
            raise line.error(f"expected {count} numbers for {what}, but found {len(line.values)}")
        return line

    def finish(self) -> None:
        if line := self.peek():
            raise line.error("the matrix is complete before this line; a file holds one matrix")


def decode_text(data: bytes) -> str:
    """Text with plain newlines. Only comments can need more than ASCII, so no code page matters."""
    text = data.decode(detect_encoding(data[:4096]), errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text)


def check_size(where: str, rows: int, columns: int, ones: int = 0) -> None:
    """Refuse a shape before any memory is spent on it."""
    if not (1 <= rows <= MAX_FILE_SIDE and 1 <= columns <= MAX_FILE_SIDE):
        raise FormatError(
            f"{where}: rows and columns must be 1 to {MAX_FILE_SIDE:,}, not {rows} and {columns}"
        )
    if ones > MAX_FILE_ONES:
        raise FormatError(f"{where}: the matrix has {ones:,} ones, and at most {MAX_FILE_ONES:,} can be read")


def rows_of_words(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.split("\n"), start=1):
        if words := _WORD.findall(_COMMENT.split(line, maxsplit=1)[0]):
            yield number, words


def integers(words: list[str], line: int) -> list[int]:
    return [_integer(word, line, position) for position, word in enumerate(words, 1)]


def _numbered(text: str) -> Iterator[Line]:
    return (Line(number=number, values=integers(words, number)) for number, words in rows_of_words(text))


def _integer(word: str, line: int, position: int) -> int:
    if _INTEGER.fullmatch(word):
        return int(word)
    # numpy.savetxt and MATLAB write 3 as 3.0e+00. Three decimals could be a thousands separator instead.
    if _DECIMAL.fullmatch(word) and word[-4:-3] != "." and float(word).is_integer():
        return int(float(word))
    # The word is not shown: this may be a key file, given by mistake.
    raise FormatError(f"line {line}: item {position} is not a whole number; comments start with #")
