"""Bob's requests about one key: each is charged and recorded before it leaves, and resent until answered."""

import time
from typing import NamedTuple

from qrecon_common.protocol.conversation import Conversation
from qrecon_common.protocol.frame import require
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.ports import Exchange, Notes
from qrecon_common.protocol.session import Session
from qrecon_common.v1 import peer_pb2 as wire


class Asked(NamedTuple):
    request: wire.Request
    body: bytes
    at: float


class Requests:
    def __init__(self, session: Session) -> None:
        self._session = session
        self.unanswered: dict[tuple[int, int], Asked] = {}

    def ask(
        self, talk: Conversation | None, frame: int, request: wire.Request, notes: Notes | None = None
    ) -> None:
        step = talk.next_step(frame) if talk else 0
        charge = talk.request(frame, step, request) if talk else Charge()
        body = request.SerializeToString()
        self._session.journal.record(Exchange(frame, step, body, None, notes), charge)
        self.expect(frame, step, request, body)
        self._session.send(frame, step, body)

    def expect(self, frame: int, step: int, request: wire.Request, body: bytes) -> None:
        self.unanswered[frame, step] = Asked(request, body, time.monotonic())

    def resend(self) -> None:
        for (frame, step), asked in sorted(self.unanswered.items()):
            self.expect(frame, step, asked.request, asked.body)
            self._session.send(frame, step, asked.body)

    def answered_by(self, frame: int, step: int, body: bytes) -> Asked | None:
        """The request that a reply answers, or None if the reply only repeats one on record."""
        if asked := self.unanswered.get((frame, step)):
            return asked
        recorded = self._session.journal.exchange(frame, step)
        require(recorded and recorded.reply == body, "a reply answers no request")
        return None

    def settle(self, frame: int, step: int, body: bytes) -> None:
        self._session.journal.record_reply(frame, step, body)
        del self.unanswered[frame, step]
