"""Ledger exports, in CSV and JSON, and comparing Alice's with Bob's."""

import csv
import io
import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from qrecon.results import Record
from qrecon_common.errors import InputError
from qrecon_common.protocol.ledger import HEADINGS
from qrecon_common.text_encoding import detect_encoding

_COUNTS = ("key_bits", "verified_bits", "discarded_bits", "leaked_bits")
_COLUMNS = ("key_id", "state", *_COUNTS, *HEADINGS, "submitted_at", "detail")
#: A spreadsheet runs a cell that starts with one of these, so an apostrophe goes in front.
_GUARDED = ("=", "+", "-", "@", "'", " ")
_RELEASED = ("done", "acknowledged")


def to_json(entries: Sequence[Record]) -> str:
    return json.dumps(entries, indent=2) + "\n"


def to_csv(entries: Sequence[Record]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for entry in entries:
        moment = datetime.fromtimestamp(entry["submitted_at"], UTC).isoformat(timespec="seconds")
        guarded = {
            name: "'" * entry[name].startswith(_GUARDED) + entry[name] for name in ("key_id", "detail")
        }
        writer.writerow({**entry, **entry["leakage"], **guarded, "submitted_at": moment})
    return text.getvalue()


def read_export(path: Path) -> list[Record]:
    """The entries of an export in either form, with the fields that `compare` needs."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    text = raw.decode(detect_encoding(raw), errors="replace").lstrip("\ufeff \t\r\n")
    place = "its start"
    try:
        entries = []
        for number, row in enumerate(_json_rows(text) if text.startswith(("[", "{")) else _csv_rows(text), 1):
            place = f"entry {number}"
            counts = {name: int(row[name]) for name in _COUNTS}
            leakage = {name: int(row[name]) for name in HEADINGS}
            entries.append(
                {"key_id": str(row["key_id"]), "state": row["state"].strip(), **counts, "leakage": leakage}
            )
    except (ValueError, KeyError, TypeError, AttributeError, csv.Error, RecursionError):
        raise InputError(
            f"{path} is not a ledger export (see {place}); make one with `qrecon ledger NODE_DIR --out FILE`"
        ) from None
    return entries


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
        raise ValueError
    rows = (row for row in reader if any(isinstance(cell, str) and cell.strip() for cell in row.values()))
    return [{**row, "key_id": row["key_id"].removeprefix("'")} for row in rows]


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
        **{name: entry[name] for name in _COUNTS},
        **entry["leakage"],
    }
