"""A party's streams: their state in the store, and what the two nodes tell each other of them.

Each node says all that it has to say of a stream in one message, whenever that changes. So a message that is
lost or repeated does no harm. Cutting a stream into blocks takes too long for the engine's thread, and is
done beside it, by intake/cutter.py.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qrecon_common.base.errors import NotFoundError
from qrecon_common.config.settings import Config
from qrecon_common.config.streams import block_id, stream_of
from qrecon_common.engine.stream_failures import after_failure
from qrecon_common.engine.stream_view import StreamView
from qrecon_common.protocol.peer import streams as messages
from qrecon_common.store import Store, StoredBlock
from qrecon_common.store.tables.streams import StoredStream
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

#: The most streams that a node keeps. The oldest finished one makes way for a new one.
MOST_STREAMS = 64


class Streams:
    def __init__(self, config: Config, store: Store) -> None:
        self.config, self._store = config, store
        self.stored = store.streams.all()
        self._peers: dict[str, wire.StreamState] = {}
        self._obstacles: dict[str, str] = {}
        #: The latest views, and the streams whose views are out of date.
        self._views: dict[str, StreamView] = {}
        self._stale = set(self.stored)
        #: The views of which the peer has been told, on the present connection.
        self._told: dict[str, StreamView] = {}

    @property
    def views(self) -> Mapping[str, StreamView]:
        """By name. It is the same object for as long as nothing changes."""
        if self._stale:
            fresh = {name: self._view(self.stored[name]) for name in self._stale & self.stored.keys()}
            self._views, self._stale = (
                {name: fresh.get(name) or self._views[name] for name in self.stored},
                set(),
            )
        return self._views

    def require(self, name: str) -> StoredStream:
        if name not in self.stored:
            raise NotFoundError(f"this node has no stream {name!r:.150}; `qrecon status` lists those it has")
        return self.stored[name]

    def owner(self, key_id: str) -> str | None:
        """The stream of which this is the ID of a block, if any."""
        found = stream_of(key_id) if self.stored else None
        return found[0] if found and found[0] in self.stored else None

    def save(self, stream: StoredStream, **changes: Any) -> None:
        self._store.streams.save(stream := replace(stream, **changes))
        self.stored[stream.name] = stream
        self._stale.add(stream.name)

    def forget(self, name: str) -> None:
        self._store.streams.forget(name)
        del self.stored[name]
        self._obstacles.pop(name, None)
        self._stale.add(name)

    def note_block(self, block: StoredBlock) -> None:
        """The block, whose row is given as it was before, has changed its state."""
        if not (self.stored and (found := stream_of(block.key_id)) and found[0] in self.stored):
            return
        (name, number), state = found, self._store.blocks.require(block.key_id).state
        self._stale.add(name)
        stream, peer = self.stored[name], self._peers.get(name)
        if state == api.KEY_STATE_DONE and stream.failures:
            self.save(stream, failures=0, faulty_blocks=0, faulty_bits=0)
        elif state == api.KEY_STATE_FAILED and peer and number in (each.number for each in peer.losses):
            # Bob's cutter decides when blocks that are lost to a slip should pause the stream.
            self.save(stream, dropped=stream.dropped + block.key_bits)
        elif state == api.KEY_STATE_FAILED:
            report = Report.FromString(self._store.blocks.report(block))
            self.save(stream, **after_failure(stream, number, report))

    def note_obstacle(self, name: str, obstacle: str) -> None:
        self._obstacles[name] = obstacle
        self._stale.add(name)

    def connection_changed(self) -> None:
        self._peers.clear()
        self._told.clear()
        self._stale.update(self.stored)

    def receive(self, state: wire.StreamState) -> None:
        messages.check(state)
        known = self._peers.pop(state.name, None)
        self._peers[state.name] = state
        if len(self._peers) > 2 * MOST_STREAMS:
            del self._peers[next(name for name in self._peers if name not in self.stored)]
        self._stale.update({state.name} & self.stored.keys() if known else self.stored)

    def orphans(self) -> list[tuple[StoredBlock, str]]:
        """The blocks that wait in vain, since the peer's has ended without starting. Each comes with the
        reason."""
        return [
            (block, lost_at_peer(view.peer, number))
            for name, view in self.views.items()
            if view.peer and view is not self._told.get(name)
            for number, block in view.blocks.items()
            if block.state == api.KEY_STATE_WAITING
            and (view.peer.cancelled or (number < view.peer.blocks and number not in view.peer.unfinished))
        ]

    def news(self) -> list[wire.Envelope]:
        """What the peer has not been told yet."""
        told, self._told = self._told, dict(self.views)
        changed = (view for name, view in self._told.items() if view is not told.get(name))
        return [
            messages.envelope_of(view.state)
            for view in changed
            if view.stream.name not in told or view.state != told[view.stream.name].state
        ]

    def _view(self, stream: StoredStream) -> StreamView:
        blocks = self._store.blocks.holding_bits(block_id(stream.name, ""))
        numbered = ((stream_of(block.key_id), block) for block in blocks)
        return StreamView(
            role=self.config.role,
            stream=stream,
            buffer=self._store.streams.buffer(stream.name),
            delivers=self.config.delivery.enabled,
            blocks={found[1]: block for found, block in numbered if found and found[0] == stream.name},
            peer=self._peers.get(stream.name),
            others=[
                name for name, peer in self._peers.items() if name not in self.stored and not peer.cancelled
            ],
            obstacle=self._obstacles.get(stream.name, ""),
        )


def loss_reason(slip: int | None) -> str:
    if slip is None:
        return "this block's last bits match none of the other side's, so it was dropped on both"
    if not slip:
        return "after a slip, Bob's side lacks some of this block's input, so it was dropped on both"
    behind = "Alice's" if slip > 0 else "Bob's"
    return (
        f"the stream slipped: {behind} side has {abs(slip):,} bits fewer than the other, unannounced. "
        "This block was dropped, and the next one is aligned again"
    )


def lost_at_peer(peer: wire.StreamState, number: int) -> str:
    for loss in peer.losses:
        if loss.number == number:
            return loss_reason(loss.slip if loss.HasField("slip") else None)
    return "the other node refused or cancelled this block of the stream; its report says why"
