"""Bob's blocks: he pairs them with Alice's offers, and shares the link among those that run."""

import json
from collections import deque
from collections.abc import Collection
from typing import Any

from qrecon_bob.node import auto_profile
from qrecon_bob.node.session import BobSession
from qrecon_bob.qber.memory import REMEMBERED_KEYS
from qrecon_bob.stages.link import Link
from qrecon_common.config.options import MAX_KEY_ID
from qrecon_common.config.settings import MAX_QUEUED_KEYS
from qrecon_common.engine.length_classes import CLASSES, length_class
from qrecon_common.engine.party import Party
from qrecon_common.engine.session import place_of
from qrecon_common.engine.states import BlockState
from qrecon_common.protocol.effects import Finish
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.peer.versions import SESSION_BYTES, in_common
from qrecon_common.protocol.stages import reconcile
from qrecon_common.store import StoredBlock
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1 import peer_pb2 as wire

#: Blocks run side by side to hide the link's delay. Two of each length class always may. More start only
#: while the node runs fewer than _MOST_RUNNING_KEYS, and their class has fewer than _MOST_RUNNING_BITS.
_MOST_RUNNING_KEYS, _MOST_RUNNING_BITS = 32, 1 << 26
#: How long Bob starts no block after Alice has refused his MAC key.
_POOL_RETRY_SECONDS = 2.0


class BobParty(Party[BobSession]):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._link = Link(self.config, json.loads(self.store.database.recall("link") or "[]"))
        #: Alice's offers on this connection that have not been started, by key ID; and their IDs, by session.
        self._offers: dict[str, wire.Envelope] = {}
        self._offered_ids: dict[bytes, str] = {}
        #: For each length class: the keys that both nodes hold, and since when.
        self._paired: list[deque[tuple[str, float]]] = [deque() for _ in CLASSES]
        #: The length classes, with the one that last opened a frame at the end.
        self._turns = list(reversed(CLASSES))
        self._paused_until = 0.0

    def restore(self) -> None:
        super().restore()
        for block in self.store.blocks.in_state(api.KEY_STATE_RUNNING):
            self.take_up(BobSession(self, block, self._link))

    def link_up(self) -> None:
        super().link_up()
        for session in self.active():
            session.resend()

    def link_down(self) -> None:
        super().link_down()
        self._offers.clear()
        self._offered_ids.clear()
        for queue in self._paired:
            queue.clear()

    @property
    def awaits_peer(self) -> bool:
        return any(session.protocol.unanswered for session in self.active())

    @property
    def offered(self) -> Collection[str]:
        return self._offers

    @property
    def _paired_keys(self) -> int:
        return sum(map(len, self._paired))

    def batch_seconds(self, busy_tasks: int) -> float:
        """Requests wait only while the workers have frames to go on with."""
        supplied = busy_tasks > self.config.reconcile.workers
        return max(self._link.batch_seconds * supplied, self._short_blocks_seconds())

    def submitted(self, block: StoredBlock) -> StoredBlock:
        if block.key_id in self._offers:
            self._paired[length_class(block.key_bits)].append((block.key_id, self.host.time()))
        return self.enter(block, BlockState.WAITING)

    def receive_for_block(self, envelope: wire.Envelope) -> None:
        kind, name = envelope.WhichOneof("content"), envelope.session
        require(kind and len(name) == SESSION_BYTES, "an envelope from Alice is empty or names no session")
        session = self.sessions.get(name)
        if kind == "offer":
            self._on_offer(envelope)
        elif kind == "stop":
            self._withdraw(name)
            if session and session.state is BlockState.NEGOTIATING and envelope.stop.cause == wire.CAUSE_GONE:
                # Alice's key went just as this one started. Nothing is disclosed, so it can wait for another.
                self._rewind(self.stored(session))
            else:
                self.stop(name, envelope.stop, told=None)
        elif session:
            self.run(session, lambda: session.receive(place_of(envelope), envelope.body))

    def _on_offer(self, offer: wire.Envelope) -> None:
        name, key_id = offer.session, offer.offer
        in_common(name, offer.capabilities)
        room = len(self._offers) < MAX_QUEUED_KEYS and self._paired_keys < 2 * MAX_QUEUED_KEYS
        require(room and len(key_id) <= MAX_KEY_ID, "an offer passes the limits")
        if name in self.sessions or name in self._offered_ids:
            return
        known, block = self.store.blocks.of_session(name), self.store.blocks.named(key_id)
        if known or offer.accepted or (block and block.disclosed and block.state != api.KEY_STATE_WAITING):
            self.repeat_stop(name, known)
            return
        if older := self._offers.get(key_id):
            self._withdraw(older.session)
        elif block and not block.ended:
            self._paired[length_class(block.key_bits)].append((key_id, self.host.time()))
        self._hold(name, key_id, offer.capabilities)

    def _hold(self, name: bytes, key_id: str, capabilities: bytes) -> None:
        """Keep an offer of Alice's until its block starts, or she withdraws it."""
        self._offers[key_id] = wire.Envelope(session=name, capabilities=capabilities)
        self._offered_ids[name] = key_id

    def _withdraw(self, name: bytes) -> None:
        if name in self._offered_ids:
            del self._offers[self._offered_ids.pop(name)]

    def _rewind(self, block: StoredBlock) -> None:
        """Return a block from negotiating to waiting. It has disclosed nothing yet."""
        self.store.transcripts.forget(block.number)
        self.store.pool.release(block.number)
        self.enter(block, BlockState.WAITING, session=None, paired_at=None)
        super().put_back(block)
        if block.key_id in self._offers:
            self._paired[length_class(block.key_bits)].appendleft((block.key_id, self.host.time()))

    def put_back(self, block: StoredBlock) -> None:
        if block.key_id not in self._offers:
            self._hold(block.session or b"", block.key_id, block.capabilities)
        self._rewind(block)
        self._paused_until = self.host.monotonic() + _POOL_RETRY_SECONDS

    def advance(self) -> None:
        super().advance()
        if not self.connected:
            return
        for number, queue in enumerate(self._paired):
            while queue and self._has_room(number) and self.store.pool.available():
                key_id, since = queue.popleft()
                block = self.store.blocks.named(key_id)
                if block and block.state == api.KEY_STATE_WAITING and key_id in self._offers:
                    self._start(block, since)
        running = [each for each in self.sessions.values() if each.state is BlockState.RUNNING]
        stages = [each.protocol.stage for each in running]
        self._link.open_frames = sum(
            len(stage.open) for stage in stages if isinstance(stage, reconcile.Table)
        )
        # The classes share the limit on open frames, so they take turns to be first.
        in_use = {length_class(each.block.key_bits) for each in running}
        for number in [each for each in self._turns if each in in_use]:
            open_before = self._link.open_frames
            self._fill_window(_of_class(number, running))
            if self._link.open_frames > open_before:
                self._turns.remove(number)
                self._turns.append(number)

    def _fill_window(self, sessions: list[BobSession]) -> None:
        """Within a length class, the oldest block comes first, and later ones take up what room it leaves."""
        self._link.bits_ahead = sum(each.moves.bits_ahead for each in sessions)
        for session in sessions:
            while session.state is BlockState.RUNNING and session.moves.eager:
                self.run(session, session.advance)

    def _has_room(self, number: int) -> bool:
        """Whether one more block of this length class may start."""
        active = self.active()
        alike = [each.block.key_bits for each in _of_class(number, active)]
        room = len(alike) < 2 or (len(active) < _MOST_RUNNING_KEYS and sum(alike) < _MOST_RUNNING_BITS)
        return room and self.host.monotonic() >= self._paused_until

    def _start(self, block: StoredBlock, since: float) -> None:
        offer, mac_key = self._offers[block.key_id], self.store.pool.reserve(block.number)
        self._withdraw(offer.session)
        block = self.enter(
            block,
            BlockState.NEGOTIATING,
            session=offer.session,
            paired_at=since,
            capabilities=offer.capabilities,
        )
        session = BobSession(self, block, self._link)
        session.block.mac_key, session.block.auto_profile = mac_key, self._auto_profile(block)
        if session.block.options.amplifies and not session.block.options.test_key:
            blocks = [other.block for other in self.sessions.values()]
            promised = sum(max(each.refill_keys, each.protocol.stage.terms.refill_keys) for each in blocks)
            lacking = self.config.auth.refill_keys - self.store.pool.available() - promised
            session.block.refill_keys = min(max(lacking, 0), 2**31)
        self.take_up(session)

    def _auto_profile(self, block: StoredBlock) -> str:
        """The profile that suits the backlog, which leaves out the keys that Alice has not offered."""
        waiting, waiting_bits = self.store.blocks.waiting() if self._paired_keys else (0, 0)
        paired, running = min(self._paired_keys, waiting), [each.block.key_bits for each in self.active()]
        bits = block.key_bits + sum(running) + waiting_bits * paired // max(waiting, 1)
        return auto_profile.choose(
            1 + len(running) + paired,
            bits,
            delay=self._link.window.least_latency or self.greeting_seconds,
            workers=self.config.reconcile.workers,
            speed=auto_profile.messages_per_second(),
        )

    def finish(self, session: BobSession, finish: Finish) -> None:
        """Also remember the block's error rate, from which the next blocks' first frames are planned."""
        super().finish(session, finish)
        if finish.report.verified_bits and finish.report.leakage.error_count:
            totals = [finish.report.corrected_errors, finish.report.verified_bits]
            self._link.history = [totals, *self._link.history][:REMEMBERED_KEYS]
            self.store.database.remember("link", json.dumps(self._link.history))


def _of_class(number: int, sessions: list[BobSession]) -> list[BobSession]:
    return [each for each in sessions if length_class(each.block.key_bits) == number]
