"""The node as it stood at a commit. Any thread may read one, and nothing changes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qrecon_common.engine.party import Party
from qrecon_common.engine.states import BlockState
from qrecon_common.engine.stream_view import StreamView
from qrecon_common.store import StoredBlock
from qrecon_common.store.tables.blocks import UNFINISHED
from qrecon_common.v1 import local_pb2 as api

_LATEST_KEYS = 20


@dataclass(frozen=True, kw_only=True)
class Faults:
    """What keeps the node from working, in words for its status. Each is empty when all is well."""

    #: Why the peer is not connected.
    link: str = "no contact yet"
    #: Why the Numba kernels failed to load, or None while they load. No block runs until this is empty.
    kernels: str | None = ""
    #: The error after which the engine last rebuilt its party. It clears after ten seconds without another.
    engine: str = ""


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    faults: Faults = Faults()
    #: The blocks that are waiting or running, by key ID.
    unfinished: Mapping[str, StoredBlock] = field(default_factory=dict)
    #: The blocks that were submitted last, in any state, newest first.
    latest: tuple[StoredBlock, ...] = ()
    #: The verified and the discarded bits of each block under way, by key ID.
    progress: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    #: The key IDs of the blocks in BlockState.SUSPENDED.
    suspended: frozenset[str] = frozenset()
    #: The key IDs that the peer is known to hold, and that have not started.
    offered: frozenset[str] = frozenset()
    #: The number of blocks that the store holds bits of, and their bits in all.
    queued: tuple[int, int] = (0, 0)
    pool_keys: int = 0
    pool_fault: str = ""
    #: Bob has skipped many MAC keys that this node holds unspent, which suggests a restore from a backup.
    passed_over: bool = False
    free_bytes: float = 0
    clock_warning: str = ""
    #: The IDs of the keys whose secrets are meant for key delivery, and have yet to get there.
    undelivered: frozenset[str] = frozenset()
    streams: Mapping[str, StreamView] = field(default_factory=dict)

    def block(self, key_id: str) -> StoredBlock | None:
        return self.unfinished.get(key_id) or next(
            (block for block in self.latest if block.key_id == key_id), None
        )


def take(party: Party[Any], before: Snapshot | None, faults: Faults = Snapshot.faults) -> Snapshot:
    """A snapshot of the party. Only the blocks that have changed since `before` are read again."""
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
        faults=faults,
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
        streams=party.streams.views,
        clock_warning=party.clock.warning(),
        undelivered=before.undelivered.difference(fresh).union(
            block.key_id for block in changed if block.deliver and block.state == api.KEY_STATE_DONE
        ),
    )
