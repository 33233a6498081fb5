"""Readers of packed bytes, one byte or number per bit, and qcrypto's type 3."""

import os
from collections.abc import Iterator
from typing import IO

import numpy as np

from qrecon.formats.keys.formats import (
    QCRYPTO_HEADER,
    QCRYPTO_TAGS,
    Found,
    check_length,
    collect,
    keep_first,
    reorder,
)
from qrecon.formats.keys.spelling import bit_values
from qrecon.formats.tables.text import CHUNK_BYTES
from qrecon_common.base.bits import Bytes, Key
from qrecon_common.base.errors import InputError


def read_packed(file: IO[bytes]) -> Found:
    packed = _read_rest(file)
    return Found(key=Key(packed=packed, length=8 * packed.size), format="packed", form="packed bytes")


def read_unpacked(file: IO[bytes], code: str = "u1") -> Found:
    """One number per bit and no header, as `tofile` and `fwrite` leave them. `code` is NumPy's, such as
    "<i8"."""
    dtype = np.dtype(code)
    check_length(_size(file) // dtype.itemsize)
    form = "one byte per bit" if code == "u1" else f"a raw array of {dtype.name}, one number per bit"

    def pieces() -> Iterator[Bytes]:
        while chunk := file.read(CHUNK_BYTES):
            bits = bit_values(np.frombuffer(chunk, dtype, len(chunk) // dtype.itemsize))
            if bits.max(initial=0) > 1:
                offset = file.tell() - len(chunk) + int(bits.argmax()) * dtype.itemsize
                raise InputError(
                    f"read as {form}, the value at offset {offset:,} is neither 0 nor 1; "
                    "if the file is packed bits, give --format packed"
                )
            yield bits

    return Found(key=collect(pieces()), format="unpacked", form=form)


def _size(file: IO[bytes]) -> int:
    """The bytes that are left."""
    start = file.tell()
    return file.seek(0, os.SEEK_END) - file.seek(start)


def read_qcrypto(file: IO[bytes]) -> Found:
    header = file.read(QCRYPTO_HEADER.size)
    if len(header) < QCRYPTO_HEADER.size or QCRYPTO_HEADER.unpack(header)[0] not in QCRYPTO_TAGS:
        raise InputError("it does not start with the 16-byte header of qcrypto type 3; check --format")
    _, epoch, length, bits_per_entry = QCRYPTO_HEADER.unpack(header)
    if bits_per_entry != 1:
        raise InputError("this qcrypto file does not hold one bit per entry, so it is not a sifted key")
    packed = _read_rest(file)
    needed = 4 * ((length + 31) // 32)
    spare_word = packed.size == needed + 4 and not packed[needed:].any()
    if packed.size != needed and not spare_word:
        raise InputError(
            f"its qcrypto header promises {length:,} bits in {needed:,} bytes, but {packed.size:,} bytes "
            "follow; the file is cut short, or several are joined"
        )
    reorder(packed, "msb32le")
    return Found(key=keep_first(packed, length), format="qcrypto", form=f"qcrypto type 3, epoch {epoch:08x}")


def _read_rest(file: IO[bytes]) -> Bytes:
    check_length(8 * _size(file))
    data = np.empty(_size(file), dtype=np.uint8)
    for offset in range(0, data.size, CHUNK_BYTES):
        part = data[offset : offset + CHUNK_BYTES]
        if len(chunk := file.read(part.size)) < part.size:
            raise InputError("it shrank while it was being read; wait until it is complete")
        part[:] = np.frombuffer(chunk, dtype=np.uint8)
    return data
