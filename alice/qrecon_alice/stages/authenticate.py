"""Alice checks Bob's tag. She then spends the MAC key, records her own tag and releases the key, at once."""

import hmac

from qrecon_common.base.bits import Key
from qrecon_common.protocol.effects import Move
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.stages.authenticate import Table
from qrecon_common.protocol.stages.conclusion import release, release_nothing, sample_doubt
from qrecon_common.v1 import peer_pb2 as wire


class Moves(BaseMoves[Table]):
    _output: Key | None = None

    def begin(self) -> Move[None]:
        if self.stage.complete:
            self._output = yield from self.block.protocol.output(self.storage)
            yield from self.answered(0, wire.Reply())

    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        if request.HasField("close"):
            return wire.Reply(noted=True)
        name = self.terms.start.segment
        bobs, alices = yield from self.stage.tags(self.storage, self.block.session, request.commit)
        # Other blocks may have used up its tries while the tags were computed.
        self.storage.mac_keys.find(name)
        if not hmac.compare_digest(bobs, request.commit.mac):
            self.storage.mac_keys.count_forgery(name)
            raise StopKey(wire.CAUSE_AUTHENTICATION)
        if self.stage.given.is_withheld(errors := request.commit.corrected_errors):
            # Only a Bob without the feature "screening" commits such a key.
            raise StopKey(wire.CAUSE_RECORDS, reason=sample_doubt(self.stage.given, errors))
        self._output = yield from self.block.protocol.output(self.storage)
        self.storage.mac_keys.spend(name)
        return wire.Reply(mac=alices)

    def answered(self, number: int, reply: wire.Reply) -> Move[None]:
        if isinstance(last := self.stage.last, wire.Commit):
            yield from release(self.block, last.corrected_errors, self._output)
        elif last:
            yield from release_nothing(self.block, last.corrected_errors)
