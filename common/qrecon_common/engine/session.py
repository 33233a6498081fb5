"""One block under way on one node. A Session plays the block's moves, and carries out their effects.

Its `name` is 16 bytes that Alice chose, by which every envelope says which block it is about.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple, Protocol

from qrecon_common.base.errors import InternalError, PeerError
from qrecon_common.codes.library import SetLibrary
from qrecon_common.config.settings import Config
from qrecon_common.engine.block_storage import BlockStorage
from qrecon_common.engine.host import Host
from qrecon_common.engine.states import BlockState
from qrecon_common.protocol import effects
from qrecon_common.protocol.effects import Move
from qrecon_common.protocol.moves import BaseMoves, Block
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.storage import Exchange, Place
from qrecon_common.store import Store, StoredBlock
from qrecon_common.v1 import peer_pb2 as wire

_log = logging.getLogger("qrecon")


class Task(NamedTuple):
    """Work for a worker thread. `then` takes its result, back on the engine's thread."""

    session: "Session"
    compute: effects.Compute
    then: Callable[[Any], None]


class SessionOwner(Protocol):
    """What a session needs of its Party, whose module imports this one."""

    config: Config
    store: Store
    host: Host
    library: SetLibrary
    tasks: list[Task]

    def send(self, name: bytes, place: Place, body: bytes) -> None: ...


def place_of(envelope: wire.Envelope) -> Place:
    return Place(envelope.stage, envelope.frame, envelope.step)


@contextmanager
def own_message() -> Iterator[None]:
    """Wrap the rule table's check of a message of this node's: a refusal is then our bug, not the peer's."""
    try:
        yield
    except PeerError as error:
        raise InternalError(f"this node's own message breaks the rules: {error}") from error


class Session:
    """What Alice's and Bob's sessions share. Each subclass adds `receive`, for the peer's messages."""

    #: The package of this party's moves.
    STAGES: str
    moves: BaseMoves[Any]

    def __init__(
        self, party: SessionOwner, stored: StoredBlock, make_block: Callable[..., Block] = Block
    ) -> None:
        self.party, self.store = party, party.store
        self.number, self.name = stored.number, stored.session or b""
        self._storage = BlockStorage(party.store, party.library, stored)
        self.block = make_block(
            session=self.name,
            key_id=stored.key_id,
            key_bits=stored.key_bits,
            options=stored.parsed_options(),
            capabilities=stored.capabilities,
            earlier=self.store.blocks.earlier_charges(stored.number),
            earlier_epsilon=self.store.blocks.earlier_epsilon(stored.number),
            alignment=stored.charged,
            config=party.config,
            extent=wire.Extent.FromString(stored.extent),
            storage=self._storage,
        )
        self.protocol, self._charged = self.block.protocol, stored.charged
        self.state = BlockState.COMMITTED if self.committed else BlockState.stored_as(stored.state)
        #: Set by the block's last move. The party then ends the block.
        self.finish: effects.Finish | None = None
        #: How many of the peer's messages about it have broken the rules.
        self.violations = 0

    @property
    def committed(self) -> bool:
        """Whether this party has sent its authentication tag, after which the peer may release the key.

        This is the protocol's point of no return, and has nothing to do with a commit of the store.
        """
        return self._storage.mac_keys.spent

    def replay(self) -> None:
        """Bring the protocol's state up to the stored transcript.

        It is stored frame by frame. A batch's hash travels in its last frame, so the later steps of the other
        frames wait for it.
        """
        waiting: list[Exchange] = []
        with own_message():
            for exchange in self.store.transcripts.read(self.number):
                if self._replayed(exchange):
                    waiting = [each for each in waiting if not self._replayed(each)]
                else:
                    waiting.append(exchange)
            require(not waiting, "a request is out of order")
        self.block.notes.update(self.store.transcripts.notes(self.number))

    def _replayed(self, exchange: Exchange) -> bool:
        """Feed in a stored exchange, if it is next in its frame."""
        if due := self.protocol.expects(exchange.place):
            self.protocol.request(exchange.place, wire.Request.FromString(exchange.request))
            if exchange.reply is not None:
                self.protocol.reply(exchange.place, wire.Reply.FromString(exchange.reply))
        return due

    def resume(self) -> None:
        """Begin this party's moves in the current stage, wherever that stands."""
        stage = self.protocol.stage
        _log.debug("stage begun", extra={"fields": {"key_id": self.block.key_id, "stage": stage.name}})
        self.moves = import_module(f"{self.STAGES}.{stage.name}").Moves(self.block, stage)
        self.play(self.moves.begin())

    def advance(self) -> None:
        self.play(self.moves.advance())

    def play(self, move: Move[Any], result: Any = None) -> None:
        """Run a move to its end, or until it waits for a worker."""
        while True:
            try:
                effect = move.send(result)
            except StopIteration:
                return
            if isinstance(effect, effects.Compute) and not effect.quick:
                self.party.tasks.append(Task(self, effect, partial(self.play, move)))
                return
            result = self._carry_out(effect)

    def send(self, place: Place, body: bytes) -> None:
        self.party.send(self.name, place, body)

    def record(self, *exchanges: Exchange) -> None:
        """Store a request that the rule table has just taken, and its charge."""
        self._charge()
        self.store.transcripts.record(self.number, *exchanges)

    def settle(self, place: Place, number: int, reply: wire.Reply, body: bytes) -> None:
        """Store a reply that the rule table has just taken, and let the moves act on it."""
        self._charge()
        self.store.transcripts.record_reply(self.number, place, body)
        self.play(self.moves.answered(number, reply))
        if self.moves.stage is not self.protocol.stage:
            self.resume()

    def _charge(self) -> None:
        """Write to the ledger whatever the rule table has charged since the last call."""
        self.store.blocks.charge(self.number, self._charged, self.protocol.stage.charged)
        self._charged = self.protocol.stage.charged

    def _carry_out(self, effect: object) -> Any:
        match effect:
            case effects.Send(frame, request, others):
                stage, notes = self.protocol.stage, self.block.notes
                place, body = stage.place(frame), request.SerializeToString()
                shared = [Exchange(stage.place(at), b"", None, notes.get(at)) for at in others]
                with own_message():
                    self.protocol.request(place, request)
                self.record(*shared, Exchange(place, body, None, notes.get(frame)))
                self.send(place, body)
            case effects.Compute(work):
                return work()
            case effects.Random(size):
                return self.party.host.random(size)
            case effects.Finish():
                self._charge()
                self.finish = effect
            case _:
                raise InternalError(f"{type(effect).__name__} is no effect")
        return None
