"""Alice's side of one block: she answers Bob's requests, and never the same one twice differently."""

from qrecon_common.engine.session import Session, own_message
from qrecon_common.protocol.effects import Move
from qrecon_common.protocol.peer.messages import parse, require
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.peer.versions import in_common
from qrecon_common.protocol.storage import Exchange, Place
from qrecon_common.v1 import peer_pb2 as wire


class AliceSession(Session):
    STAGES = "qrecon_alice.stages"

    def resume(self) -> None:
        super().resume()
        for place in list(self.protocol.unanswered):
            self.play(self._answer(place))

    def receive(self, place: Place, body: bytes) -> None:
        if not self.protocol.negotiated:
            self._check_version(parse(wire.Request, body, strict=False).start)
        request = parse(wire.Request, body)
        if self.protocol.expects(place):
            self.moves.vet(request)
            self.protocol.request(place, request)
            self.record(Exchange(place, body))
            self.play(self._answer(place))
            return
        recorded = self.store.transcripts.exchange(self.number, place)
        require(recorded, "a request is out of order")
        if recorded and recorded.request != body:
            raise StopKey(wire.CAUSE_PROTOCOL)
        if recorded and recorded.reply is not None:
            self.send(place, recorded.reply)

    def _check_version(self, start: wire.Start) -> None:
        offered = in_common(self.name, self.block.capabilities)
        if start.version > offered.version or not set(start.features) <= set(offered.features):
            raise StopKey(wire.CAUSE_VERSION, outdated=wire.ROLE_ALICE)

    def _answer(self, place: Place) -> Move[None]:
        _, number, request = self.protocol.unanswered[place]
        reply = yield from self.moves.answer(number, request)
        with own_message():
            self.protocol.reply(place, reply)
        self.send(place, body := reply.SerializeToString())
        self.settle(place, number, reply, body)
