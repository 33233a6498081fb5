"""Reading a key from a file of any format."""

import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from qrecon.formats.keys.arrays import read_npy, read_npz
from qrecon.formats.keys.binary import read_packed, read_qcrypto, read_raw, read_unpacked
from qrecon.formats.keys.conversion import compression_of, container_of, convert, decompress, peek
from qrecon.formats.keys.detection import detect_format, is_text, marked_format, raw_type
from qrecon.formats.keys.formats import (
    BIT_ORDERS,
    CHUNK_BYTES,
    FORMATS,
    ORDER_DESCRIPTIONS,
    ORDERED_FORMATS,
    RECORDS_MAGIC,
    Found,
    choose,
    keep_first,
    reorder,
)
from qrecon.formats.keys.nested import json_to_npz
from qrecon.formats.keys.text_layout import read_text
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import InputError

# Room for the longest key at one bit per line.
_MAX_PIPE_BYTES = 2**31 + 2**20


@dataclass(frozen=True, kw_only=True)
class LoadedKey:
    key: Key
    description: str
    """What was found, such as "4,096 bits: text with one bit per line"."""
    warnings: tuple[str, ...]
    """Sentences for the user that start with the file's name."""


def read_key(
    source: Path | str,
    *,
    format: str | None = None,
    column: str | int | None = None,
    bit_order: str | None = None,
    bits: int | None = None,
) -> LoadedKey:
    """Read a file, or standard input if `source` is "-". Where it is ambiguous, InputError names the option.

    `column` is a name, or a number counted from 1. `bits` keeps only that many bits from the start.
    """
    format = None if format is None else choose("--format", format, FORMATS)
    bit_order = None if bit_order is None else choose("--bit-order", bit_order, BIT_ORDERS)
    column = None if column is None else str(column).strip()
    if column is not None and column.isdecimal() and len(column) > 18:
        raise InputError("--column is too large a number")
    if bits is not None and bits < 1:
        raise InputError(f"--bits must be at least 1, not {bits}")
    name = "standard input" if str(source) == "-" else str(source)
    warnings: list[str] = []
    try:
        with open_seekable(source) as file:
            found = _read_compressed(file, format, column, Path(source), warnings)
        if found.headless and format is None and _is_one_past_round(found):
            warnings.append(
                f"its {found.key.length:,} bits are one more than a round number; if pandas wrote it, the "
                "first line is a header and not key, so delete that line or save with header=False"
            )
        if found.format == "packed" and format is bits is None and (extra := _words_past_round(found)):
            warnings.append(
                f"its {found.key.length:,} bits are {extra} more than a round number; if it starts with a "
                "counter or a time, that is not key, so remove it"
            )
        key, form = _apply_options(found, bit_order, bits, warnings)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return LoadedKey(
        key=key,
        description=f"{key.length:,} bits: {form}",
        warnings=tuple(f"{name}: {warning}" for warning in warnings),
    )


@contextmanager
def open_seekable(source: Path | str) -> Iterator[BinaryIO]:
    if str(source) == "-":
        if sys.stdin is None:
            raise InputError("it is closed")
        yield _buffer(sys.stdin.buffer)
        return
    with open(source, "rb") as file:
        mode = os.fstat(file.fileno()).st_mode
        if (stat.S_ISCHR(mode) or stat.S_ISBLK(mode)) and not file.isatty():
            raise InputError("this is a device, not a file; pipe a fixed amount of it to -")
        yield file if stat.S_ISREG(mode) else _buffer(file)


def _buffer(pipe: BinaryIO) -> BinaryIO:
    """Hold a pipe's content in memory, since key bits must not reach a temporary file."""
    buffer = io.BytesIO()
    while chunk := pipe.read(CHUNK_BYTES):
        buffer.write(chunk)
        if buffer.tell() > _MAX_PIPE_BYTES:
            raise InputError("more than 2 GiB came through the pipe; pack the bits, or give a file")
    buffer.seek(0)
    return buffer


def _is_one_past_round(found: Found) -> bool:
    """pandas heads a lone unnamed column with 0, and several with 0, 1 and so on."""
    rest = found.key.length - 1
    if rest < 100 or (found.format == "text" and found.key.packed[0] & 0x80):
        return False
    return rest % 500 == 0 or rest % 256 == 0


def _words_past_round(found: Found) -> int | None:
    """A header of one word that looks random shows only in the length."""
    for extra in (32, 64):
        rest = found.key.length - extra
        if rest >= 1024 and (rest % 10_000 == 0 or rest.bit_count() == 1):
            return extra
    return None


def _read_compressed(
    file: BinaryIO, format: str | None, column: str | None, path: Path, warnings: list[str]
) -> Found:
    if compression := compression_of(peek(file)):
        try:
            plain = decompress(file, compression)
        except InputError as error:
            if format != "packed":
                raise
            warnings.append(f"it was read as it is because of --format, although {error}")
        else:
            found = _read_container(plain, format, column, Path(path.stem).suffix.lower(), warnings)
            return replace(found, form=f"{found.form}, compressed with {compression}")
    return _read_container(file, format, column, path.suffix.lower(), warnings)


def _read_container(
    file: BinaryIO, format: str | None, column: str | None, suffix: str, warnings: list[str]
) -> Found:
    container = container_of(file)
    if container and format in ("packed", "unpacked"):
        warnings.append(f"it looks like a {container} file, but was read as bytes because of --format")
    elif container:
        plain = convert(file, container, [column] if column else [])
        if marked_format(peek(plain)) == "npz":
            return read_npz(plain, column, f"the {container} file")
        found = _read(plain, format, column, "", warnings)
        # The text is only what the file was converted to.
        form = found.form.replace("comma-separated ", "").replace("text with one bit per line", "one column")
        return replace(found, form=f"{form}, from the {container} file")
    elif format is None and is_text(peek(file)):
        try:
            if arrays := json_to_npz(file):
                return read_npz(arrays, column, "the JSON")
        except InputError:
            # What is left may be a lone key in braces: in hex, too long to parse, or not quite JSON.
            if column is None:
                with suppress(InputError):
                    return read_text(file, None, None, suffix)
            raise
    return _read(file, format, column, suffix, warnings)


def _read(file: BinaryIO, format: str | None, column: str | None, suffix: str, warnings: list[str]) -> Found:
    size = file.seek(0, os.SEEK_END)
    head = peek(file)
    if not head:
        raise InputError("it is empty")
    if head.startswith(RECORDS_MAGIC):
        raise InputError(
            "it holds detector records in the .qrec form, not a sifted key; "
            "use `qrecon distill`, or `qrecon submit --records`"
        )
    if format == "packed" and len(head) >= 32 and (other := "text" if is_text(head) else marked_format(head)):
        warnings.append(f"it looks like {other}, but was read as packed bytes because of --format")
    if (code := raw_type(head, size)) and format is None:
        if column is not None:
            warnings.append("--column has no effect, because this file has no columns")
        return read_raw(file, code)
    if code and format in ("packed", "unpacked"):
        warnings.append("it looks like a raw array with several bytes for each bit; leave out --format")
    kind = format or detect_format(head, size, suffix)
    if reader := {"packed": read_packed, "unpacked": read_unpacked, "qcrypto": read_qcrypto}.get(kind):
        if column is not None:
            warnings.append("--column has no effect, because this file has no columns")
        return reader(file)
    if kind in ("npy", "npz"):
        return read_npy(file, column) if kind == "npy" else read_npz(file, column)
    return read_text(file, format, column, suffix)


def _apply_options(
    found: Found, bit_order: str | None, bits: int | None, warnings: list[str]
) -> tuple[Key, str]:
    key, form = found.key, found.form
    if not key.length:
        raise InputError("it holds no bits")
    if found.format in ORDERED_FORMATS:
        if key.length % 8 and (bits is None or bit_order not in (None, "msb")):
            raise InputError(
                "the number of hex digits is odd, so a leading zero may have been dropped; restore it, "
                f"or give --bits {key.length} if the digits are complete and most significant first"
            )
        reorder(key.packed, bit_order or "msb")
        form += f", {ORDER_DESCRIPTIONS[bit_order or 'msb']}"
        form += "" if bit_order else " (assumed; see --bit-order)"
    elif bit_order not in (None, "msb"):
        warnings.append("--bit-order has no effect, because this file gives its bits in order")
    if bits is None or bits == key.length:
        return key, form
    if bits > key.length:
        raise InputError(f"--bits asks for {bits:,} bits, but read as {found.form} it holds {key.length:,}")
    dropped = key.length - bits
    if dropped >= 64 or found.format not in ORDERED_FORMATS:
        warnings.append(f"--bits leaves out the last {dropped:,} bits")
    elif int.from_bytes(key.packed[-9:].tobytes()) >> -key.length % 8 & (1 << dropped) - 1:
        warnings.append(f"the {dropped} bits past --bits are not zero padding; check --bits and --bit-order")
    return keep_first(key.packed, bits), f"{form}, the first of {key.length:,}"
