"""Telling comments, titles and headers from data, so that no row is dropped or quoted in a message."""

import re
from collections.abc import Sequence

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
MISSING = re.compile(rb"(?i:#?n/?a|nan|null|none|inf)|#[A-Z]+(?:/0)?[!?]|[OoIl]")
_WORD = re.compile(r"^[\s\"']*[^\W\d_]|[^\W\d_]{2}|\ufffd{2}|^\s*[-=*_]{3,}\s*$")
# Twelve binary digits or twelve hex bytes in a row: a line that holds them is never a label.
_KEY_MATERIAL = re.compile(rb"[01]{12}|(?:[0-9A-Fa-f]{2}[ :]?){12}")
_HEX_WORD = re.compile(r"(?i)0x|\\x|^[#$]?(?:[0-9a-f][ :-]?){2,}[hul]*$|(?=[a-f]*[0-9])[0-9a-f]{6}")
_PLAIN_WORDS = re.compile(r"(?:[A-Z]?[a-z]++[0-9]?[ _]?)+")


def bit_value(token: bytes) -> int:
    """0, 1 or NOT_A_BIT."""
    match = _BIT.fullmatch(token)
    return NOT_A_BIT if match is None else int(match["zero"] is None)


def is_comment(line: bytes) -> bool:
    """Whether a line starts with #, % or //. A spreadsheet's error, such as #REF!, is a cell and no
    comment."""
    return line.lstrip().startswith((b"#", b"%", b"//")) and not MISSING.fullmatch(TOKEN.findall(line)[0])


def is_label(line: bytes) -> bool:
    """Whether `line` is words for a person. A damaged line of bits must not pass, or it would be dropped."""
    if _KEY_MATERIAL.search(line) or not _WORD.search(line.decode(errors="replace")):
        return False
    tokens = TOKEN.findall(line)
    bits = sum(bit_value(token) != NOT_A_BIT for token in tokens)
    return bits < min(len(tokens), 8) and not all(map(MISSING.fullmatch, tokens))


def safe_names(names: Sequence[str], below: Sequence[str]) -> dict[int, str]:
    """The header's cells that a message may quote, by column: a row of key may have been taken for it.

    Pieces of a key, in any encoding, tend to be as long as the cells in the row `below`. Names are not.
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
