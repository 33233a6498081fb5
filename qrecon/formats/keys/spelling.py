"""The ways in which text spells a bit, and the labels that may stand above the bits."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes

SEPARATORS = b" \t\n\f\x1a,;[]{}\"'"
TOKEN = re.compile(b"[^%s]+" % re.escape(SEPARATORS))
NOT_A_BIT = 2

_BIT = re.compile(
    rb"""[\s"']*(?:np\.(?:\w+\()?)?
    (?: (?P<zero> [+-]?0 (?:[.,]0{0,40})? (?:e[+-]?\d{1,3})? | false)
      | \+?1 (?:[.,]0{0,40})? (?:e[+-]?0{1,3})? | true )
    [_)]?[\s"']*""",
    re.IGNORECASE | re.VERBOSE,
)
_MISSING = re.compile(rb"(?i:#?n/?a|nan|null|none|inf)|#[A-Z]+(?:/0)?[!?]|[OoIl]")
_WORD = re.compile(r"^[\s\"']*[^\W\d_]|[^\W\d_]{2}|\ufffd{2}|^\s*[-=*_]{3,}\s*$")
_NUMBER = re.compile(rb"[+-]?[0-9.,]*[0-9]\.?([eE][+-]?[0-9]+)?")
_NOT_KEY = re.compile(r"bas[ie]|intens|decoy|click|valid|flag|mask|match|error")
BASIS_NAME = re.compile(r"(?i)(?:(?:alice|bob|[tr]x|a|b)[ _]?)?bas[ie]s")
_KEY_MATERIAL = re.compile(rb"[01]{12}|(?:[0-9A-Fa-f]{2}[ :]?){12}")
_HEX_WORD = re.compile(r"(?i)0x|\\x|^[#$]?(?:[0-9a-f][ :-]?){2,}[hul]*$|(?=[a-f]*[0-9])[0-9a-f]{6}")
_PLAIN_WORDS = re.compile(r"(?:[A-Z]?[a-z]++[0-9]?[ _]?)+")


def bit_value(token: bytes) -> int:
    """0, 1 or NOT_A_BIT."""
    match = _BIT.fullmatch(token)
    return NOT_A_BIT if match is None else int(match["zero"] is None)


def bit_values(text: bytes, starts: NDArray[np.intp], ends: NDArray[np.intp]) -> Bytes:
    """`bit_value` of each `text[start:end]`. Past the first NOT_A_BIT, the rest may be NOT_A_BIT too.

    A file spells its bits in very few ways, so each spelling is parsed once and then matched eight bytes
    at a time.
    """
    widths = ends - starts
    if widths.size and widths.min() == widths.max() == 1:
        return np.minimum(np.frombuffer(text, dtype=np.uint8).take(starts) - np.uint8(ord("0")), NOT_A_BIT)
    windows = np.ndarray(len(text) + 1, dtype="<u8", buffer=text + bytes(8), strides=(1,))
    words: dict[int, NDArray[np.uint64]] = {}
    values = np.full(starts.size, NOT_A_BIT, dtype=np.uint8)
    while (unknown := values == NOT_A_BIT).any():
        first = unknown.argmax()
        spelling = text[starts[first] : ends[first]]
        if (value := bit_value(spelling)) == NOT_A_BIT:
            break
        same = widths == len(spelling)
        for offset in range(0, len(spelling), 8):
            if offset not in words:
                words[offset] = windows[np.minimum(starts + offset, len(text))]
            part = spelling[offset : offset + 8]
            same &= words[offset] & np.uint64(256 ** len(part) - 1) == int.from_bytes(part, "little")
        values -= same * np.uint8(NOT_A_BIT - value)
    return values


def describe_token(token: bytes) -> str:
    """What kind of thing stands where a bit should, without quoting it."""
    token = token.strip()
    if not token or _MISSING.fullmatch(token):
        return "a missing value" if len(token) != 1 else "a letter"
    if token == b"...":
        return "an ellipsis (the array was printed in short; use numpy.savetxt)"
    if re.fullmatch(rb"[01]+", token):
        return "several digits together"
    if token.isdigit() or is_number(token):
        return "another number"
    if not token.isascii() or not token.decode().isprintable():
        return "a control character or one outside ASCII"
    return "a letter" if re.search(rb"[A-Za-z]", token) else "punctuation"


def is_number(token: bytes) -> bool:
    return len(token) <= 64 and _NUMBER.fullmatch(token) is not None


def is_comment(line: bytes) -> bool:
    """Spreadsheets write their errors, such as #REF!, with the same mark."""
    return line.lstrip().startswith((b"#", b"%", b"//")) and not _MISSING.fullmatch(TOKEN.findall(line)[0])


def is_label(line: bytes) -> bool:
    """Whether `line` is words for a person. A damaged line of bits must not pass, or it would be dropped."""
    if _KEY_MATERIAL.search(line) or not _WORD.search(line.decode(errors="replace")):
        return False
    tokens = TOKEN.findall(line)
    bits = sum(bit_value(token) != NOT_A_BIT for token in tokens)
    return bits < min(len(tokens), 8) and not all(map(_MISSING.fullmatch, tokens))


def safe_names(names: Sequence[str], below: Sequence[str]) -> dict[int, str]:
    """The header's cells that a message may quote, by column: a row of key may have been taken for it.

    Words of key in any encoding tend to be as long as those in the row `below`.
    """
    alike = {at for at, (name, cell) in enumerate(zip(names, below, strict=False)) if len(name) == len(cell)}
    whole_row = len(alike) == len(names) and any(len(name) > 1 for name in names)
    return {
        at: name
        for at, name in enumerate(names)
        if len(name) <= 40
        and is_label(name.encode())
        and all(bit_value(each) == NOT_A_BIT for each in TOKEN.findall(name.encode()))
        and not (whole_row or _HEX_WORD.search(name))
        and (at not in alike or len(name) == 1 or _PLAIN_WORDS.fullmatch(name))
    }


def only_bit_column(names: Sequence[str], counts: Sequence[tuple[int, int, int]]) -> int | None:
    """The one column that can be the key, given the zeros, ones and cells in a sample of each.

    A column with a fair share of bits counts, so that a damaged key does not lose to a sound basis.
    """
    likely = [
        index for index, (zeros, ones, cells) in enumerate(counts) if 4 * (zeros + ones) > max(cells, 8)
    ]
    if len(likely) != 1 or not all(counts[likely[0]][:2]):
        return None
    named = {index: name.lower() for index, name in enumerate(names)}
    own = named.pop(likely[0], "")
    return None if _NOT_KEY.search(own) or {"bit", "bits", "key"} & set(named.values()) else likely[0]
