"""Moving released secrets from the store into the key store, and withdrawing those that were cancelled.

A key ID can point only so far into a block, so a longer secret is cut into several. The cut and the blocks'
IDs follow from the secret's length and its session's name, so both nodes make the same blocks.
"""

import hashlib
import logging
from typing import Any, NamedTuple

from qrecon_common.base.errors import QreconError
from qrecon_common.config.settings import DeliveryConfig
from qrecon_common.engine.party import Party
from qrecon_common.protocol.storage import Kind
from qrecon_common.service.delivery.key_id import MAX_BLOCK_BYTES
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.store import Store, StoredBlock
from qrecon_common.v1.report_pb2 import Report

_log = logging.getLogger("qrecon")


class Block(NamedTuple):
    """The part of a secret that makes one block of the key store."""

    block_id: bytes
    #: The bytes of the secret that it holds.
    start: int
    end: int


def blocks_of(session: bytes, size: int) -> list[Block]:
    """Cut a secret of `size` bytes. The first block's ID is the session's name, as in earlier releases."""
    return [
        Block(
            hashlib.sha256(b"qrecon block" + session + start.to_bytes(8)).digest()[:16] if start else session,
            start,
            min(start + MAX_BLOCK_BYTES, size),
        )
        for start in range(0, max(size, 1), MAX_BLOCK_BYTES)
    ]


class Depositor:
    def __init__(self, key_store: KeyStore, settings: DeliveryConfig) -> None:
        #: For any thread. The list is replaced, and never changed.
        self.warnings: list[str] = []
        self._key_store, self._settings, self._split_warning = key_store, settings, ""
        #: By key ID: how many blocks of a secret are in the key store, and why the last try failed.
        self._deposited: dict[str, int] = {}
        self._failures: dict[str, str] = {}

    def move(self, party: Party[Any]) -> None:
        """Carry out the store's pending deposits and withdrawals. Call it only right after a commit.

        A crash part-way repeats deposits, which is harmless. Each secret moves by one block a call, so a
        long one holds up neither the others nor the link.
        """
        store, failures = party.store, {}
        waiting, cancelled = store.blocks.undelivered(), store.blocks.withdrawals()
        finished: list[StoredBlock] = []
        for step, blocks in ((self._withdraw, cancelled), (self._deposit_next, waiting)):
            for block in blocks:
                try:
                    if step(store, block):
                        finished.append(block)
                except QreconError as error:
                    failures[block.key_id] = str(error)
                except Exception as error:
                    failures[block.key_id] = f"{type(error).__name__}; the node's log has more"
                    if self._failures.get(block.key_id) != failures[block.key_id]:
                        _log.exception("delivery failed", extra={"fields": {"key_id": block.key_id}})
        self._failures = failures
        self._deposited = {block.key_id: self._deposited.get(block.key_id, 0) for block in waiting}
        faults = [
            self._warning(waiting, "cannot go to key delivery", _STUCK_ADVICE),
            self._warning(cancelled, "cannot be withdrawn from key delivery", "The node keeps trying"),
        ]
        self.warnings = [*filter(None, (*faults, *self.expire(), self._split_warning))]
        # These writes come last, since a failed read above may roll back the store's open transaction.
        for block in finished:
            if block in cancelled:
                store.blocks.withdrawn(block.number)
            else:
                party.acknowledge(block)

    def expire(self) -> list[str]:
        """Erase the key that is older than [delivery] expire_seconds, and return any warnings."""
        if not (seconds := self._settings.expire_seconds):
            return []
        try:
            if bits := self._key_store.expire(seconds):
                _log.info("erased %d bits of stored key, older than [delivery] expire_seconds", bits)
            return [_WITHHELD] if self._key_store.withholds() else []
        except QreconError as error:
            return [f"expired keys cannot be erased: {error}"]

    def _deposit_next(self, store: Store, block: StoredBlock) -> bool:
        """Returns whether the whole secret is now in the key store."""
        blocks, master = _agreed(store, block)
        if (done := self._deposited.get(block.key_id, 0)) < len(blocks):
            block_id, start, end = blocks[done]
            self._key_store.deposit(
                block_id, store.pieces.read(block.number, Kind.SECRET, start, end), master
            )
            self._deposited[block.key_id] = done + 1
        self._split_warning = ""
        if master == "both" != self._settings.master:
            self._split_warning = (
                f'[delivery] master is "{self._settings.master}", but the last key was split in halves; '
                "set the same on the other node, which may need an upgrade first"
            )
        return done + 1 >= len(blocks)

    def _withdraw(self, store: Store, block: StoredBlock) -> bool:
        """Erase every block that a secret can have made, going by the length of its sifted key.

        The report has the exact length, but is not read, since damage to it may be why the key was
        withdrawn.
        """
        for part in blocks_of(block.session or b"", block.key_bits // 8):
            self._key_store.withdraw(part.block_id)
        return True

    def _warning(self, blocks: list[StoredBlock], fault: str, advice: str) -> str:
        if not (failed := [block.key_id for block in blocks if block.key_id in self._failures]):
            return ""
        others = f" and {len(failed) - 1:,} more" * (len(failed) > 1)
        return f"key {failed[0]!r}{others} {fault}: {self._failures[failed[0]]}. {advice}"


_STUCK_ADVICE = (
    "The node keeps trying. To give a key up, run `qrecon cancel --withdraw` with its ID on both nodes"
)
_WITHHELD = (
    "some stored key is not being issued: by this machine's date it grew too old while the machine was off, "
    "so the other node may have erased it. If the date is wrong, set it right and the key returns"
)


def _agreed(store: Store, block: StoredBlock) -> tuple[list[Block], str]:
    """A secret's blocks, and the master in its authenticated terms. The setting may have changed since."""
    agreed = Report.FromString(store.blocks.report(block)).amplification
    return blocks_of(block.session or b"", agreed.secret_bits // 8), agreed.master or "both"
