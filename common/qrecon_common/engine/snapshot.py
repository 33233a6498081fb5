"""The node as it stood at a commit. Any thread may read one, and nothing changes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qrecon_common.engine.party import Party
from qrecon_common.engine.states import BlockState
from qrecon_common.store import StoredBlock
from qrecon_common.store.blocks import UNFINISHED
from qrecon_common.v1 import local_pb2 as api

_LATEST_KEYS = 20


@dataclass(frozen=True, kw_only=True)
class Faults:
    """Each is empty when all is well."""

    link: str = "no contact yet"
    #: No block starts or resumes until the kernels have loaded. None while that is being tried.
    kernels: str | None = ""
    #: Why the engine last started afresh, until it has worked for a while.
    engine: str = ""


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    faults: Faults = Faults()
    #: By key ID.
    unfinished: Mapping[str, StoredBlock] = field(default_factory=dict)
    #: Newest first.
    latest: tuple[StoredBlock, ...] = ()
    #: The verified and the discarded bits of the blocks under way, and those that are suspended.
    progress: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    suspended: frozenset[str] = frozenset()
    offered: frozenset[str] = frozenset()
    queued: tuple[int, int] = (0, 0)
    pool_keys: int = 0
    pool_fault: str = ""
    passed_over: bool = False
    free_bytes: float = 0
    clock_warning: str = ""
    #: The IDs of the keys whose secrets are meant for key delivery, and have yet to get there.
    undelivered: frozenset[str] = frozenset()

    def block(self, key_id: str) -> StoredBlock | None:
        return self.unfinished.get(key_id) or next(
            (block for block in self.latest if block.key_id == key_id), None
        )


def take(party: Party[Any], before: Snapshot | None) -> Snapshot:
    """Only the keys that have changed since `before` are read again."""
    store, sessions = party.store, party.sessions.values()
    if before is None:
        unfinished = [block for state in UNFINISHED for block in store.blocks.in_state(state)]
        changed, before = (
            unfinished + store.blocks.undelivered() + store.blocks.latest(_LATEST_KEYS),
            Snapshot(),
        )
    else:
        changed = [block for number in store.blocks.changed if (block := store.blocks.numbered(number))]
    store.blocks.changed.clear()
    fresh = {block.key_id: block for block in changed}
    latest = {block.key_id: block for block in before.latest} | fresh
    held = {**before.unfinished, **fresh}
    for block in changed:
        if block.ended:
            held.pop(block.key_id, None)
    return Snapshot(
        unfinished=held,
        latest=tuple(sorted(latest.values(), key=lambda block: -block.number)[:_LATEST_KEYS]),
        progress={each.block.key_id: each.protocol.stage.progress for each in sessions},
        suspended=frozenset(each.block.key_id for each in sessions if each.state is BlockState.SUSPENDED),
        offered=frozenset(party.offered),
        queued=store.blocks.queued(),
        pool_keys=store.pool.available(),
        pool_fault=party.pool_fault,
        passed_over=store.pool.passed_over,
        free_bytes=store.database.free_bytes(),
        clock_warning=party.clock.warning(),
        undelivered=before.undelivered.difference(fresh).union(
            block.key_id for block in changed if block.deliver and block.state == api.KEY_STATE_DONE
        ),
    )
