"""Writing a key in any of the formats."""

import io
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from qrecon.formats.keys.formats import (
    BIT_ORDERS,
    EXTENSIONS,
    FORMATS,
    ORDER_DESCRIPTIONS,
    ORDERED_FORMATS,
    QCRYPTO_HEADER,
    QCRYPTO_TAGS,
    choose,
    reorder,
)
from qrecon.formats.tables.text import CHUNK_BYTES
from qrecon_common.base.bits import Bytes, Key
from qrecon_common.base.errors import InputError
from qrecon_common.base.files import write_private

_TEXT_FORMATS = ("text", "lines", "csv", "tsv", "hex")


def write_key(path: Path | str, key: Key, *, format: str | None = None, bit_order: str | None = None) -> str:
    """Write `key` atomically with mode 0600, or to standard output if `path` is "-". Returns a description.

    The format defaults to the one that the extension names, or else to packed.
    """
    path = Path(path)
    format = choose("--format", format or EXTENSIONS.get(path.suffix.lower(), "packed"), FORMATS)
    order = choose("--bit-order", bit_order or "msb", BIT_ORDERS)
    if order != "msb" and format not in ORDERED_FORMATS:
        raise InputError(f"--bit-order applies to packed and hex, not to {format}; check --format")
    chunks = _encode(key, format, order, path.stem)
    try:
        if str(path) == "-":
            if format not in _TEXT_FORMATS and sys.stdout.isatty():
                raise InputError(f"{format} is binary; redirect standard output, or give --format hex")
            sys.stdout.flush()
            sys.stdout.buffer.writelines(chunks)
            sys.stdout.buffer.flush()
        elif path.exists() and not path.is_file():
            # A rename would put a file in the place of the pipe or the device.
            with path.open("wb") as file:
                file.writelines(chunks)
        else:
            write_private(Path(os.path.realpath(path)), chunks)
    except OSError as error:
        name = "standard output" if str(path) == "-" else path
        raise InputError(f"cannot write {name}: {error.strerror or error}") from None
    description = f"{key.length:,} bits: {format}"
    if format in ORDERED_FORMATS:
        description += f", {ORDER_DESCRIPTIONS[order]}"
        if key.length % (32 if "32" in order else 8):
            description += f", padded with zeros (read it with --bits {key.length})"
    return description


def _encode(key: Key, format: str, order: str, stem: str) -> Iterator[bytes]:
    match format:
        case "packed":
            yield from _packed(key, order)
        case "hex":
            yield from (chunk.hex().encode() for chunk in _packed(key, order))
            yield b"\n"
        case "qcrypto":
            epoch = int(stem, 16) if re.fullmatch(r"[0-9a-fA-F]{8}", stem) else 0
            yield QCRYPTO_HEADER.pack(QCRYPTO_TAGS[0], epoch, key.length, 1)
            yield from _packed(key, "msb32le")
        case "unpacked":
            yield from (bits.tobytes() for bits in _unpacked(key))
        case "text":
            yield from ((bits + ord("0")).tobytes() for bits in _unpacked(key))
            yield b"\n"
        case "lines" | "csv" | "tsv":
            yield b"" if format == "lines" else b"bit\n"
            lines = np.array([b"0\n", b"1\n"])
            yield from (lines.take(bits).tobytes() for bits in _unpacked(key))
        case "npy":
            yield from _npy(key)
        case "npz":
            yield from _npz(key)


def _packed(key: Key, order: str) -> Iterator[bytes]:
    for start in range(0, key.packed.size, CHUNK_BYTES):
        part = key.packed[start : start + CHUNK_BYTES]
        part = np.pad(part, (0, -part.size % 4 if "32" in order else 0))
        reorder(part, order)
        yield part.tobytes()


def _unpacked(key: Key) -> Iterator[Bytes]:
    for start in range(0, key.length, CHUNK_BYTES):
        yield np.unpackbits(key.packed[start // 8 :], count=min(CHUNK_BYTES, key.length - start))


def _npy(key: Key) -> Iterator[bytes]:
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": "|u1", "fortran_order": False, "shape": (int(key.length),)})
    yield header.getvalue()
    yield from (bits.tobytes() for bits in _unpacked(key))


def _npz(key: Key) -> Iterator[bytes]:
    buffer = io.BytesIO()
    with (
        zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("key.npy", "w", force_zip64=True) as member,
    ):
        member.writelines(_npy(key))
    yield buffer.getvalue()
