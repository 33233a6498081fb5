"""One block under way on one node: its moves are played here, and their effects carried out."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple, Protocol

from qrecon_common.base.errors import InputError, InternalError, NotFoundError, PeerError, QreconError
from qrecon_common.codes import catalogue
from qrecon_common.codes.library import SetLibrary
from qrecon_common.config.settings import Config
from qrecon_common.crypto.mac_keys import MacKey
from qrecon_common.engine.host import Host
from qrecon_common.engine.states import BlockState
from qrecon_common.protocol import effects
from qrecon_common.protocol.effects import Exchange, Move, Place
from qrecon_common.protocol.moves import BaseMoves, Block
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.store import Store, StoredBlock
from qrecon_common.store import reuse as overlaps
from qrecon_common.v1 import peer_pb2 as wire

_log = logging.getLogger("qrecon")


class Task(NamedTuple):
    """`then` takes the result, on the engine's thread."""

    session: "Session"
    compute: effects.Compute
    then: Callable[[Any], None]


class Surroundings(Protocol):
    """What a session needs of its party."""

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
    try:
        yield
    except PeerError as error:
        raise InternalError(f"this node's own message breaks the rules: {error}") from error


class Session:
    #: The package of this party's moves.
    STAGES: str
    moves: BaseMoves[Any]

    def __init__(self, party: Surroundings, block: StoredBlock, **private: Any) -> None:
        self.party, self.store, self.number, self.name = (
            party,
            party.store,
            block.number,
            block.session or b"",
        )
        self.block = Block(
            session=self.name,
            key_id=block.key_id,
            key_bits=block.key_bits,
            options=block.parsed_options(),
            capabilities=block.capabilities,
            earlier=self.store.blocks.earlier_charges(block.number),
            earlier_epsilon=self.store.blocks.earlier_epsilon(block.number),
            config=party.config,
            extent=wire.Extent.FromString(block.extent),
            **private,
        )
        self.protocol, self._charged = self.block.protocol, block.charged
        self.committed = self.store.pool.has_spent(block.number)
        self.state = BlockState.COMMITTED if self.committed else BlockState.stored_as(block.state)
        self.finish: effects.Finish | None = None
        #: How many of the peer's messages about it have broken the rules.
        self.violations = 0

    def replay(self) -> None:
        with own_message():
            for place, request, reply, notes in self.store.transcripts.read(self.number):
                self.protocol.request(place, wire.Request.FromString(request))
                if notes:
                    self.block.notes[self.protocol.unanswered[place].frame] = notes
                if reply is not None:
                    self.protocol.reply(place, wire.Reply.FromString(reply))

    def resume(self) -> None:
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

    def record(self, exchange: Exchange) -> None:
        """After the table has taken its request."""
        self._charge()
        self.store.transcripts.record(self.number, exchange)

    def settle(self, place: Place, number: int, reply: wire.Reply, body: bytes) -> None:
        """After the table has taken a reply."""
        self._charge()
        self.store.transcripts.record_reply(self.number, place, body)
        self.play(self.moves.answered(number, reply))
        if self.moves.stage is not self.protocol.stage:
            self.resume()

    def _charge(self) -> None:
        self.store.blocks.charge(self.number, self._charged, self.protocol.stage.charged)
        self._charged = self.protocol.stage.charged

    def _carry_out(self, effect: object) -> Any:
        store = self.store
        match effect:
            case effects.Send(frame, request):
                place, body = self.protocol.stage.place(frame), request.SerializeToString()
                with own_message():
                    self.protocol.request(place, request)
                self.record(Exchange(place, body, None, self.block.notes.get(frame)))
                self.send(place, body)
            case effects.Compute(work):
                return work()
            case effects.Random(size):
                return self.party.host.random(size)
            case effects.ReadKey(kind, offset, bits):
                return store.pieces.read_key(self.number, kind, offset, bits)
            case effects.WriteKey(kind, offset, key, whole_bits):
                store.pieces.write_key(self.number, kind, offset, key, whole_bits)
            case effects.ReadPage(kind, page, size):
                return store.pieces.read_page(self.number, kind, page, size)
            case effects.WritePage(kind, page, data):
                store.pieces.write_page(self.number, kind, page, data)
            case effects.KeepSifted():
                self._keep_sifted(effect)
            case effects.NoteAnnounced(bits):
                store.blocks.update(self.number, announced_bits=bits)
            case effects.Warn(sentences):
                before = store.blocks.require(self.block.key_id).warnings.splitlines()
                store.blocks.update(self.number, warnings="\n".join(dict.fromkeys([*before, *sentences])))
            case effects.Assume(names):
                store.blocks.update(self.number, assumptions=" ".join(sorted(set(names))))
            case effects.ReadVerified(stretches):
                bits = self.protocol.stage.given.key_bits
                return store.pieces.verified_key(self.number, store.reconciled, bits, stretches)
            case effects.ReadTranscript(start, most, most_bytes):
                return store.transcripts.read_some(self.number, start, most, most_bytes)
            case effects.LoadMatrices(options):
                try:
                    return catalogue.fixed_set(options, self.party.library)
                except (NotFoundError, InputError):
                    raise StopKey(wire.CAUSE_UNKNOWN_SET) from None
            case effects.FindMacKey(name):
                return self._mac_key(name)
            case effects.SpendMacKey(name):
                self._mac_key(name)
                store.pool.spend(name, self.number)
                self.committed = True
            case effects.CountForgery(name):
                store.pool.count_failure(name)
            case effects.NoteMacKey(name):
                store.pool.note_named(name)
            case effects.Finish():
                self._charge()
                self.finish = effect
            case _:
                raise InternalError(f"{type(effect).__name__} is no effect")
        return None

    def _keep_sifted(self, kept: effects.KeepSifted) -> None:
        pieces = self.store.pieces
        try:
            overlaps.admit_sifted(self.store, self.number, kept.strings)
        except QreconError as error:
            raise StopKey(wire.CAUSE_RECORDS, reason=str(error)) from None
        pieces.erase_records(self.number)
        for kind, key in ((effects.Kind.SIFTED, kept.key), (effects.Kind.ANNOUNCED, kept.announced)):
            pieces.put_whole(self.number, kind, key.packed.tobytes())
        self.store.blocks.update(self.number, key_bits=kept.key.length)

    def _mac_key(self, name: bytes) -> MacKey:
        if (found := self.store.pool.find(name, self.number)) is None or not found.tries_left:
            raise StopKey(wire.CAUSE_POOL_SPENT if self.store.pool.knows(name) else wire.CAUSE_POOL_UNKNOWN)
        return found
