"""Alice's blocks: she offers each one to Bob, and waits to be asked."""

from qrecon_alice.node.session import AliceSession
from qrecon_common.engine.party import MOST_BATCH_COMMITS, Party
from qrecon_common.engine.session import place_of
from qrecon_common.engine.states import BlockState
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.peer.versions import CAPABILITIES, SESSION_BYTES, session_name
from qrecon_common.store import StoredBlock
from qrecon_common.store.tables.blocks import UNFINISHED
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1 import peer_pb2 as wire

#: More idle blocks than this are left in the store until Bob speaks of them.
_SESSIONS_IN_MEMORY = 64


class AliceParty(Party[AliceSession]):
    def restore(self) -> None:
        super().restore()
        for block in self.store.blocks.in_state(api.KEY_STATE_RUNNING)[:_SESSIONS_IN_MEMORY]:
            self._load(block)

    def link_up(self) -> None:
        super().link_up()
        for state in reversed(UNFINISHED):
            for block in self.store.blocks.in_state(state):
                self._offer(block)

    def batch_seconds(self, busy_tasks: int) -> float:
        """Replies wait while workers compute more of them. Offers alone wait as short blocks' messages do."""
        if busy_tasks:
            return MOST_BATCH_COMMITS * self.commit_seconds
        return self._short_blocks_seconds() if all(each.HasField("offer") for each in self.outbox) else 0.0

    def submitted(self, block: StoredBlock) -> StoredBlock:
        name = session_name(self.host.random(SESSION_BYTES))
        self._offer(block := self.enter(block, BlockState.WAITING, session=name, capabilities=CAPABILITIES))
        return block

    def _offer(self, block: StoredBlock) -> None:
        offer = wire.Envelope(session=block.session, offer=block.key_id, capabilities=block.capabilities)
        offer.accepted = block.state == api.KEY_STATE_RUNNING
        self.outbox.append(offer)

    def receive_for_block(self, envelope: wire.Envelope) -> None:
        kind, name = envelope.WhichOneof("content"), envelope.session
        require(
            kind in ("body", "stop") and len(name) == SESSION_BYTES, "an envelope holds no request or stop"
        )
        if name not in self.sessions and (block := self.store.blocks.of_session(name)) and not block.ended:
            self._load(block)
        if kind == "stop":
            self.stop(name, envelope.stop, told=None)
        elif session := self.sessions.get(name):
            self.run(session, lambda: session.receive(place_of(envelope), envelope.body))
        else:
            self._answer_late(envelope)

    def _load(self, block: StoredBlock) -> None:
        if len(self.sessions) >= _SESSIONS_IN_MEMORY:
            idle = (
                each for each in self.sessions.values() if not (each.protocol.unanswered or each.committed)
            )
            if oldest := next(idle, None):
                del self.sessions[oldest.name]
        self.take_up(AliceSession(self, block))

    def _answer_late(self, envelope: wire.Envelope) -> None:
        """Repeat how a block ended, for Bob may not have heard."""
        block = self.store.blocks.of_session(envelope.session)
        last = self.store.transcripts.exchange(block.number, place_of(envelope)) if block else None
        if last and last.reply and last.request == envelope.body:
            self.send(envelope.session, last.place, last.reply)
        else:
            self.repeat_stop(envelope.session, block)
