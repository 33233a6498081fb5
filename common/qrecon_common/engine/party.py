"""All the blocks of one node: how they run, wait and end. Alice's and Bob's parties add how they start."""

import logging
from collections.abc import Callable, Collection
from typing import Any, Generic, TypeVar

from qrecon_common.base.errors import InputError, InternalError, PeerError, StateError
from qrecon_common.codes.library import SetLibrary
from qrecon_common.config.options import Options
from qrecon_common.config.settings import Config
from qrecon_common.engine import endings
from qrecon_common.engine.clock import Clock
from qrecon_common.engine.host import Host
from qrecon_common.engine.session import Session, Task
from qrecon_common.engine.states import TRANSITIONS, WITHDRAWN, BlockState
from qrecon_common.engine.streams import Streams
from qrecon_common.protocol.effects import Finish
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.peer.stops import POOL_CAUSES, StopKey, advice
from qrecon_common.protocol.storage import Place
from qrecon_common.store import Store, StoredBlock, is_disk_fault
from qrecon_common.store.older.unscreened import catch_up
from qrecon_common.store.tables.history import summarise
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

#: A message that breaks the protocol drops the connection. After this many about one block, the block fails,
#: so that the nodes do not reconnect for ever.
MAX_VIOLATIONS = 5
#: After a restart, or a time without a pool, waiting keys get this long to pair before any expires.
_GRACE_SECONDS = 60.0
#: A block this short decodes in about the time of a commit.
_SHORT_BITS = 1 << 16
#: A batch of messages waits for the time of this many commits at most. Committing then takes 1/16 of the
#: time, so a longer wait would gain little.
MOST_BATCH_COMMITS = 16
#: The same limit, for the messages of short blocks.
_MOST_SHORT_COMMITS = 3
_GONE, _BROKEN = wire.Stop(cause=wire.CAUSE_GONE), wire.Stop(cause=wire.CAUSE_PROTOCOL)
#: In these states a block neither waits for the peer nor obeys its Stop.
_IGNORING_PEER = BlockState.CONFIRMED, BlockState.SUSPENDED
_log = logging.getLogger("qrecon")
Side = TypeVar("Side", bound=Session)


class Party(Generic[Side]):
    """One side's blocks, and a Session for each that is under way.

    It holds nothing that the store lacks, so after any failure it can be thrown away and made again.
    """

    def __init__(self, config: Config, store: Store, host: Host) -> None:
        self.config, self.store, self.host = config, store, host
        self.library = SetLibrary(config.folder / "matrices")
        self.sessions: dict[bytes, Side] = {}
        self.streams = Streams(config, store)
        #: The engine empties these three: messages for after the next commit, work, and ended blocks.
        self.outbox: list[wire.Envelope] = []
        self.tasks: list[Task] = []
        self.ended: list[tuple[StoredBlock, Report]] = []
        self.connected = False
        #: The round-trip delay, as far as the opening of the connection showed it.
        self.greeting_seconds = 0.0
        #: How long a commit has taken lately.
        self.commit_seconds = 0.0
        #: Why the two nodes' authentication pools let no block start, such as a batch that Alice lacks. Each
        #: of Bob's failed tries renews it, and it lapses after _GRACE_SECONDS without one.
        self.pool_fault, self._pool_fault_until = "", 0.0
        self.clock = Clock(store.database, host, "SELECT max(waiting_since) FROM jobs")
        #: When keys were last unable to start for a reason of this node's. The grace before expiry counts
        #: from it.
        self._blocked_at = self.clock.read()

    def restore(self) -> None:
        """Take up the blocks that were running, and screen those that an earlier release took in."""
        for block in self.store.blocks.without_fingerprints():
            try:
                catch_up(self.store, block)
            except InputError as error:
                self._fail(block, BlockState.FAILED, str(error), _GONE)

    def link_up(self) -> None:
        self.connected = True
        self.streams.connection_changed()

    def link_down(self) -> None:
        self.connected = False
        self.streams.connection_changed()

    def receive(self, envelope: wire.Envelope) -> None:
        """Raises PeerError if the message breaks the rules. The connection must then be dropped."""
        if envelope.HasField("stream"):
            self.streams.receive(envelope.stream)
        else:
            self.receive_for_block(envelope)

    def receive_for_block(self, envelope: wire.Envelope) -> None:
        raise NotImplementedError

    def submitted(self, block: StoredBlock) -> StoredBlock:
        """Let a block that has just been uploaded wait for the peer's, and return it in its new state."""
        raise NotImplementedError

    def advance(self) -> None:
        """Begin whatever work is due."""
        if self.connected and self.streams.stored:
            for block, reason in self.streams.orphans():
                self._fail(block, BlockState.FAILED, reason, _GONE)
            self.outbox += self.streams.news()

    @property
    def awaits_peer(self) -> bool:
        """Whether it is the peer's turn in any block, so that a long silence is a fault. Bob overrides it."""
        return any(not session.protocol.unanswered for session in self.active())

    @property
    def offered(self) -> Collection[str]:
        """The IDs of the keys that the peer is known to hold, and that have not started."""
        return ()

    def batch_seconds(self, busy_tasks: int) -> float:
        """How long after one batch the next may wait, so that its messages share a commit."""
        raise NotImplementedError

    def _short_blocks_seconds(self) -> float:
        """How long messages may wait while only short blocks run: a commit's time for each other block.

        Many short blocks at once gain by sharing their commits. But each waits in every one of its round
        trips, so a longer wait would leave both nodes idle.
        """
        if any(session.block.key_bits > _SHORT_BITS for session in self.sessions.values()):
            return 0.0
        return self.commit_seconds * min(max(len(self.sessions) - 1, 0), _MOST_SHORT_COMMITS)

    def active(self) -> list[Side]:
        return [session for session in self.sessions.values() if session.state not in _IGNORING_PEER]

    def stored(self, session: Side) -> StoredBlock:
        return self.store.blocks.require(session.block.key_id)

    def enter(self, block: StoredBlock, state: BlockState, **columns: Any) -> StoredBlock:
        """Move a block to `state`, write its other `columns`, and return the new row."""
        session = self.sessions.get(block.session or b"")
        before = session.state if session else BlockState.stored_as(block.state)
        if state not in TRANSITIONS.get(before, ()):
            raise InternalError(f"a block cannot go from {before.value} to {state.value}")
        if session:
            session.state = state
        self.store.blocks.update(block.number, state=state.public, **columns)
        self.streams.note_block(block)
        return self.store.blocks.require(block.key_id)

    def send(self, name: bytes, place: Place, body: bytes) -> None:
        """Queue a request or a reply of the session called `name`. It leaves after the next commit."""
        stage, frame, step = place
        self.outbox.append(wire.Envelope(session=name, stage=stage, frame=frame, step=step, body=body))  # type: ignore[arg-type]

    def take_up(self, session: Side) -> None:
        """Start a session, or resume it from its stored transcript."""
        self.sessions[session.name] = session
        self.run(session, session.replay)
        self.run(session, session.resume)

    def run(self, session: Side, step: Callable[[], object]) -> None:
        """Take one step of a session, if it is still current, and act on how the step ends."""
        if self.sessions.get(session.name) is not session or session.state is BlockState.SUSPENDED:
            return
        try:
            step()
        except Exception as error:
            if is_disk_fault(error):
                raise
            self._follow(session)
            self._on_fault(session, error)
        else:
            self._follow(session)
            if session.finish:
                self.finish(session, session.finish)

    def _on_fault(self, session: Side, error: Exception) -> None:
        """Stop the block whose step raised `error`, or suspend it if the peer may have released it."""
        if isinstance(error, PeerError):
            session.violations += 1
            if session.violations >= MAX_VIOLATIONS and not session.committed:
                self.stop(session.name, _BROKEN, told=_BROKEN)
            raise error
        if isinstance(error, StopKey):
            if session.committed and error.told.cause != wire.CAUSE_AUTHENTICATION:
                self._suspend(session, advice(error.seen, session.block.key_bits))
            else:
                self.stop(session.name, error.seen, told=error.told, reason=error.reason)
            return
        _log.exception("internal error", extra={"fields": {"key_id": session.block.key_id}})
        reason = f"an internal error ({type(error).__name__}) stopped this key; the node's log has more"
        if session.committed:
            self._suspend(session, reason)
        else:
            self._fail(self.stored(session), BlockState.FAILED, reason, wire.Stop(cause=wire.CAUSE_INTERNAL))

    def _follow(self, session: Side) -> None:
        """Update a block's BlockState to match what its session has done."""
        if session.committed:
            state = BlockState.CONFIRMED if session.protocol.stage.complete else BlockState.COMMITTED
            if state is not session.state:
                self.enter(self.stored(session), state)
        elif session.protocol.negotiated and session.state is not BlockState.RUNNING:
            block, self.pool_fault = self.stored(session), ""
            self.enter(block, BlockState.RUNNING, paired_at=block.paired_at or self.host.time())

    def cancel(self, key_id: str, *, withdraw: bool = False) -> None:
        """Stop a block and erase it. With `withdraw`, a secret in key delivery is erased there too."""
        block = self.store.blocks.require(key_id)
        if block.deliver and (withdraw or block.state == api.KEY_STATE_DONE):
            # It still counts as released, since the peer has it: its bits must never serve again.
            self.acknowledge(block)
            self.store.blocks.update(block.number, detail=WITHDRAWN)
            self.store.blocks.withdraw(block.number)
            return
        if block.state == api.KEY_STATE_DONE:
            raise StateError(f"key {key_id!r} is done; `qrecon acknowledge` erases it")
        if self.store.pool.has_spent(block.number):
            raise StateError(
                f"key {key_id!r} may have been released by the peer, so it is too late to cancel"
            )
        if not block.ended:
            self._fail(block, BlockState.CANCELLED, "it was cancelled", _GONE)

    def note_dropped(self, key_id: str, options: Options, charge: Charge, reason: str) -> None:
        """Enter a stream's block that was dropped before this node took it in, so that both ledgers have
        it."""
        number = self.store.blocks.begin_upload(0)
        columns = {"options": options.to_proto().SerializeToString(), "submitted_at": self.host.time()}
        self.store.blocks.update(number, key_id=key_id, **columns)
        self.store.blocks.charge(number, Charge(), charge)
        self._fail(
            self.enter(self.store.blocks.require(key_id), BlockState.WAITING), BlockState.FAILED, reason, None
        )

    def acknowledge(self, block: StoredBlock) -> None:
        if block.state != api.KEY_STATE_ACKNOWLEDGED:
            self.store.pieces.erase(block.number)
            self.enter(block, BlockState.ACKNOWLEDGED)

    def expire(self, now: float) -> None:
        """Fail the keys that have waited too long for the peer's. `now` is a reading of `self.clock`."""
        patience = self.config.limits.unpaired_seconds
        if self.clock.save_due and (self.store.blocks.waiting()[0] or self.clock.warning()):
            self._save_clock()
        if self.host.monotonic() > self._pool_fault_until:
            self.pool_fault = ""
        if not self.store.pool.available() or self.pool_fault:
            self._blocked_at = now
        if now < self._blocked_at + min(patience, _GRACE_SECONDS):
            return
        for block in self.store.blocks.waiting_since(now - patience):
            # A stream's blocks are few, and wait for as long as the other side pushes back.
            if block.key_id not in self.offered and not self.streams.owner(block.key_id):
                reason = f"it expired: the other side's key did not come within {patience:,.0f} s"
                self._fail(block, BlockState.EXPIRED, reason, _GONE)

    def _save_clock(self) -> None:
        """Save the clock, unless the disk is nearly full.

        A failed write would drop the connection, whereas an old reading only delays expiry.
        """
        if self.store.database.free_bytes() >= self.config.limits.min_free_disk_bytes:
            self.clock.stamp()

    def _suspend(self, session: Side, reason: str) -> None:
        detail = f"{reason}. The peer may have released it, so it is kept: restart this node to finish it"
        self.enter(self.stored(session), BlockState.SUSPENDED, detail=detail)
        _log.error("key suspended", extra={"fields": {"key_id": session.block.key_id, "reason": detail}})

    def repeat_stop(self, name: bytes, block: StoredBlock | None) -> None:
        """Send the Stop with which a block ended, or CAUSE_GONE if there is none on record."""
        self.outbox.append(
            wire.Envelope(
                session=name, stop=wire.Stop.FromString(block.stop) if block and block.stop else _GONE
            )
        )

    def stop(self, name: bytes, seen: wire.Stop, *, told: wire.Stop | None, reason: str = "") -> None:
        """Fail the block of the session called `name`, or let it wait again if only the pools are at
        fault.

        `seen` is the Stop that explains it to this node's user, unless `reason` does. `told` is the Stop
        for the peer, or None if it was the peer who stopped the block.
        """
        block, session = self.store.blocks.of_session(name), self.sessions.get(name)
        if block is None or block.ended or (session and session.state in _IGNORING_PEER):
            return
        if seen.cause in POOL_CAUSES and not (session and session.protocol.negotiated):
            self.pool_fault = advice(seen, block.key_bits)
            self._pool_fault_until = self.host.monotonic() + _GRACE_SECONDS
            self.put_back(block)
            if told:
                self.outbox.append(wire.Envelope(session=name, stop=told))
        else:
            self._fail(block, BlockState.FAILED, reason or advice(seen, block.key_bits), told)

    def put_back(self, block: StoredBlock) -> None:
        """Let a block that the peer has not accepted wait again."""
        self.sessions.pop(block.session or b"", None)

    def _fail(self, block: StoredBlock, state: BlockState, reason: str, told: wire.Stop | None) -> None:
        session = self.sessions.get(block.session or b"")
        report = session.protocol.report(session.block.notes) if session else Report()
        report.reason = reason
        endings.clear_failed(self.store, block, report)
        self._end(block, state, report, told)

    def finish(self, session: Side, finish: Finish) -> None:
        """End a block that passed through every stage. It is done if it gave any bits, and failed if not."""
        block, stage = self.stored(session), session.protocol.stage
        endings.keep_finished(self.store, block, finish, last=stage.place(0, stage.frames[0].steps - 1))
        state = BlockState.DONE if finish.released_bits or finish.refill else BlockState.FAILED
        self._end(block, state, finish.report, finish.told)
        if endings.went_to_pool(finish.report) and stage.terms.delivers:
            # Key delivery gets nothing of this key, and on a link that delivers, nobody else acknowledges it.
            self.acknowledge(self.stored(session))

    def _end(self, block: StoredBlock, state: BlockState, report: Report, told: wire.Stop | None) -> None:
        """What every ending shares: store the report, release the MAC key, and tell the peer if `told`."""
        session = self.sessions.get(block.session or b"")
        report.key_id, report.warnings[:] = block.key_id, [*block.warnings.splitlines(), *report.warnings]
        if report.HasField("pairing"):
            report.pairing.published_tags = block.published_tags
        report.assumptions[:] = block.assumptions.split()
        report.seconds = max(self.host.time() - block.paired_at, 0.0) if block.paired_at else 0.0
        report.test_key = block.parsed_options().test_key or bool(
            session and session.protocol.stage.terms.options.test_key
        )
        self.store.pool.release(block.number)
        self.store.blocks.keep_report(block, report.SerializeToString())
        self.store.blocks.keep_summary(
            block.number, summarise(report, self.host.time(), self.store.pool.available())
        )
        block = self.enter(
            block,
            state,
            stop=told and told.SerializeToString(),
            detail=endings.detail(report),
            warnings="\n".join(report.warnings),
            verified_bits=report.verified_bits,
            discarded_bits=report.discarded_bits,
        )
        self.sessions.pop(block.session or b"", None)
        self.ended.append((block, report))
        if told and block.session:
            self.repeat_stop(block.session, block)
