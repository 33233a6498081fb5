"""Amplified key that waits for applications.

The two key stores of a link hold the same blocks and never talk to each other. A block is a tag key, which is
never delivered, then Alice's share, then Bob's. A key store issues keys from its own share alone, and lets
the other share be collected by the key IDs that the other one issued. So both ends can ask at once.
The shares are halves, unless the nodes agreed that one side is the block's only master.
"""

import functools
import hashlib
import sqlite3
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Concatenate, Literal, ParamSpec, TypeVar

from qrecon_common.base.errors import (
    AccessError,
    ConflictError,
    DiskFullError,
    InputError,
    LimitError,
    NotFoundError,
    UnavailableError,
)
from qrecon_common.engine.clock import Clock
from qrecon_common.engine.host import REAL, Host
from qrecon_common.service.delivery import pieces
from qrecon_common.service.delivery.key_id import MAX_BLOCK_BYTES, MAX_KEY_BYTES, PREFIX_BYTES, KeyId
from qrecon_common.service.delivery.layout import LAYOUT, UNIT_BYTES
from qrecon_common.service.delivery.stock import read_stock, start_counting
from qrecon_common.store.database import Database, is_disk_fault, is_disk_full
from qrecon_common.store.reserve import Reserve

DEFAULT_KEY_BITS = 8 * UNIT_BYTES
MIN_KEY_BITS = 8
MAX_KEY_BITS = 8 * MAX_KEY_BYTES
MAX_KEYS_PER_REQUEST = 128
_BLOCK_ID_BYTES = 16
_MIN_TAG_KEY_BYTES = 16
#: Issuing from a block stops this long before it expires, so that the other side can still collect its last
#: key. A choice: applications pass a key ID on within seconds.
_COLLECTING_SECONDS = 600
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True, kw_only=True)
class DeliveredKey:
    key_id: str
    secret: bytes = field(repr=False)


def _even_on_a_full_disk(
    method: Callable[Concatenate["KeyStore", Arguments], Result],
) -> Callable[Concatenate["KeyStore", Arguments], Result]:
    """Try once more with the disk's reserve. The first try was rolled back, and gave out no key."""

    @functools.wraps(method)
    def tried(key_store: "KeyStore", /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return method(key_store, *arguments, **keywords)
        except DiskFullError:
            with key_store._reserve.lent():
                return method(key_store, *arguments, **keywords)

    return tried


class KeyStore:
    """Thread-safe. A key is returned only after its removal is durable, so a crash can lose one in flight
    but never repeat it."""

    def __init__(
        self,
        path: Path,
        role: Literal["alice", "bob"],
        min_free_disk_bytes: int = 0,
        host: Host = REAL,
        reserve: Reserve | None = None,
    ) -> None:
        if role not in ("alice", "bob"):
            raise InputError(f'a key store\'s role must be "alice" or "bob", not {role!r}')
        self.role = role
        self._min_free_disk_bytes, self._reserve = min_free_disk_bytes, reserve or Reserve()
        self._database = Database(Path(path), role, LAYOUT)
        self._lock, self._closed = threading.Lock(), False
        with self._database.opening():
            self._clock = Clock(self._database, host, "SELECT max(deposited_at) FROM blocks")
            start_counting(self._database)
            #: As of the last commit. Reading it takes no lock.
            self.stock = read_stock(self._database)
            self._database.commit()

    def deposit(self, block_id: bytes, secret: bytes, master: str = "both") -> None:
        """Add a block that the other key store also gets. A repeat does nothing, even once it is used up.

        `master` is the side that may issue it. If the key stores are told differently, both may issue a byte.
        """
        if len(block_id) != _BLOCK_ID_BYTES:
            raise InputError(f"a block ID must have {_BLOCK_ID_BYTES} bytes, not {len(block_id)}")
        if len(secret) > MAX_BLOCK_BYTES:
            raise InputError(f"a block holds at most {MAX_BLOCK_BYTES} bytes, not {len(secret)}; split it")
        # The tag key takes the odd bytes too, so that keys of the default size use a block up.
        units = max(0, len(secret) - _MIN_TAG_KEY_BYTES) // UNIT_BYTES
        size = units * UNIT_BYTES
        tag_key, deliverable = secret[: len(secret) - size], secret[len(secret) - size :]
        half = (units + block_id[-1] % 2) // 2 * UNIT_BYTES  # an odd unit goes to either side by lot
        middle = {"both": half, "alice": size, "bob": 0}[master]
        start, end = (0, middle) if self.role == "alice" else (middle, size)
        fingerprint = hashlib.sha256(b"qrecon deposit" + size.to_bytes(4) + tag_key).digest()[:8]

        with self._transaction() as database:
            if known := database.value("SELECT fingerprint FROM deposits WHERE block_id = ?", block_id):
                if known != fingerprint:
                    raise ConflictError(f"block {block_id.hex()} was deposited with another secret")
                return
            self._check_disk(size)
            database.write("INSERT INTO deposits VALUES (?, ?)", block_id, fingerprint)
            if size:
                block = database.value("SELECT coalesce(max(number), 0) + 1 FROM blocks")
                row = block, block_id, tag_key, start, end, end - start, size, self._clock.stamp()
                database.write("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?, 0)", *row)
                pieces.store(database, block, 0, deliverable)

    @_even_on_a_full_disk
    def withdraw(self, block_id: bytes) -> None:
        """Erase what is left of a block, if it is here."""
        with self._transaction() as database:
            _erase_blocks(database, "block_id = ?", block_id)

    def stored_bits(self) -> int:
        """The bits not yet delivered on this side, in both shares."""
        with self._transaction() as database:
            return read_stock(database).stored_bits

    def issuable_keys(self) -> int:
        """How many keys of the default size this side can still issue."""
        with self._transaction() as database:
            return read_stock(database).issuable_keys

    @_even_on_a_full_disk
    def expire(self, seconds: float) -> int:
        """Erase the blocks older than `seconds`, and return how many bits they held.

        Issuing from a block stops earlier, so that the other side still has the last key when it is asked.
        The other side has also counted any time for which this machine was off. So a block that is old only
        by the date is withheld: it is kept, but not issued from unless the date goes back.
        """
        issuing_seconds = seconds - min(seconds / 2, _COLLECTING_SECONDS)
        with self._transaction() as database:
            before = read_stock(database).stored_bits
            now = self._clock.stamp() if before and self._clock.save_due else self._clock.read()
            _erase_blocks(database, "deposited_at < ?", now - seconds)
            doubtful = self._clock.perhaps_before(issuing_seconds)
            too_old = self._clock.read() - issuing_seconds
            for change, condition, stamp in (
                ("unissued = 0, withheld = unissued", "deposited_at <= ? AND unissued", doubtful),
                ("unissued = withheld, withheld = 0", "deposited_at > ? AND withheld", doubtful),
                ("withheld = 0", "deposited_at <= ? AND withheld", too_old),
            ):
                database.write(f"UPDATE blocks SET {change} WHERE {condition}", stamp)
            return before - read_stock(database).stored_bits

    def withholds(self) -> bool:
        """Whether `expire` has stopped issuing from a block on the word of the date alone."""
        with self._transaction() as database:
            return bool(database.value("SELECT 1 FROM blocks WHERE withheld"))

    @_even_on_a_full_disk
    def issue(self, *, master: str, slave: str, number: int, size_bits: int) -> list[DeliveredKey]:
        """New keys for `master`, on this side, that only `slave` can collect on the other. All or none."""
        _check_count(number)
        if size_bits % 8:
            raise InputError("size shall be a multiple of 8")
        if not MIN_KEY_BITS <= size_bits <= MAX_KEY_BITS:
            raise InputError(f"size must be from {MIN_KEY_BITS} to {MAX_KEY_BITS} bits")
        keys: list[DeliveredKey] = []
        size = size_bits // 8
        with self._transaction() as database:
            while len(keys) < number:
                row = _next_block(database, size)
                if row is None:
                    raise LimitError(
                        f"this side has enough key for {len(keys)} of the {number} requested, at {size_bits} "
                        "bits each; ask for fewer or smaller keys, or wait for more to be amplified"
                    )
                block, block_id, tag_key, start, unissued = row
                count = min(number - len(keys), unissued // size)
                database.write(
                    "UPDATE blocks SET unissued = unissued - ? WHERE number = ?", count * size, block
                )
                data = _remove(database, block, start, count * size)
                if data is None:
                    raise sqlite3.DatabaseError("a block has lost some of its bytes")
                for done in range(0, len(data), size):
                    place = KeyId(prefix=block_id[:PREFIX_BYTES], offset=start + done, size=size)
                    key_id = place.with_mac(tag_key, block_id, master, slave)
                    keys.append(DeliveredKey(key_id=str(key_id), secret=data[done : done + size]))
        return keys

    @_even_on_a_full_disk
    def collect(
        self, key_ids: Sequence[str], *, master: str, slave: str, other_slaves: Collection[str] = ()
    ) -> list[DeliveredKey]:
        """The keys that the other key store issued to `master` for `slave`. All or none.

        A key meant for one of `other_slaves` raises AccessError; any other miss raises NotFoundError.
        """
        _check_count(len(key_ids))
        places = [KeyId.parse(text) for text in key_ids]
        if len({text.lower() for text in key_ids}) < len(key_ids):
            raise InputError("the request names a key_ID twice; a key is delivered only once")
        keys = []
        with self._transaction() as database:
            for text, place in zip(key_ids, places, strict=True):
                secret = _collect(database, place, master, slave, other_slaves) if place else None
                if secret is None:
                    raise NotFoundError(
                        f"key {text} is not found: it was already delivered on this side, or not issued to "
                        "that master SAE on the other side, or expired, or its block has yet to arrive here"
                    )
                keys.append(DeliveredKey(key_id=text, secret=secret))
        return keys

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._database.close()

    @contextmanager
    def _transaction(self) -> Iterator[Database]:
        """All or nothing. Once the block is left, its changes are durable and what it deleted is erased."""
        with self._lock:
            if self._closed:
                raise UnavailableError("the key store is closed; try again once the node has started")
            try:
                yield self._database
                stock = read_stock(self._database)
                self._database.commit()
                self.stock = stock
            except BaseException as error:
                self._database.rollback()
                if is_disk_full(error):
                    raise DiskFullError(
                        "the key store's disk is full; free some space and try again"
                    ) from None
                if is_disk_fault(error):
                    raise UnavailableError(
                        f"the key store cannot be read or written ({error}); check the node's disk"
                    ) from None
                raise

    def _check_disk(self, size: int) -> None:
        free = self._database.free_bytes()
        if free - size < self._min_free_disk_bytes:
            raise LimitError(
                f"the key store's disk has {free} bytes free and must keep {self._min_free_disk_bytes}; "
                "free some space"
            )


def _check_count(number: int) -> None:
    if not 1 <= number <= MAX_KEYS_PER_REQUEST:
        raise InputError(f"the number of keys in a request must be from 1 to {MAX_KEYS_PER_REQUEST}")


def _erase_blocks(database: Database, condition: str, value: object) -> None:
    database.erase(f"DELETE FROM pieces WHERE block IN (SELECT number FROM blocks WHERE {condition})", value)
    database.erase(f"DELETE FROM blocks WHERE {condition}", value)


def _next_block(database: Database, size: int) -> tuple[int, bytes, bytes, int, int] | None:
    """The block to issue `size` bytes from.

    A remainder shorter than a default key is used up first. Otherwise it is the oldest block that has
    enough, which the other side is surest to have.
    """
    select = "SELECT number, block_id, tag_key, share_end - unissued, unissued FROM blocks"
    for source in (
        f"INDEXED BY scraps WHERE unissued < {UNIT_BYTES} AND unissued >= ? ORDER BY unissued",
        f"INDEXED BY stocked WHERE unissued >= {UNIT_BYTES} AND unissued >= ? ORDER BY number",
    ):
        if row := database.rows(f"{select} {source} LIMIT 1", size).fetchone():
            return row
    return None


def _collect(
    database: Database, place: KeyId, master: str, slave: str, other_slaves: Collection[str]
) -> bytes | None:
    # Blocks may share a prefix. The tag covers the whole block ID, and so tells them apart.
    candidates = database.rows(
        "SELECT number, block_id, tag_key FROM blocks "
        "WHERE block_id BETWEEN ? AND ? AND (share_end <= ? OR share_start >= ?)",
        *(
            place.prefix,
            place.prefix.ljust(_BLOCK_ID_BYTES, b"\xff"),
            place.offset,
            place.offset + place.size,
        ),
    ).fetchall()
    for block, block_id, tag_key in candidates:
        if place.is_authentic(tag_key, block_id, master, slave):
            return _remove(database, block, place.offset, place.size)
        if any(place.is_authentic(tag_key, block_id, master, other) for other in other_slaves):
            raise AccessError(f"key {place} was issued for another application")
    return None


def _remove(database: Database, block: int, start: int, size: int) -> bytes | None:
    data = pieces.take(database, block, start, size)
    if data is not None:
        database.write("UPDATE blocks SET undelivered = undelivered - ? WHERE number = ?", size, block)
        database.write("DELETE FROM blocks WHERE number = ? AND undelivered = 0", block)
    return data
