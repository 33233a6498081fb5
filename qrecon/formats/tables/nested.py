"""Named arrays out of nested values, as JSON and MATLAB's structs hold them."""

import io
import json
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrecon.formats.tables.text import Opener, TextStream
from qrecon_common.base.errors import InputError

# Parsed JSON takes tens of times its size in memory.
_MAX_JSON_BYTES = 2**26
_MAX_CELL_CHARACTERS = 64
_MAX_ARRAYS = 4096
_LIST_OF_BITS = re.compile(rb"\[[01](?:(?:, ?| )[01])*+\]")
#: Stands for a variable that was not asked for, so that messages can still name it.
UNREAD = np.empty(0, dtype=np.uint8)
_JSON_START = re.compile(rb'\s*(?:\{\s*"|\[\s*[\[{])')


def is_json(opener: Opener) -> bool:
    """Whether a text starts like a JSON object, or like a list of objects or of lists."""
    return bool(_JSON_START.match(TextStream(opener).head))


def json_to_npz(stream: TextStream) -> bytes:
    if stream.size > _MAX_JSON_BYTES:
        raise InputError("JSON with several values may have at most 64 MiB; save CSV or .npy")
    try:
        return to_npz(json.loads(b"".join(stream.chunks()).decode(errors="replace")))
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno:,}, column {error.colno:,}: bad JSON ({error.msg})") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply, or has an endless number or a bad name") from None


def to_npz(value: Any) -> bytes:
    """An .npz of the arrays in `value`, each under its path. Single values, such as a date, are left out."""
    arrays = {path[1:]: array for path, array in _arrays(value, "") if array.size > 1 or array is UNREAD}
    if not 0 < len(arrays) <= _MAX_ARRAYS:
        raise InputError(f"it must hold from 1 to {_MAX_ARRAYS:,} lists or arrays of values")
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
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
        if _LIST_OF_BITS.fullmatch(digits):
            digits = digits.translate(None, b"[], ")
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
    texts = [cell if isinstance(cell, bytes) else str(cell).encode(errors="replace") for cell in cells]
    # Every cell takes the room of the longest, so a long one is kept only where that is affordable.
    longest = max(_MAX_CELL_CHARACTERS, _MAX_JSON_BYTES // max(len(texts), 1))
    short = [text if len(text) <= longest else b"?" for text in texts]
    return np.array(short).reshape(array.shape)
