"""Readers of text that is one sequence: runs of digits, separated values, or hex."""

import binascii
import re
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from qrecon.formats.keys.formats import Found, collect
from qrecon.formats.keys.spelling import bit_values, describe_token
from qrecon.formats.tables.cells import gather
from qrecon.formats.tables.labels import NOT_A_BIT, SEPARATORS, TOKEN, bit_value
from qrecon.formats.tables.text import TextStream
from qrecon_common.base.bits import Bytes, Key
from qrecon_common.base.errors import InputError

_HEX_DIGITS = b"0123456789abcdefABCDEF"
_HEX_SEPARATORS = SEPARATORS + b":-"
_IN_TOKEN = bytes(byte not in SEPARATORS for byte in range(256))
_IN_HEX_TOKEN = bytes(byte not in _HEX_SEPARATORS for byte in range(256))
_HEX_PREFIX = re.compile(rb"(?<![0-9A-Za-z])0[xX]")
_EMPTY_FIELD = re.compile(rb'[^,;\s] *[,;] *[,;][ ,;]*[^,;\s]|^""\n[\s"]*[^\s"]', re.MULTILINE)
_OVERRIDE = "if every value is a key bit, give --format text"


def read_runs(stream: TextStream, start: int, *, strict: bool) -> Found:
    """Digits written together, such as 0110, on any number of lines."""
    pieces = partial(_run_pieces, stream, start, strict)
    return Found(key=collect(pieces()), format="text", form="text of 0 and 1", again=pieces)


def read_values(stream: TextStream, start: int, *, one_per_line: bool, strict: bool) -> Found:
    """Separated values, such as 0, 1.0 or True."""
    pieces = partial(_value_pieces, stream, start, one_per_line, strict)
    form = "text with one bit per line" if one_per_line else "text of separated bits"
    return Found(key=collect(pieces()), format="text", form=form, headless=one_per_line, again=pieces)


def read_hex(stream: TextStream, start: int, *, strict: bool) -> Found:
    """Hex digits, four bits each."""
    packed, length = bytearray(), 0
    for digits in _hex_pieces(stream, start, strict):
        packed += binascii.a2b_hex(digits + b"0" * (len(digits) % 2))
        length += 4 * len(digits)
    if strict or b"0x" in stream.head:
        _check_hex_groups(_HEX_PREFIX.sub(b"  ", stream.head[start:]))

    def again() -> Iterator[Bytes]:
        for digits in _hex_pieces(stream, start, strict):
            if len(digits) % 2:
                raise InputError("the number of hex digits is odd, so the last byte is cut short")
            yield np.frombuffer(binascii.a2b_hex(digits), np.uint8)

    key = Key(packed=np.frombuffer(packed, dtype=np.uint8), length=length)
    return Found(key=key, format="hex", form="hex text", again=again)


def _hex_pieces(stream: TextStream, start: int, strict: bool) -> Iterator[bytes]:
    """Whole bytes' digits, and at the end the odd digit, if any."""
    odd_digit = b""
    for offset, text in _whole_tokens(stream, start, strict):
        if b"x" in text or b"X" in text:
            text = _HEX_PREFIX.sub(b"  ", text)
        _check_characters(stream, offset, text, _HEX_DIGITS + _HEX_SEPARATORS, "a hex digit")
        digits = odd_digit + text.translate(None, _HEX_SEPARATORS)
        even = len(digits) - len(digits) % 2
        yield digits[:even]
        odd_digit = digits[even:]
    yield odd_digit


def _whole_tokens(stream: TextStream, offset: int, strict: bool) -> Iterator[tuple[int, bytes]]:
    """Chunks with their offsets. Each ends where a token does, unless the token is a long run."""
    pending, opened, closed = b"", 0, 0
    for chunk in stream.chunks(offset):
        if strict and (closed or b"]" in chunk) and TOKEN.search(chunk, 0 if closed else chunk.index(b"]")):
            raise InputError(f"more follows a list, as with several lists or nested ones; {_OVERRIDE}")
        opened += chunk.count(b"[") if b"[" in chunk else 0
        closed += chunk.count(b"]") if b"]" in chunk else 0
        if strict and opened > 1:
            raise InputError(f"it holds several lists, or nested ones; {_OVERRIDE}")
        pending += chunk
        tail = pending[-256:].translate(_IN_TOKEN)
        held = len(tail) - 1 - tail.rfind(b"\1\0" if b"\1\0" in tail else b"\0")
        if held < len(pending):
            yield offset, pending[: len(pending) - held]
        offset += len(pending) - held
        pending = pending[len(pending) - held :]
    yield offset, pending
    if opened > closed:
        raise InputError("a list opens with [ and never closes; the file is cut short")


def _token_bounds(text: bytes, table: bytes) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    inside = np.frombuffer(b"\0" + text.translate(table) + b"\0", dtype=np.bool_)
    edges = np.flatnonzero(inside[1:] != inside[:-1])
    return edges[0::2], edges[1::2]


def _check_characters(stream: TextStream, offset: int, text: bytes, allowed: bytes, expected: str) -> None:
    if strangers := text.translate(None, allowed):
        problem = f"expected {expected} but found {describe_token(strangers[:1])}; mend it, or check --format"
        raise stream.error_at(offset + text.index(strangers[:1]), problem)


def _check_hex_groups(text: bytes) -> None:
    starts, ends = _token_bounds(text, _IN_HEX_TOKEN)
    widths = ends - starts
    if widths.size > 1 and (np.ptp(widths[:-1]) or widths[-1] > widths[0]):
        raise InputError(
            "the groups of hex digits differ in length, as in a dump with addresses or when leading zeros "
            "were dropped; if every digit is four key bits, remove any 0x and give --format hex"
        )


def _run_pieces(stream: TextStream, start: int, strict: bool) -> Iterator[Bytes]:
    for offset, text in _whole_tokens(stream, start, strict):
        bits = np.frombuffer(text.translate(None, SEPARATORS), dtype=np.uint8) - np.uint8(ord("0"))
        if bits.max(initial=0) > 1:
            _check_characters(stream, offset, text, b"01" + SEPARATORS, "0 or 1")
        yield bits


def _value_pieces(stream: TextStream, start: int, one_per_line: bool, strict: bool) -> Iterator[Bytes]:
    # Stands in for the last value of the previous chunk, so that the gap which follows it is checked too.
    previous = b""
    for offset, chunk in _whole_tokens(stream, start, strict):
        if (bits := _uniform_lines(chunk)) is not None:
            yield bits
            previous = b"0"
            continue
        text, origin = previous + chunk, offset - len(previous)
        starts, ends = _token_bounds(text, _IN_TOKEN)
        values = bit_values(gather(text, starts, ends))
        if values.max(initial=0) == NOT_A_BIT:
            wrong = values.argmax()
            found = describe_token(text[starts[wrong] : ends[wrong]])
            problem = f"expected 0 or 1 but found {found}; mend it, or check --format and --column"
            raise stream.error_at(origin + int(starts[wrong]), problem)
        if strict and one_per_line and (crowded := _second_on_a_line(text, starts, ends)) is not None:
            problem = f"a second value, where other lines hold one; give --column, or {_OVERRIDE}"
            raise stream.error_at(origin + crowded, problem)
        if strict and (empty := _empty_field(text)) is not None:
            raise stream.error_at(origin + empty, f"a value is missing after this point; {_OVERRIDE}")
        yield values[len(previous) :]
        previous = b"0" if values.size else b""


def _uniform_lines(text: bytes) -> Bytes | None:
    """The fast path, for lines that differ only in their first digit, as numpy.savetxt writes them."""
    period = text.find(b"\n", 1, 64)
    if not text.startswith((b"\n0", b"\n1")) or period < 2 or len(text) % period:
        return None
    if not TOKEN.fullmatch(text, 1, period) or bit_value(text[1:period]) == NOT_A_BIT:
        return None
    data = np.frombuffer(text, dtype=np.uint8).copy()
    bits = data[1::period] - np.uint8(ord("0"))
    data[1::period] = 0
    return bits if bits.max() <= 1 and np.array_equal(data[period:], data[:-period]) else None


def _second_on_a_line(text: bytes, starts: NDArray[np.intp], ends: NDArray[np.intp]) -> int | None:
    newlines = np.frombuffer(text, dtype=np.uint8) == ord("\n")
    if newlines[ends[:-1]].all() or newlines[starts[1:] - 1].all():
        return None
    crowded = np.diff(np.cumsum(newlines, dtype=np.int32)[starts]) == 0
    return int(starts[1:][crowded.argmax()]) if crowded.any() else None


def _empty_field(text: bytes) -> int | None:
    if b"," not in text and b";" not in text and b'"' not in text:
        return None
    compact = np.frombuffer(text.translate(None, b" "), dtype=np.uint8)
    marks = (compact == ord(",")) | (compact == ord(";"))
    if not (marks[1:] & marks[:-1]).any() and not (b'"' in text and b'""' in text):
        return None
    match = _EMPTY_FIELD.search(text)
    return match.start() if match else None
