"""Bob sends his tag, amplifies while Alice does, and releases the key once her tag is right."""

import hmac

from qrecon_bob.stages.older import abandon_without_close
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import PeerError
from qrecon_common.protocol.effects import Move, Send
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.stages.authenticate import Table
from qrecon_common.protocol.stages.conclusion import (
    corrected_errors,
    release,
    release_nothing,
)
from qrecon_common.v1 import peer_pb2 as wire


class Moves(BaseMoves[Table]):
    _alices_tag = b""
    #: Empty until the key is computed.
    _output: tuple[Key | None, ...] = ()

    def begin(self) -> Move[None]:
        block, given, last = self.block, self.stage.given, self.stage.last
        withheld = given.is_withheld(corrected_errors(block))
        if isinstance(last, wire.Commit):
            # Her tag may come at any moment.
            _, self._alices_tag = yield from self.stage.tags(self.storage, block.session, last, at_once=True)
        elif given.ends_unauthenticated or (withheld and "screening" in self.terms.start.features):
            if last is None:
                yield Send(0, wire.Request(close=wire.Close(corrected_errors=corrected_errors(block))))
            return
        elif given.releases_nothing or withheld:
            yield from abandon_without_close(block)
            return
        else:
            commit = wire.Commit(
                corrected_errors=corrected_errors(block),
                leaked_bits=given.final_leak,
                amplified_bits=given.amplified_bits,
            )
            commit.mac, self._alices_tag = yield from self.stage.tags(self.storage, block.session, commit)
            self.storage.mac_keys.spend(self.terms.start.segment)
            yield Send(0, wire.Request(commit=commit))
        self._output = ((yield from block.protocol.output(self.storage)),)
        yield from self.answered(0, wire.Reply())

    def vet(self, reply: wire.Reply) -> None:
        if self._alices_tag and not hmac.compare_digest(self._alices_tag, reply.mac):
            if self.storage.mac_keys.find(self.terms.start.segment).tries_left == 1:
                raise StopKey(wire.CAUSE_AUTHENTICATION)
            self.storage.mac_keys.count_forgery(self.terms.start.segment)
            raise PeerError("Alice's tag on the transcript is wrong")

    def answered(self, number: int, reply: wire.Reply) -> Move[None]:
        if isinstance(last := self.stage.last, wire.Close):
            yield from release_nothing(self.block, last.corrected_errors)
        elif last and self.stage.complete and self._output:
            yield from release(self.block, last.corrected_errors, *self._output)
