"""Named arrays out of nested values, as JSON and MATLAB's structs hold them."""

import io
import json
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from qrecon.formats.keys.text_stream import TextStream
from qrecon_common.base.errors import InputError

# Parsed JSON takes tens of times its size in memory.
_MAX_JSON_BYTES = 2**26
_MAX_CELL_CHARACTERS = 64
_MAX_ARRAYS = 4096
_JSON_START = re.compile(rb'\s*(?:\{\s*"|\[\s*[\[{])')


def json_to_npz(file: BinaryIO) -> io.BytesIO | None:
    """None unless the file is a JSON object, or a list of objects or of lists."""
    size, stream = file.seek(0, os.SEEK_END), TextStream(file)
    if not _JSON_START.match(stream.head):
        return None
    if size > _MAX_JSON_BYTES:
        raise InputError("JSON with several values may have at most 64 MiB; save CSV or .npy")
    try:
        return io.BytesIO(to_npz(json.loads(b"".join(stream.chunks()).decode(errors="replace"))))
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno:,}, column {error.colno:,}: bad JSON ({error.msg})") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply, or has an endless number or a bad name") from None


def to_npz(value: Any) -> bytes:
    """Single values, such as a date, are left out. An array goes by its last name if no other has that."""
    arrays = [(path, array) for path, array in _arrays(value, "") if array.size > 1]
    if not 0 < len(arrays) <= _MAX_ARRAYS:
        raise InputError(f"it must hold from 1 to {_MAX_ARRAYS:,} lists or arrays of values")
    uses = Counter(path.rpartition("/")[2] for path, _ in arrays)
    named = {
        last if uses[last := path.rpartition("/")[2]] == 1 else path.lstrip("/"): array
        for path, array in arrays
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in named.items():
            with archive.open(f"{name[:256]}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def _arrays(value: Any, path: str) -> Iterator[tuple[str, NDArray[Any]]]:
    if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
        names = list(dict.fromkeys(name for row in value for name in row))
        if len(names) > _MAX_CELL_CHARACTERS:
            raise InputError(f"its rows have more than {_MAX_CELL_CHARACTERS} different fields")
        value = {name: [row.get(name) for row in value] for name in names}
    # pandas writes a column as an object with a field for each row.
    if isinstance(value, dict) and len(value) > 1 and all(map(str.isdecimal, value)):
        cells = list(value.values())
        value = value if isinstance(cells[0], dict | list) else cells
    if isinstance(value, dict):
        for name, part in value.items():
            yield from _arrays(part, f"{path}/{name}")
    elif isinstance(value, str | bytes):
        digits = (value.encode(errors="replace") if isinstance(value, str) else value).strip()
        if not digits.strip(b"01"):
            yield path, np.frombuffer(digits, dtype=np.uint8) - np.uint8(ord("0"))
        elif len(digits) > _MAX_CELL_CHARACTERS:
            # A damaged key must not vanish and leave the bases to be taken for it.
            yield path, np.frombuffer(digits, dtype="S1")
    elif isinstance(value, list | np.ndarray):
        array = value if isinstance(value, np.ndarray) else np.array(value, dtype=object)
        yield path, _plain(array) if array.dtype.hasobject else array


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    cells = array.reshape(-1).tolist()
    if set(map(type, cells)) <= {bool, int, float} and not (numbers := np.array(cells)).dtype.hasobject:
        return numbers.reshape(array.shape)
    texts = (cell if isinstance(cell, bytes) else str(cell).encode(errors="replace") for cell in cells)
    short = [text if len(text) <= _MAX_CELL_CHARACTERS else b"?" for text in texts]
    return np.array(short).reshape(array.shape)
