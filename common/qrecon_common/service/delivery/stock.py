"""Running totals of a key store, so that reading them does not scan its blocks."""

from dataclasses import dataclass

from qrecon_common.service.delivery.layout import UNIT_BYTES
from qrecon_common.store.database import Database


@dataclass(frozen=True, kw_only=True)
class Stock:
    #: Keys of the default size that this side can still issue.
    issuable_keys: int
    #: Not yet delivered on this side, in both shares.
    stored_bits: int


def start_counting(database: Database) -> None:
    """The totals are in a table in memory, and so follow a rollback."""
    database.write(
        f"CREATE TEMP TABLE stock AS SELECT coalesce(sum(unissued / {UNIT_BYTES}), 0) AS keys, "
        "coalesce(sum(undelivered), 0) AS bytes FROM blocks"
    )
    change = "UPDATE stock SET keys = keys {0}.unissued / {1}, bytes = bytes {0}.undelivered;"
    add, subtract = change.format("+ new", UNIT_BYTES), change.format("- old", UNIT_BYTES)
    for event, body in (("INSERT", add), ("DELETE", subtract), ("UPDATE", add + subtract)):
        database.write(f"CREATE TEMP TRIGGER on_{event} AFTER {event} ON blocks BEGIN {body} END")


def read_stock(database: Database) -> Stock:
    keys, size = database.rows("SELECT keys, bytes FROM stock").fetchone()
    return Stock(issuable_keys=keys, stored_bits=8 * size)
