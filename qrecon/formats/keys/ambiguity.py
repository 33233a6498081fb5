"""Refusing text that reads as one key but may well be something else. --format overrides each check."""

import re
from string import hexdigits

from qrecon.formats.keys.spelling import BASIS_NAME
from qrecon.formats.tables.labels import NOT_A_BIT, SEPARATORS, TOKEN, bit_value, is_comment
from qrecon.formats.tables.text import TextStream
from qrecon_common.base.errors import InputError

_LONG = 128
# Up to so many rows of at least so many values each are a table on its side, rather than wrapped text.
_SIDEWAYS = ((8, 257), (64, 1025))
_IN_TOKEN = bytes(byte if byte == ord("\n") else b"x "[byte in SEPARATORS] for byte in range(256))
_TO_NEWLINES = bytes.maketrans(SEPARATORS, b"\n" * len(SEPARATORS))
_PAIRS = re.compile(rb"[01],[01]+[ \t;]+[01],[01]")


def check_one_key(stream: TextStream, start: int, format: str) -> None:
    """Refuse just two long lines or runs of about one length, which may be Alice's key and Bob's."""
    first_token = TOKEN.search(stream.head, start)
    in_runs = first_token is not None and len(first_token[0]) >= _LONG
    lengths = [0]
    for chunk in stream.chunks(start):
        first, *others = map(len, (chunk.translate(_TO_NEWLINES) if in_runs else chunk).split(b"\n", 16))
        lengths = [*filter(None, lengths[:-1]), lengths[-1] + first, *others]
        if sum(map(bool, lengths)) > 2:
            return
    lengths = list(filter(None, lengths))
    if len(lengths) == 2 and min(lengths) >= max(_LONG, 0.9 * max(lengths)):
        raise InputError(
            "it holds two long parts of about the same length, which may be two keys; if they are one, "
            f"give --format {format}"
        )


def check_rows(stream: TextStream, start: int, format: str) -> None:
    """Refuse a few long rows of one length, which may be bits, bases and intensities."""
    first_token = TOKEN.search(stream.head, start)
    separated = (
        format == "text" and first_token is not None and not re.fullmatch(rb"[01]{2,}", first_token[0])
    )
    most, lengths, last = _SIDEWAYS[-1][0], [0], b" "
    for chunk in filter(None, stream.chunks(start)):
        marks = chunk.translate(_IN_TOKEN)
        for number, line in enumerate(marks.split(b"\n", 4 * most)):
            if number and lengths[-1]:
                lengths.append(0)
            before = b" " if number else last
            lengths[-1] += (before + line).count(b" x") if separated else line.count(b"x")
        last = marks[-1:].replace(b"\n", b" ")
        if len(lengths) > most + 1:
            return
    lengths = list(filter(None, lengths))
    if len(lengths) > 2 and len(set(lengths)) == 1:
        count, length = len(lengths), lengths[0]
        if any(count <= rows and length >= values for rows, values in _SIDEWAYS):
            raise InputError(
                f"it holds {count} rows of {length:,} values, which may be different things, such as bit, "
                f"basis and intensity; save the key's row alone, or if all are key, give --format {format}"
            )


def check_label(head: bytes, start: int, format: str) -> None:
    """Refuse to skip a label that ends in what could be the key's first bits, or that names a basis."""
    preamble = head[:start].rstrip()
    label = preamble.rpartition(b"\n")[2]
    tokens, first = TOKEN.findall(label), TOKEN.search(head, start)
    if BASIS_NAME.fullmatch(label.strip(b"#%{[ \t\"':=,;").decode(errors="replace")):
        raise InputError(f"its label says that it holds bases; if they are the key, give --format {format}")
    if not tokens or not first or is_comment(label):
        return
    if bit_value(first[0]) != NOT_A_BIT:
        alike = bit_value(tokens[-1]) != NOT_A_BIT
    else:
        digits = hexdigits.encode() if format == "hex" else b"01"
        alike = len(tokens[-1]) == len(first[0]) and not tokens[-1].removeprefix(b"0x").strip(digits)
    if alike:
        line = preamble.count(b"\n") + 1
        raise InputError(
            f"line {line} may be a label or hold the first bits; put the bits on a line of their own, "
            f"or give --format {format} to skip it"
        )


def check_values(text: bytes) -> None:
    """Refuse separated values whose separators say more than where each ends."""
    if _PAIRS.search(text):
        raise InputError(
            "the values come in pairs, as with decimal commas; save whole numbers, or give --format text "
            "if every digit is a key bit"
        )
    if re.match(rb'\s*(?:"")?[,;][ ,;"]*[^\s,;"]', text):
        raise InputError("the first value is missing; if the others are the whole key, give --format text")


def check_groups(tokens: list[bytes]) -> None:
    """Refuse short groups of binary digits that seem to be numbers or records."""
    *widths, last = map(len, tokens)
    if widths and min(widths) < 32 and (min(widths) < max(widths) or last > widths[0]):
        raise InputError(
            "the groups of digits differ in length, as when leading zeros were dropped or a count comes "
            "first; if every digit is a key bit, give --format text"
        )
    if widths and max(widths) < 4:
        raise InputError(
            f"the digits come in groups of {widths[0]}, which may each hold a basis as well as a bit; "
            "if every digit is a key bit, give --format text"
        )
