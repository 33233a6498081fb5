"""Ledger exports, in CSV and JSON, and comparing Alice's with Bob's."""

import csv
import io
import json
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from qrecon.results import Record
from qrecon_common.base.errors import InputError
from qrecon_common.base.files import trying_to
from qrecon_common.base.text_encoding import detect_encoding
from qrecon_common.config.options import state_name
from qrecon_common.protocol.ledger import CATEGORIES
from qrecon_common.service.api.ledger_csv import COUNTS, FIGURES, LATER_CATEGORIES, to_csv
from qrecon_common.v1.local_pb2 import KeyState

__all__ = ["Comparison", "compare", "read_export", "read_figures", "to_csv", "to_json"]

_RELEASED = ("done", "acknowledged")
#: No figure in an export is this large. As a time, it is the year 5138.
_LARGEST_FIGURE = 1e11
_STATES = "|".join(map(state_name, KeyState.values()))


def to_json(entries: Sequence[Record]) -> str:
    return json.dumps(entries, indent=2) + "\n"


def read_export(path: Path) -> list[Record]:
    """The entries of an export in either form, with the fields that `compare` needs."""
    return _read(path, _entry)


def read_figures(path: Path) -> list[Record]:
    """The entries of an export in either form, with the fields that plots need."""
    return _read(path, _figures)


def _read(path: Path, convert: Callable[[int, Record], Record]) -> list[Record]:
    with trying_to(f"read {path}"):
        raw = path.read_bytes()
    try:
        text = raw.decode(detect_encoding(raw)).lstrip("\ufeff \t\r\n")
        rows = _json_rows(text) if text.startswith(("[", "{")) else _csv_rows(text)
        return [convert(number, row) for number, row in enumerate(rows, 1)]
    except InputError as error:
        cause = str(error)
    except UnicodeError:
        cause = "its text is not UTF-8 or UTF-16"
    except json.JSONDecodeError as error:
        cause = f"line {error.lineno} is not valid JSON"
    except (ValueError, KeyError, TypeError, csv.Error, RecursionError):
        cause = "it is not a list of entries, each with its leakage"
    raise InputError(
        f"{path} is not a ledger export: {cause}; make one with `qrecon ledger NODE_DIR --out FILE`"
    )


def _figures(number: int, row: Record) -> Record:
    figures: Record = {}
    for name in FIGURES:
        if (cell := row.get(name)) in (None, ""):
            continue
        try:
            if name == "ended_at" and isinstance(cell, str):
                moment = datetime.fromisoformat(cell.strip())
                cell = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
            figures[name] = float(str(cell).replace(",", "."))
        except ValueError:
            figures[name] = math.nan
        if not 0 <= figures[name] < _LARGEST_FIGURE:
            kind = "a time such as 2026-01-31T12:00:00" if name == "ended_at" else "a number"
            raise InputError(f"the {name} of entry {number} is not {kind}")
    return figures


def _entry(number: int, row: Record) -> Record:
    row = {**dict.fromkeys(LATER_CATEGORIES, 0), **row}

    def cell(name: str, pattern: str, kind: str) -> str:
        if row.get(name) is None:
            raise InputError(f"entry {number} has no {name}")
        if not (found := re.fullmatch(rf"\s*({pattern})\s*", str(row[name]).lower())):
            raise InputError(f"the {name} of entry {number} is not {kind}")
        return found[1]

    def counts(names: Sequence[str]) -> dict[str, int]:
        return {name: int(cell(name, r"\d+(?:\.0)?", "a whole number").removesuffix(".0")) for name in names}

    cell("key_id", "(?s:.+)", "a key ID")
    state = cell("state", _STATES, "a key's state")
    return {"key_id": str(row["key_id"]), "state": state, **counts(COUNTS), "leakage": counts(CATEGORIES)}


def _json_rows(text: str) -> list[Record]:
    return [{**entry, **entry["leakage"]} for entry in json.loads(text)]


def _csv_rows(text: str) -> list[Record]:
    lines = text.replace("\r\n", "\n").replace("\r", "\n")
    if lines.lower().startswith("sep="):
        lines = lines.partition("\n")[2]
    delimiter = max(",;\t", key=lines.partition("\n")[0].count)
    reader = csv.DictReader(io.StringIO(lines), delimiter=delimiter)
    reader.fieldnames = [name.strip().lower() for name in reader.fieldnames or ()]
    if "key_id" not in reader.fieldnames:
        raise InputError("its first line does not name a key_id column")
    rows = (row for row in reader if any(isinstance(cell, str) and cell.strip() for cell in row.values()))
    return [{**row, "key_id": (row["key_id"] or "").removeprefix("'")} for row in rows]


@dataclass(frozen=True, kw_only=True)
class Comparison:
    #: Keys that both sides hold alike.
    agreed: int
    #: (key ID, what differs), for keys that a side released.
    conflicts: list[tuple[str, str]]
    #: The same for keys that neither released: one that is cut off can leave a request charged by Bob alone.
    unreleased: list[tuple[str, str]]


def compare(first: Sequence[Record], second: Sequence[Record]) -> Comparison:
    ours, theirs = ({entry["key_id"]: entry for entry in entries} for entries in (first, second))
    agreed, conflicts, unreleased = 0, list[tuple[str, str]](), list[tuple[str, str]]()
    for key_id in {**ours, **theirs}:
        pair = [side[key_id] for side in (ours, theirs) if key_id in side]
        if len(pair) == 1:
            difference = f"only in the {'first' if key_id in ours else 'second'} ledger"
        else:
            one, other = map(_comparable, pair)
            difference = "; ".join(
                f"{name}: {one[name]} against {other[name]}" for name in one if one[name] != other[name]
            )
        if not difference:
            agreed += 1
        else:
            released = any(entry["state"] in _RELEASED for entry in pair)
            (conflicts if released else unreleased).append((key_id, difference))
    return Comparison(agreed=agreed, conflicts=conflicts, unreleased=unreleased)


def _comparable(entry: Record) -> Record:
    return {
        "released": entry["state"] in _RELEASED,
        **{name: entry[name] for name in COUNTS},
        **entry["leakage"],
    }
