"""The .qrec form: an 8-byte header, then a code byte for each row, or index << 8 | code as a uint64."""

import os
import struct
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qrecon.formats.keys.formats import RECORDS_MAGIC
from qrecon.formats.records.record_file import IndexOrder, RecordFile, check_rows
from qrecon.formats.tables.text import Opener
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import (
    CROSS_CLICK,
    DOUBLE_CLICK,
    INTENSITY,
    LEVELS,
    NO_CLICK,
    PAGE_ROWS,
    Records,
)

#: The magic, the version, whether rows have an index, and whether they have an intensity.
HEADER = struct.Struct("5sBBB")
#: Version 2 adds the code of a cross click, and is otherwise the same.
FIRST_VERSION, VERSION = 1, 2


def read_binary(opener: Opener, intensities: Sequence[float]) -> RecordFile:
    with opener() as file:
        header = file.read(HEADER.size)
        size = file.seek(0, os.SEEK_END) - HEADER.size
    if size < 0 or not header.startswith(RECORDS_MAGIC):
        raise InputError("it does not start with the 8-byte header of the .qrec form")
    _, version, indexed, has_intensity = HEADER.unpack(header)
    if not FIRST_VERSION <= version <= VERSION:
        raise InputError(
            f"it is in version {version} of the .qrec form, and this qrecon reads up to {VERSION}"
        )
    if max(indexed, has_intensity) > 1:
        raise InputError("the last two bytes of its header must each be 0 or 1")
    dtype = np.dtype("<u8" if indexed else "u1")
    rows, rest = divmod(size, dtype.itemsize)
    check_rows(rows)
    if rest:
        raise InputError(f"row {rows + 1:,} is cut short; wait until the file is complete")

    def read() -> Iterator[Records]:
        with opener() as file:
            file.seek(HEADER.size)
            for start in range(0, rows, PAGE_ROWS):
                words = np.empty(min(PAGE_ROWS, rows - start), dtype=dtype)
                if file.readinto(words) < words.nbytes:  # type: ignore[attr-defined]
                    raise InputError("it shrank while it was being read; wait until it is complete")
                codes = words.astype(np.uint8, copy=False)
                if (
                    version == FIRST_VERSION
                    and (crossed := codes // NO_CLICK == CROSS_CLICK // NO_CLICK).any()
                ):
                    raise InputError(
                        f"row {start + int(crossed.argmax()) + 1:,}: the code is that of a cross click, "
                        f"which "
                        f"version {version} of the .qrec form lacks; write {VERSION} in byte 5 of the header"
                    )
                yield Records(codes=codes, index=np.right_shift(words, 8, out=words) if indexed else None)

    return from_codes(read, "the .qrec form", rows, bool(indexed), bool(has_intensity), intensities)


def from_codes(
    read: Callable[[], Iterator[Records]],
    form: str,
    rows: int,
    indexed: bool,
    has_intensity: bool,
    intensities: Sequence[float],
) -> RecordFile:
    levels = (min(len(intensities), LEVELS) or LEVELS) if has_intensity else 1
    found = ["index"] * indexed + ["basis", "bit"] + ["intensity"] * has_intensity
    return RecordFile(
        description=f"{rows:,} records: {form} with {', '.join(found)}",
        indexed=indexed,
        has_intensity=has_intensity,
        rows=rows,
        _read=lambda: checked(read(), levels),
    )


def checked(batches: Iterator[Records], levels: int) -> Iterator[Records]:
    """Passes on the batches that are not empty, if their codes are sound and their indices ascend."""
    order, rows = IndexOrder(), 0

    def place(position: int) -> str:
        return f"row {rows + position + 1:,}"

    for batch in batches:
        codes = batch.codes
        if batch.index is not None and batch.index.shape != codes.shape:
            raise InputError(
                f"{place(min(codes.size, batch.index.size))}: codes and indices differ in number"
            )
        if not codes.size:
            continue
        if codes.max() >= levels * INTENSITY:
            kind = codes & ~np.uint8(NO_CLICK - 1)
            if (wrong := (kind > DOUBLE_CLICK) & (kind != CROSS_CLICK)).any():
                raise InputError(
                    f"{place(int(wrong.argmax()))}: the code is not a sum of bit, 2 x basis, 4 x intensity "
                    "and at most one of 16, 32 and 64"
                )
            if (wrong := codes & (3 * INTENSITY) >= levels * INTENSITY).any():
                expected = f"an intensity level from 0 to {levels - 1}" if levels > 1 else "no intensity"
                raise InputError(f"{place(int(wrong.argmax()))}: expected {expected} in the code")
        if batch.index is not None:
            order.check(batch.index, place)
        rows += codes.size
        yield batch
