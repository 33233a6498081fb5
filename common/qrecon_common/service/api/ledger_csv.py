"""The ledger as CSV, for `qrecon ledger` and the status page."""

import csv
import io
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

from qrecon_common.protocol.ledger import CATEGORIES

COUNTS = ("key_bits", "verified_bits", "discarded_bits", "leaked_bits")
#: Columns keep their places, so those that the first release lacked come last.
LATER_CATEGORIES = CATEGORIES[5:]
#: Empty where a key has no such figure.
FIGURES = (
    "ended_at",
    "seconds",
    "qber",
    "qber_basis_0",
    "qber_basis_1",
    "efficiency",
    "secret_bits",
    "pool_keys",
    "stock_keys",
)
_COLUMNS = (
    "key_id",
    "state",
    *COUNTS,
    *CATEGORIES[:5],
    "submitted_at",
    "detail",
    *LATER_CATEGORIES,
    *FIGURES,
)
#: A spreadsheet runs a cell that starts with one of these, so an apostrophe goes in front.
_GUARDED = ("=", "+", "-", "@", "'", " ")


def to_csv(entries: Iterable[Mapping[str, Any]], *, header: bool = True) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS, extrasaction="ignore", lineterminator="\n")
    if header:
        writer.writeheader()
    for entry in entries:
        times = {
            name: datetime.fromtimestamp(entry[name], UTC).isoformat(timespec=precision)
            for name, precision in (("submitted_at", "seconds"), ("ended_at", "milliseconds"))
            if entry.get(name) is not None
        }
        guarded = {
            name: "'" * entry[name].startswith(_GUARDED) + entry[name] for name in ("key_id", "detail")
        }
        writer.writerow({**entry, **entry["leakage"], **guarded, **times})
    return text.getvalue()
