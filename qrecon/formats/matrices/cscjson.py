"""LDPC4QKD's JSON formats: compressed sparse columns from 0, of ones (bincsc) or of shifts (qccsc)."""

import itertools
import json
import re

import numpy as np
from numpy.typing import NDArray

from qrecon.formats.matrices.circulants import Circulants
from qrecon.formats.matrices.source import MAX_FILE_ONES, MAX_FILE_SIDE, FormatError, check_size
from qrecon_common.codes.sparse import SparseMatrix

_BINARY = "BINCSCJSON"
_VALUED = "COMPRESSED_SPARSE_COLUMN"
_FACTOR = "qc_expansion_factor"
_VERSION = "0.3.2"


class _Document:
    """The file's top-level object, able to say on which line a field or an array element stands."""

    def __init__(self, text: str) -> None:
        self._text = text
        try:
            self.fields = json.loads(text)
        except json.JSONDecodeError as error:
            where = f"line {error.lineno}, column {error.colno}"
            raise FormatError(f"{where}: bad JSON ({error.msg}){_advice(text, error.pos)}") from None
        except (RecursionError, ValueError):
            raise FormatError("line 1: the JSON is nested too deeply or has an endless number") from None
        if not isinstance(self.fields, dict):
            raise FormatError("line 1: expected a JSON object with n_rows, n_columns, colptr and rowval")

    def where(self, key: str, index: int | None = None) -> str:
        found = re.search(rf'"{key}"\s*:', self._text)
        offset = found.end() if found else 0
        if found and index is not None:
            items = re.compile(r"[^\s,\[]+").finditer(self._text, offset)
            offset = next(itertools.islice(items, index, None), found).start()
        line = self._text.count("\n", 0, offset) + 1
        return f"line {line}"

    def error(self, key: str, problem: str, index: int | None = None) -> FormatError:
        name = key if index is None else f"{key}[{index}]"
        return FormatError(f"{self.where(key, index)}: {name} {problem}")

    def number(self, key: str, low: int, high: int) -> int:
        return self._checked(self._field(key), low, high, key, None)

    def numbers(self, key: str, low: int, high: int, count: int | None = None) -> NDArray[np.int64]:
        values = self._field(key)
        if not isinstance(values, list):
            raise self.error(key, "must be an array")
        if count is not None and len(values) != count:
            raise self.error(key, f"has {len(values)} entries where {count} are needed")
        return np.array(
            [self._checked(value, low, high, key, at) for at, value in enumerate(values)], np.int64
        )

    def _field(self, key: str) -> object:
        if key not in self.fields:
            raise self.error(key, "is missing; expected LDPC4QKD's bincsc.json or qccsc.json")
        return self.fields[key]

    def _checked(self, value: object, low: int, high: int, key: str, index: int | None) -> int:
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise self.error(key, "must be a number, without quotes", index)
        if not low <= value <= high or value % 1:
            raise self.error(key, f"must be a whole number from {low} to {high}, not {value}", index)
        return int(value)


def parse(text: str) -> SparseMatrix:
    document = _Document(text)
    kind = str(document.fields.get("format") or "").strip().upper()
    if kind not in ("", _BINARY, _VALUED):
        raise document.error("format", f"must be {_BINARY} or {_VALUED}")
    rows, columns = (document.number(key, 1, MAX_FILE_SIDE) for key in ("n_rows", "n_columns"))
    down = document.numbers("rowval", 0, rows - 1)
    if (
        "n_stored_entries" in document.fields
        and document.number("n_stored_entries", 0, MAX_FILE_ONES) != down.size
    ):
        raise document.error("n_stored_entries", f"disagrees with rowval, which has {down.size} entries")
    starts = document.numbers("colptr", 0, down.size, columns + 1)
    wrong = np.diff(starts, prepend=0) < 0
    wrong[0], wrong[-1] = starts[0] != 0, starts[-1] != down.size
    if wrong.any():
        raise document.error("colptr", f"breaks the rise from 0 to {down.size}", int(wrong.argmax()))
    across = np.repeat(np.arange(columns), np.diff(starts))
    _, firsts = np.unique(across * rows + down, return_index=True)
    if firsts.size != down.size:
        repeat = int(np.setdiff1d(np.arange(down.size), firsts)[0])
        raise document.error("rowval", f"repeats row {down[repeat]} in column {across[repeat]}", repeat)

    size, shifts = 1, np.zeros(down.size, dtype=np.int64)
    if kind == _VALUED or "nzval" in document.fields or _FACTOR in document.fields:
        size = document.number(_FACTOR, 1, MAX_FILE_SIDE)
        shifts = document.numbers("nzval", 1, size, down.size)
    check_size(document.where(_FACTOR), rows * size, columns * size, down.size * size)
    return Circulants(shape=(rows, columns), size=size, rows=down, columns=across, shifts=shifts).expand()


def render_binary(matrix: SparseMatrix) -> bytes:
    return _render(matrix, {"format": _BINARY})


def render_circulants(matrix: SparseMatrix) -> bytes:
    blocks = Circulants.find(matrix)
    base = SparseMatrix.from_entries(blocks.rows, blocks.columns, shape=blocks.shape)
    exponents = np.where(blocks.shifts == 0, blocks.size, blocks.shifts)
    return _render(base, {"format": _VALUED, _FACTOR: blocks.size, "nzval": exponents.tolist()})


def _advice(text: str, offset: int) -> str:
    if text.startswith(("/", "#", "`"), offset):
        return "; JSON allows no comments or other text around it"
    return "; save the file as UTF-8" if "\ufffd" in text[:offset] else ""


def _render(pattern: SparseMatrix, fields: dict[str, object]) -> bytes:
    by_column = pattern.transposed()
    document = {
        "CSCJSON_FORMAT_VERSION": _VERSION,
        "n_rows": pattern.rows,
        "n_columns": pattern.columns,
        "n_stored_entries": pattern.ones,
        **fields,
        "colptr": by_column.starts.tolist(),
        "rowval": by_column.indices.tolist(),
    }
    return json.dumps(document, separators=(",", ":")).encode() + b"\n"
