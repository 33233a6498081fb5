"""Bob's side of one block: he asks, and asks again on each new connection until he is answered."""

from functools import partial

from qrecon_bob.stages.block import BobBlock
from qrecon_bob.stages.link import Link
from qrecon_common.engine.session import Session, SessionOwner
from qrecon_common.engine.states import BlockState
from qrecon_common.protocol.peer.messages import parse, require
from qrecon_common.protocol.storage import Place
from qrecon_common.store import StoredBlock
from qrecon_common.v1 import peer_pb2 as wire


class BobSession(Session):
    STAGES = "qrecon_bob.stages"
    block: BobBlock

    def __init__(self, party: SessionOwner, stored: StoredBlock, link: Link) -> None:
        super().__init__(party, stored, partial(BobBlock, link=link))
        self._sent_at: dict[Place, float] = {}

    def send(self, place: Place, body: bytes) -> None:
        super().send(place, body)
        self._sent_at[place] = self.party.host.monotonic()

    def resend(self) -> None:
        for place in sorted(self.protocol.unanswered):
            if recorded := self.store.transcripts.exchange(self.number, place):
                self.send(place, recorded.request)

    def replay(self) -> None:
        super().replay()
        if not self.protocol.negotiated:
            self.state = BlockState.NEGOTIATING

    def receive(self, place: Place, body: bytes) -> None:
        if (asked := self.protocol.unanswered.get(place)) is None:
            recorded = self.store.transcripts.exchange(self.number, place)
            require(recorded and recorded.reply == body, "a reply answers no request")
            return
        reply = parse(wire.Reply, body)
        self.moves.vet(reply)
        self.protocol.reply(place, reply)
        if place in self._sent_at:
            self.block.link.window.observe_latency(self.party.host.monotonic() - self._sent_at.pop(place))
        self.settle(place, asked.frame, reply, body)
