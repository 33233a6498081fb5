"""Reading a stream's input in pieces.

The readers of whole files work out the form from the input's head, and then make one pass over all of it. A
form that they cannot read in that way is taken only as a complete file.
"""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qrecon.formats.arriving import ONLY_WHOLE, Arriving, ArrivingText, require_plain
from qrecon.formats.keys import BIT_ORDERS, FORMATS, read_key
from qrecon.formats.keys.columns import KeyColumn
from qrecon.formats.keys.detection import detect_format, marked_format, raw_type
from qrecon.formats.keys.formats import ORDER_DESCRIPTIONS, ORDERED_FORMATS, RECORDS_MAGIC, choose, reorder
from qrecon.formats.keys.text_layout import read_text
from qrecon.formats.records import RecordFile, read_records, reader
from qrecon.formats.records.binary import HEADER, read_binary
from qrecon.formats.records.coding import from_table
from qrecon.formats.records.columns import parse_columns, request_for
from qrecon.formats.tables.content import name_of, naming
from qrecon.formats.tables.delimited import text_table
from qrecon.formats.tables.text import is_text
from qrecon.formats.tables.values import parse_values
from qrecon_common.base.bits import Bytes, Key
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import Records

#: A form is worked out once so many bytes have come, or for a table of records so many rows.
_HEAD_BYTES, _HEAD_ROWS = 2048, 256
_WHOLE_PIECE_BITS = 1 << 23
_COMMENT_LINE = re.compile(rb"(?m)^[#%].*\n?")


class KeyPieces(NamedTuple):
    description: str
    warnings: tuple[str, ...]
    pieces: Iterator[Key]


def key_pieces(
    source: Arriving, *, format: str | None, column: str | None, bit_order: str | None, values: str | None
) -> KeyPieces | None:
    """As `read_key`. None if the input is empty."""
    format = format and choose("--format", format, FORMATS)
    order = choose("--bit-order", bit_order or "msb", BIT_ORDERS)
    wanted = KeyColumn(column=column and column.strip(), values=parse_values(values, ["bit"]).get("bit", {}))
    least = 1 if format in ("packed", "unpacked") and not source.regular else _HEAD_BYTES
    try:
        with naming(name_of(source.path)):
            if not source.await_head(
                lambda head: len(_COMMENT_LINE.sub(b"", head) if least > 1 else head) >= least
            ):
                return None
            return _key_pieces(source, format, wanted, order)
    except InputError:
        if not source.complete:
            raise
    whole = read_key(source.path, format=format, column=column, bit_order=bit_order, values=values)
    key, step = whole.key, _WHOLE_PIECE_BITS
    pieces = (key.part(start, min(start + step, key.length)) for start in range(0, key.length, step))
    return KeyPieces(whole.description, whole.warnings, pieces)


def _key_pieces(source: Arriving, format: str | None, wanted: KeyColumn, order: str) -> KeyPieces:
    head, suffix, warnings = source.head, source.path.suffix.lower(), []
    size = source.path.stat().st_size if source.complete else 0
    if head.startswith(RECORDS_MAGIC):
        raise InputError("it holds detector records in the .qrec form, not sifted bits; add --records")
    if source.complete or format not in ("packed", "unpacked"):
        require_plain(head)
    if format in ("npy", "npz", "qcrypto") or (not format and (marked_format(head) or raw_type(head, size))):
        raise InputError(ONLY_WHOLE)
    kind = format or detect_format(head, size, suffix)
    pieces: Iterable[Bytes] = (np.frombuffer(chunk, np.uint8) for chunk in source.chunks())
    form = "packed bytes" if kind == "packed" else "one byte per bit"
    if kind not in ("packed", "unpacked"):
        found = read_text(text := ArrivingText(source), format, wanted, suffix)
        assert found.again
        text.go_on()
        kind, form, pieces = found.format, found.form, found.again()
    elif wanted.is_given:
        raise InputError("--column and --values are for tables, and this is plain binary; leave them out")
    elif len(head) >= 32 and is_text(head):
        warnings.append(
            f"{name_of(source.path)}: it looks like text, but is read as bytes because of --format"
        )
    if kind not in ORDERED_FORMATS:
        return KeyPieces(form, tuple(warnings), _unpacked(pieces))
    return KeyPieces(f"{form}, {ORDER_DESCRIPTIONS[order]}", tuple(warnings), _packed(pieces, order))


def _unpacked(pieces: Iterable[Bytes]) -> Iterator[Key]:
    offset = 0
    for bits in pieces:
        if bits.max(initial=0) > 1:
            raise InputError(
                f"the byte at offset {offset + int((bits > 1).argmax()):,} is neither 0 nor 1; "
                "if these are packed bits, give --format packed"
            )
        offset += bits.size
        yield Key(packed=np.packbits(bits), length=bits.size)


def _packed(pieces: Iterable[Bytes], order: str) -> Iterator[Key]:
    for packed in _whole_words(pieces, 4 if "32" in order else 1):
        reorder(packed, order)
        yield Key(packed=packed, length=8 * packed.size)


def _whole_words(pieces: Iterable[Bytes], width: int) -> Iterator[Bytes]:
    """New arrays, each of a multiple of `width` bytes."""
    held = np.zeros(0, np.uint8)
    for piece in pieces:
        data = np.concatenate([held, piece])
        data, held = np.split(data, [data.size - data.size % width])
        if data.size:
            yield data
    if held.size:
        raise InputError(f"it ends within a word of {width} bytes, so it is cut short")


def record_pieces(
    source: Arriving,
    *,
    format: str | None,
    columns: str | None,
    values: str | None,
    intensities: Sequence[float],
) -> RecordFile | None:
    """As `read_records`, but the rows can be read only once. None if the input is empty."""
    format = format and choose("--format", format, reader.FORMATS)
    if source.complete and source.path.stat().st_size:
        # This reader's memory is bounded too, for text and .qrec.
        return read_records(
            source.path, format=format, columns=columns, values=values, intensities=intensities
        )
    wanted, maps = parse_columns(columns), parse_values(values, reader.MAPPED_ROLES)
    with naming(name := name_of(source.path)):
        if not (head := source.await_head(_has_rows)):
            return None
        if head.startswith(RECORDS_MAGIC):
            return replace(_binary_pieces(source, intensities), name=name)
        require_plain(head)
        if format in ("npy", "npz", "qrec") or reader.detect(head) != "text":
            raise InputError("it lacks the header of the .qrec form" if format == "qrec" else ONLY_WHOLE)
        request = request_for(wanted, mapped=[value for pairs in maps.values() for value in pairs])
        table = text_table(text := ArrivingText(source), request)
        found = from_table(table, wanted, maps, intensities, promptly=True)
        text.go_on()
    return replace(found, name=name, warnings=tuple(f"{name}: {each}" for each in found.warnings))


def _binary_pieces(source: Arriving, intensities: Sequence[float]) -> RecordFile:
    """Each piece is read as a file of its own, under the same header."""

    def file_of(rows: bytes) -> RecordFile:
        return read_binary(partial(io.BytesIO, source.head[: HEADER.size] + rows), intensities)

    def read() -> Iterator[Records]:
        chunks, done = (np.frombuffer(chunk, np.uint8) for chunk in source.chunks(HEADER.size)), 0
        for words in _whole_words(chunks, 8 if empty.indexed else 1):
            with naming(f"after its first {done:,} rows"):
                yield from (piece := file_of(words.tobytes()))._read()
            done += piece.rows or 0

    empty = file_of(b"")
    return replace(empty, description=empty.description.removeprefix("0 "), rows=None, _read=read)


def _has_rows(head: bytes) -> bool:
    if head.startswith(RECORDS_MAGIC):
        return len(head) >= _HEAD_BYTES
    return _COMMENT_LINE.sub(b"", head).count(b"\n") > _HEAD_ROWS
