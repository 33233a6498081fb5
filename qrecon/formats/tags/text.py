"""Tags in text and in tables: S-Fifteen's hex digits, and columns of times and channels."""

import re
from collections.abc import Iterator, Mapping
from decimal import Decimal, InvalidOperation
from fractions import Fraction

import numpy as np

from qrecon.formats.tables.cells import distinct, value_of, whole_numbers
from qrecon.formats.tables.labels import TOKEN, is_comment
from qrecon.formats.tables.table import Batch, Cells, Request, Table, matches
from qrecon.formats.tables.text import TextStream
from qrecon.formats.tags.times import LATEST, TOO_LATE, RawTags, scaled
from qrecon_common.base.errors import InputError
from qrecon_common.base.tags import Times

HEX_DIGITS = {"a0": 8, "a2": 16}
_HEX_LINE = re.compile(rb"[\s\"']*(?:0x)?([0-9a-fA-F]{8}|[0-9a-fA-F]{16})[\s\"',;\x1a]*")
_USUAL = {
    "time": re.compile(
        r"(?i)(t|ts|tags?|ticks?|times?([ _-]?(stamp|tag)s?)?)([\W_]+(in )?(?P<unit>\w+)\W*)?"
    ),
    "channel": re.compile(r"(?i)(ch|chan|channels?|det|detectors?)([\W_]*(id|no|number)\W*)?"),
}
_UNITS = {"ps": 1, "ns": 10**3, "us": 10**6, "µs": 10**6, "ms": 10**9, "s": 10**12, "seconds": 10**12}
# A float is taken for a time while it resolves so many ps, which is below any detector's jitter.
_COARSEST_FLOAT = 16


def hex_form(stream: TextStream) -> str | None:
    """a0 or a2, if most lines are as in that form."""
    lines = [line for line in stream.head.split(b"\n")[:200] if TOKEN.search(line) and not is_comment(line)]
    sizes = [len(found[1]) for line in lines if (found := _HEX_LINE.fullmatch(line))]
    return next((form for form, size in HEX_DIGITS.items() if 2 * sizes.count(size) > len(lines)), None)


def hex_words(stream: TextStream, digits: int) -> Iterator[bytes]:
    """Lines of so many hex digits, as the bytes of S-Fifteen's a1."""
    before, started = 0, False
    for text in stream.whole_lines():
        count = text.count(b"\n")
        regular = text[digits :: digits + 1] == b"\n" * count and len(text) == count * (digits + 1)
        if not regular or len(text.translate(None, b"0123456789abcdefABCDEF")) != count:
            words = []
            for number, line in enumerate(text.split(b"\n"), before + 1):
                if (found := _HEX_LINE.fullmatch(line)) and len(found[1]) == digits:
                    words.append(found[1])
                    continue
                # Titles may stand above the first word, unless they look like a damaged one.
                is_title = not (started or words or re.match(rb"\W*[0-9a-fA-F]{5}", line))
                if TOKEN.search(line) and not is_comment(line) and not is_title:
                    raise InputError(
                        f"line {number:,} is not {digits} hex digits; mend it, or wait until it is complete"
                    )
            text = b"".join(words)
        before, started = before + count, started or bool(text)
        yield np.frombuffer(bytes.fromhex(text.decode()), f">u{digits // 2}").byteswap().tobytes()


def request_for(columns: Mapping[str, str]) -> Request:
    def is_header(cells: list[str]) -> bool:
        named = {role: name for role in _USUAL if not (name := columns.get(role, "")).isdecimal()}
        return bool(named) and all(
            matches(cells, name) if name else any(map(_USUAL[role].fullmatch, cells))
            for role, name in named.items()
        )

    def is_data(_: bytes, cells: list[str]) -> bool:
        return 2 * sum(isinstance(value_of(cell), float) for cell in cells) > len(cells)

    names = list(columns.values())
    by_name = len(names) == len(_USUAL) and not any(map(str.isdecimal, names))
    return Request(names=names if by_name else (), is_header=is_header, is_data=is_data)


def find_columns(table: Table, columns: Mapping[str, str]) -> list[int]:
    """The positions of the times and of the channels."""
    advice = f"state columns = {{ time = ..., channel = ... }}, each as {table.choices()}"
    found = []
    for role, usual in _USUAL.items():
        if role in columns and len(table.find(columns[role])) != 1:
            raise InputError(f"{table.why_not(columns[role])}; {advice}")
        named = [at for at, name in enumerate(table.names) if table.aligned and usual.fullmatch(name)]
        found.append(table.find(columns[role]) if role in columns else named)
    if len(table.names) == 2 and not any(found):
        # Of two columns, the channels are the one with a few small values.
        first = next(table.batches([0, 1], skip_empty=True), Batch(columns=[]))
        for at, column in enumerate(first.columns):
            values = [value_of(cell) for cell in distinct(column[:1000])[0]]
            small = all(isinstance(each, float) and each.is_integer() and abs(each) < 1000 for each in values)
            found[small and len(values) <= 64].append(at)
    elif len(table.names) == 2:
        found = [own or [1 - other[0]] for own, other in zip(found, found[::-1], strict=True)]
    if any(len(each) != 1 for each in found) or found[0] == found[1]:
        raise InputError(f"it is not clear which columns hold the times and the channels; {advice}")
    return [each[0] for each in found]


def find_tick(name: str, stated: Fraction | None) -> Fraction:
    """The unit of the times in ps, as stated or as in their column's name."""
    match = _USUAL["time"].fullmatch(name)
    named = _UNITS.get((match["unit"] or "").lower()) if match else None
    if named and stated and named != stated:
        raise InputError(f"tick_seconds is not the unit that the column {name!r} names; correct one of them")
    if not (tick := stated or named):
        raise InputError(
            "the table does not say in which unit its times are; state tick_seconds, such as 1e-12 for "
            "picoseconds (a quTAG's text) or 1 for seconds"
        )
    return Fraction(tick)


def table_tags(table: Table, positions: list[int], tick: Fraction) -> Iterator[RawTags]:
    """The tags in the columns of times and of channels. Without the second, the channel is 0."""
    before = 0
    for batch in table.batches(positions, skip_empty=True):
        times, sound = _times(batch.columns[0], tick)
        problem = "the time is not a number, or has lost digits to rounding; export whole numbers of ticks"
        channels = np.zeros(times.size, np.int32)
        if sound.all() and len(positions) > 1:
            cells, which = distinct(batch.columns[1])
            values = np.array([each if isinstance(each := value_of(cell), float) else 0.5 for cell in cells])
            whole = (values == np.floor(values)) & (abs(values) < 2**31)
            channels, sound = np.where(whole, values, 0).astype(np.int32)[which], whole[which]
            problem = "the channel is not a whole number; mend it, or check columns"
        if not sound.all():
            at = int(sound.argmin())
            place = f"row {before + at + 1:,}" if batch.lines is None else f"line {batch.lines[at]:,}"
            raise InputError(f"{place}: {problem}")
        before += times.size
        yield RawTags(times, channels)


def _times(column: Cells, tick: Fraction) -> tuple[Times, Cells]:
    """The cells in picoseconds, and which of them hold a time."""
    if column.dtype.kind == "S" and column.itemsize <= 19 and np.char.isdigit(column).all():
        column = whole_numbers(column)
    if column.dtype.kind == "f":
        sound = np.spacing(abs(column)) <= _COARSEST_FLOAT / float(tick)
        parts, whole = np.modf(np.where(sound, column, 0).astype(np.float64))
        return scaled(whole.astype(np.int64), tick) + np.rint(parts * float(tick)).astype(np.int64), sound
    if column.dtype.kind in "iu":
        if int(column.max(initial=0)) >= 2**63:
            raise InputError(TOO_LATE)
        return scaled(column.astype(np.int64), tick), np.ones(column.size, np.bool_)
    times = [_time(cell, tick) for cell in column.tolist()]
    return np.array([each or 0 for each in times], np.int64), np.array([each is not None for each in times])


def _time(cell: object, tick: Fraction) -> int | None:
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    try:
        number = Decimal(text.strip(" \t\"'").replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except InvalidOperation:
        return None
    _, digits, exponent = number.as_tuple()
    # A spreadsheet rounds 123456789012 to 1.23457E+11.
    if not isinstance(exponent, int) or abs(exponent) > 99 or (exponent > 0 and len(digits) > 1):
        return None
    above, below = number.as_integer_ratio()
    if abs(time := above * tick.numerator // (below * tick.denominator)) > LATEST:
        raise InputError(TOO_LATE)
    return time
