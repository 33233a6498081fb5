"""The table of blocks. With their charges it is the ledger, and a charge is never taken back."""

import json
from functools import reduce
from typing import Any, NamedTuple

from qrecon_common.base.errors import NotFoundError
from qrecon_common.config.options import Options
from qrecon_common.protocol.ledger import CATEGORIES, Charge
from qrecon_common.store.database import Database
from qrecon_common.store.tables.history import Summary
from qrecon_common.v1 import local_pb2 as api

_UPLOADING = api.KEY_STATE_UNSPECIFIED
UNFINISHED = (api.KEY_STATE_WAITING, api.KEY_STATE_RUNNING)
RELEASED = (api.KEY_STATE_DONE, api.KEY_STATE_ACKNOWLEDGED)
_CACHED_ROWS = 1024


class StoredBlock(NamedTuple):
    """One row, as it was when read."""

    number: int
    key_id: str
    state: api.KeyState
    key_bits: int
    options: bytes
    #: The name by which the two nodes' messages refer to it. Alice chooses it.
    session: bytes | None
    #: A keyed hash of the whole submission, which tells an exact repeat.
    fingerprint: bytes | None
    submitted_at: float
    paired_at: float | None
    detail: str
    #: The serialised Stop that the peer gets if it asks about the ended block again.
    stop: bytes | None
    #: Whether its secret is for key delivery.
    deliver: bool
    verified_bits: int
    discarded_bits: int
    capabilities: bytes
    warnings: str
    extent: bytes
    announced_bits: int
    published_tags: int
    #: The names of what its source takes on trust, with spaces between.
    assumptions: str
    #: When it was submitted, by the clock of engine/clock.py. `submitted_at` is the date.
    waiting_since: float
    charged: Charge
    #: Its figures, once it has ended.
    summary: Summary | None = None

    @property
    def ended(self) -> bool:
        return self.state not in UNFINISHED

    @property
    def published(self) -> int:
        """The bits and the time tags that it made public outside its own key. A retry pays a bit for each."""
        return self.announced_bits + self.published_tags

    @property
    def disclosed(self) -> int:
        """The bits that this block itself put on the link."""
        return self.charged.own + self.published

    @property
    def reusable(self) -> bool:
        """Whether it ended with nothing disclosed, so that its ID and its bits may be submitted again."""
        return self.ended and not self.disclosed

    def parsed_options(self) -> Options:
        return Options.from_bytes(self.options)


_FIELDS = [name for name in StoredBlock._fields if name not in ("charged", "summary")]
_CHARGES = "SELECT json_group_object(category, bits) FROM charges WHERE job = number"
_SUMMARY = ", ".join(Summary._fields)
_SELECT = (
    f"SELECT {', '.join(_FIELDS)}, ({_CHARGES}), {_SUMMARY} "
    "FROM jobs LEFT JOIN history ON history.job = number WHERE key_id IS NOT NULL AND"
)


class Blocks:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._last_number = 0
        #: The numbers of the blocks written since the last snapshot.
        self.changed: set[int] = set()
        #: Rows read lately, kept in step with every write; and their numbers, by key ID.
        self._cached: dict[int, StoredBlock] = {}
        self._numbers: dict[str, int] = {}

    def reload(self) -> None:
        """Call after a rollback."""
        self._cached.clear()
        self._numbers.clear()

    def named(self, key_id: str) -> StoredBlock | None:
        if key_id in self._numbers:
            return self._cached[self._numbers[key_id]]
        return self._one("key_id = ?", key_id)

    def require(self, key_id: str) -> StoredBlock:
        if (block := self.named(key_id)) is None:
            raise NotFoundError(f"this node has no key {key_id!r:.150}; `qrecon ledger` lists those it has")
        return block

    def of_session(self, session: bytes) -> StoredBlock | None:
        return self._one("session = ?", session)

    def numbered(self, number: int) -> StoredBlock | None:
        return self._cached.get(number) or self._one("number = ?", number)

    def with_fingerprint(self, fingerprint: bytes) -> list[StoredBlock]:
        return self._select("fingerprint = ?", fingerprint)

    def earlier_attempts(self, number: int) -> list[StoredBlock]:
        """The attempts on the same bits that came before this one."""
        return self._select("number IN (SELECT earlier FROM retries WHERE job = ?)", number)

    def all_attempts(self, number: int) -> list[StoredBlock]:
        """This key, and every key that a chain of retries links to it, in either direction."""
        linked = """
            WITH RECURSIVE linked (attempt) AS (
                VALUES (?) UNION SELECT CASE job WHEN attempt THEN earlier ELSE job END
                FROM linked JOIN retries ON attempt IN (job, earlier))
            SELECT attempt FROM linked"""
        return self._select(f"number IN ({linked}) ORDER BY number", number)

    def earlier_charges(self, number: int) -> Charge:
        """The leakage of a block's earlier attempts.

        The bits that they published for estimation count too, since a retry may sift those into its key.
        """
        blocks = self.earlier_attempts(number)
        charges = (block.charged._replace(earlier_attempts=block.published) for block in blocks)
        return reduce(Charge.plus, charges, Charge())

    def earlier_epsilon(self, number: int) -> float:
        """The sum of the earlier attempts' epsilons, as each had its own chance of a wrong bound."""
        attempts = (block.parsed_options().source for block in self.earlier_attempts(number))
        return sum(source.epsilon for source in attempts if source)

    def charge(self, number: int, before: Charge, now: Charge) -> None:
        """Raise a block's charges from `before` to `now`. Both are totals."""
        if now == before:
            return
        if rows := [
            (number, name, new) for name, old, new in zip(CATEGORIES, before, now, strict=True) if new > old
        ]:
            self.changed.add(number)
            self._database.write_many("INSERT OR REPLACE INTO charges VALUES (?, ?, ?)", rows)
            if block := self._cached.get(number):
                charged = block.charged._replace(**{name: bits for _, name, bits in rows})
                self._cached[number] = block._replace(charged=charged)

    def record_retry(self, number: int, earlier: StoredBlock) -> None:
        self._database.write("INSERT OR IGNORE INTO retries VALUES (?, ?)", number, earlier.number)

    def without_fingerprints(self) -> list[StoredBlock]:
        """The keys on disk that a release without fingerprints took in."""
        held = "number IN (SELECT job FROM pieces WHERE kind = 0)"
        return self._select(f"{held} AND NOT EXISTS (SELECT 1 FROM marks WHERE job = number)")

    def in_state(self, state: api.KeyState) -> list[StoredBlock]:
        return self._select("state = ? ORDER BY submitted_at", state)

    def waiting_since(self, stamp: float) -> list[StoredBlock]:
        """The keys that have not started, and came before this reading of the party's clock."""
        return self._select("state = ? AND waiting_since < ?", api.KEY_STATE_WAITING, stamp)

    def holding_bits(self, prefix: str) -> list[StoredBlock]:
        """The blocks that are unfinished, or done and not acknowledged, and whose IDs start with `prefix`."""
        return self._select("state IN (1, 2, 3) AND substr(key_id, 1, ?) = ?", len(prefix), prefix)

    def any_named(self, prefix: str) -> bool:
        """Whether the ID of any block is `prefix` and then a digit."""
        query = "SELECT 1 FROM jobs WHERE key_id >= ? AND key_id < ?"
        return bool(self._database.value(query, f"{prefix}0", f"{prefix}:"))

    def undelivered(self) -> list[StoredBlock]:
        return self._select("state = ? AND deliver", api.KEY_STATE_DONE)

    def withdraw(self, number: int) -> None:
        """Ask key delivery to erase what it has of this key's secret."""
        self._database.write("INSERT OR IGNORE INTO withdrawals VALUES (?)", number)

    def withdrawals(self) -> list[StoredBlock]:
        return self._select("number IN (SELECT job FROM withdrawals)")

    def withdrawn(self, number: int) -> None:
        """Note that key delivery has done what `withdraw` asked."""
        self._database.write("DELETE FROM withdrawals WHERE job = ?", number)

    def after(self, number: int, count: int) -> list[StoredBlock]:
        return self._select("number > ? ORDER BY number LIMIT ?", number, count)

    def before(self, number: int, count: int) -> list[StoredBlock]:
        return self._select("number < ? ORDER BY number DESC LIMIT ?", number, count)

    def latest(self, count: int) -> list[StoredBlock]:
        return self._select("1 ORDER BY number DESC LIMIT ?", count)

    def queued(self) -> tuple[int, int]:
        """The number of blocks whose bits the store holds or is receiving, and their bits in all."""
        query = "SELECT count(*), coalesce(sum(key_bits), 0) FROM jobs WHERE state <= ?"
        return self._database.rows(query, api.KEY_STATE_DONE).fetchone()

    def waiting(self) -> tuple[int, int]:
        """The number of blocks that have not started, and their bits in all."""
        query = "SELECT count(*), coalesce(sum(key_bits), 0) FROM jobs WHERE state = ?"
        return self._database.rows(query, api.KEY_STATE_WAITING).fetchone()

    def begin_upload(self, key_bits: int) -> int:
        # Counted here too, since SQLite would give out again a number whose transaction was rolled back.
        self._last_number = (
            max(self._last_number, self._database.value("SELECT max(number) FROM jobs") or 0) + 1
        )
        self._database.write("INSERT INTO jobs (number, key_bits) VALUES (?, ?)", self._last_number, key_bits)
        return self._last_number

    def unfinished_uploads(self) -> list[int]:
        return [row[0] for row in self._database.rows("SELECT number FROM jobs WHERE state = ?", _UPLOADING)]

    def drop_upload(self, number: int) -> bool:
        self._uncache(number)
        statement = "DELETE FROM jobs WHERE number = ? AND state = ?"
        return self._database.write(statement, number, _UPLOADING).rowcount > 0

    def forget(self, block: StoredBlock) -> None:
        """Make way for a new key under the ID of one that disclosed nothing."""
        self._uncache(block.number)
        self._database.write("DELETE FROM jobs WHERE number = ?", block.number)
        self._database.write("DELETE FROM retries WHERE ? IN (job, earlier)", block.number)
        for table in ("reports", "charges", "history"):
            self._database.write(f"DELETE FROM {table} WHERE job = ?", block.number)

    def update(self, number: int, **columns: Any) -> None:
        self.changed.add(number)
        assignments = ", ".join(f"{name} = ?" for name in columns)
        self._database.write(f"UPDATE jobs SET {assignments} WHERE number = ?", *columns.values(), number)
        if "key_id" in columns:
            self._uncache(number)
        elif block := self._cached.get(number):
            self._cached[number] = block._replace(**columns)

    def keep_report(self, block: StoredBlock, report: bytes) -> None:
        self._database.write("INSERT OR REPLACE INTO reports VALUES (?, ?)", block.number, report)

    def keep_summary(self, number: int, summary: Summary) -> None:
        self.changed.add(number)
        statement = f"INSERT OR REPLACE INTO history (job, {_SUMMARY}) VALUES (?{', ?' * len(summary)})"
        self._database.write(statement, number, *summary)
        if block := self._cached.get(number):
            self._cached[number] = block._replace(summary=summary)

    def keep_stock(self, number: int, stock_keys: int) -> None:
        """Add key delivery's stock to a block's summary, once its secret has gone there."""
        self.changed.add(number)
        self._uncache(number)
        self._database.write("UPDATE history SET stock_keys = ? WHERE job = ?", stock_keys, number)

    def report(self, block: StoredBlock) -> bytes:
        return self._database.value("SELECT report FROM reports WHERE job = ?", block.number)

    def _uncache(self, number: int) -> None:
        if block := self._cached.pop(number, None):
            del self._numbers[block.key_id]

    def _one(self, condition: str, value: object) -> StoredBlock | None:
        if block := next(iter(self._select(condition, value)), None):
            self._cached[block.number], self._numbers[block.key_id] = block, block.number
            if len(self._cached) > _CACHED_ROWS:
                self._uncache(next(iter(self._cached)))
        return block

    def _select(self, condition: str, *parameters: object) -> list[StoredBlock]:
        return [_block(row) for row in self._database.rows(f"{_SELECT} {condition}", *parameters)]


def _block(row: tuple[Any, ...]) -> StoredBlock:
    charges, *figures = row[len(_FIELDS) :]
    summary = None if figures[0] is None else Summary._make(figures)
    return StoredBlock._make((*row[: len(_FIELDS)], Charge(**json.loads(charges)), summary))
