"""The engine's core: it gives events to the party, and commits the store before anything leaves.

It has no thread of its own. loop.py, or a simulator, calls `handle` for each event, `work` to start what
is due, and `flush` to commit and send. After an unexpected error, the open transaction is rolled back, the
connection is dropped, and after a pause the party is rebuilt from the store.
"""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any

from qrecon_common.base.errors import DiskFullError, PeerError, QreconError, UnavailableError
from qrecon_common.config.settings import Config
from qrecon_common.engine import snapshot
from qrecon_common.engine.connection import MAX_BATCH_ENVELOPES, Connection
from qrecon_common.engine.host import REAL, Host
from qrecon_common.engine.party import Party
from qrecon_common.engine.session import Task
from qrecon_common.store import Store, is_disk_fault, is_disk_full
from qrecon_common.v1.peer_pb2 import Envelope

#: How often an idle engine looks for expired keys, and the longest that a write waits for its commit.
TICK_SECONDS = 0.25
#: The first and the longest pause after an error. It doubles with each error, so a bad disk causes no spin.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.05, 5.0
#: A running block's progress may be this old in a snapshot. All else is as of the last commit.
_PROGRESS_SECONDS = 0.05
#: Party.commit_seconds is a moving average over about this many commits.
_COMMITS_AVERAGED = 8
_log = logging.getLogger("qrecon")
Action = Callable[[Party[Any]], Any]


class Engine:
    def __init__(
        self,
        kind: type[Party[Any]],
        config: Config,
        store: Store,
        *,
        host: Host = REAL,
        committed: Action = lambda _: None,
    ) -> None:
        """`kind` is Alice's or Bob's Party class. `committed` is called with the party after each commit."""
        self.config, self.store, self.host, self.faults = config, store, host, snapshot.Faults()
        self._kind, self._committed = kind, committed
        self._snapshot = snapshot.take(kind(config, store, host), None)
        self._party: Party[Any] | None = None
        self._connection: Connection | None = None
        #: The callers of `change` that wait for the next commit, each with the function that answers it.
        self._answers: list[tuple[Future[Any], Callable[[], None]]] = []
        #: When the peer last spoke, expiry last ran, and the snapshot was last taken.
        self._heard_at = self._ticked_at = self._published_at = 0.0
        #: When the pause after the latest error ends, and how long it is.
        self._resume_at = self._pause = 0.0
        #: A write failed for want of space, and the disk has had none since.
        self._disk_full = False

    @property
    def snapshot(self) -> snapshot.Snapshot:
        """The node as of a recent commit, with its present faults. Any thread may read it."""
        taken = self._snapshot
        return taken if taken.faults is self.faults else replace(taken, faults=self.faults)

    @property
    def party(self) -> Party[Any]:
        """The party, which is rebuilt from the store at the start and after each error."""
        if self._party is None:
            self.store.rollback()
            self.store.erase_leftovers()
            self._party, self._published_at = self._kind(self.config, self.store, self.host), 0.0
            self._snapshot = snapshot.take(self._party, None)
            self._party.restore()
        return self._party

    @property
    def refusal(self) -> str:
        """Why the engine accepts no connection at present, or "" if it does. Any thread may read it."""
        paused = self._disk_full or self.host.monotonic() < self._resume_at
        return self.faults.kernels or (self.faults.engine if paused else "")

    @property
    def urgent(self) -> bool:
        """Whether a caller, an ended block or a stream is waiting for a commit, which must then not be put
        off."""
        party = self._party
        return bool(
            self._answers or (party and (party.ended or party.streams.views is not self._snapshot.streams))
        )

    @property
    def has_messages(self) -> bool:
        return bool(self._party and self._party.outbox)

    def batch_seconds(self, busy_tasks: int) -> float:
        return min(self._party.batch_seconds(busy_tasks), TICK_SECONDS) if self._party else 0.0

    def handle(self, event: Callable[[], object]) -> None:
        """Run one event, and recover if it raises. The driver calls each public method below through this."""
        try:
            try:
                event()
            except PeerError as error:
                self.drop(f"the peer broke the protocol: {error}", at_fault=True)
        except Exception as error:
            self._recover(error)

    def work(self, start: Callable[[Task], None]) -> None:
        """Expire old keys, drop a silent peer, begin what is due, and pass each worker's task to `start`."""
        if (now := self.host.monotonic()) < self._resume_at:
            return
        party, idle_seconds = self.party, self.config.limits.idle_seconds
        if self._disk_full and not self.store.reserve.room_beside():
            self._resume_at = now
            return
        self._disk_full = False
        if now >= self._ticked_at + TICK_SECONDS:
            self._ticked_at = now
            party.expire(party.clock.read())
            if self.faults.engine and now > self._resume_at + 2 * _LONGEST_PAUSE_SECONDS:
                self._pause, self.faults = 0.0, replace(self.faults, engine="")
        if not party.awaits_peer:
            self._heard_at = now
        elif now > self._heard_at + idle_seconds:
            self.drop(f"the peer was silent for {idle_seconds:g} s in mid-key")
        party.advance()
        while party.tasks and self.faults.kernels == "":
            start(party.tasks.pop(0))

    def resume(self, task: Task, finished: Future[tuple[Any, float]]) -> None:
        """Go on with the move that waited for `task`. `finished` gives its result and its seconds."""

        def step() -> None:
            result, seconds = finished.result()
            task.compute.timed(seconds)
            task.then(result)

        if self._party:
            self._party.run(task.session, step)

    def flush(self, *, send: bool = True) -> None:
        """Commit, and then send the outbox, renew the snapshot and answer the waiting callers.

        Without `send`, the messages stay in the outbox for a later batch.
        """
        if (party := self._party) is None:
            return
        began = self.host.monotonic()
        with self.store.reserve.lock, self.store.database.writing_back_last():
            wrote = self.store.database.commit()
            if send:
                if party.outbox and self._connection:
                    self._connection.send(party.outbox)
                party.outbox.clear()
        if wrote:
            party.commit_seconds += (self.host.monotonic() - began - party.commit_seconds) / _COMMITS_AVERAGED
        now = self.host.monotonic()
        news = self._answers or party.ended or party.streams.views is not self._snapshot.streams
        if news or now >= self._published_at + _PROGRESS_SECONDS:
            self._snapshot, self._published_at = snapshot.take(party, self._snapshot, self.faults), now
        answers, self._answers = self._answers, []
        for _, answer in answers:
            answer()
        self._committed(party)
        party.ended.clear()

    def change(self, action: Action, future: Future[Any]) -> None:
        """Run a local caller's `action` now. `future` gets its result or its error after the next commit."""
        # Listed first, so that if `action` raises an unexpected error, `_recover` fails this future too.
        self._answers.append((future, lambda: None))
        party = self.party
        try:
            self._answers[-1] = future, partial(future.set_result, action(party))
        except QreconError as error:
            self._answers[-1] = future, partial(future.set_exception, error)

    def erase_with_reserve(self, action: Action, future: Future[Any]) -> None:
        """`change`, for an erasure on a full disk: it commits by itself, in the space of store/reserve.py."""

        def erase(party: Party[Any]) -> None:
            with self.store.erasing_in_steps():
                action(party)

        self.handle(self.flush)
        with self.store.reserve.lent():
            self.change(erase, future)

    def read(self, action: Callable[[Store], Any], future: Future[Any]) -> None:
        """Run a query for a local caller. If it fails, the caller gets the error and the engine goes on.

        Call it only while the engine is not `urgent`, or the query could see a result that is not yet
        durable.
        """
        try:
            if self._party is None:
                self.store.rollback()
            future.set_result(action(self.store))
        except Exception as error:
            future.set_exception(
                UnavailableError(f"{_cause(error)}; try again") if is_disk_fault(error) else error
            )

    def attach(self, connection: Connection) -> None:
        """Make `connection` the current one, unless the engine must refuse it."""
        if refusal := self.refusal:
            connection.close(refusal)
        if connection.closed_because is None:
            self.drop("a new connection replaced this one")
            self._connection, self._heard_at = connection, self.host.monotonic()
            self.party.outbox.clear()
            self.party.greeting_seconds = connection.delay
            self.party.link_up()
            self.faults = replace(self.faults, link="")
            _log.info("peer connected")

    def receive(self, connection: Connection, batch: Sequence[Envelope]) -> None:
        connection.handled()
        if connection is self._connection:
            self._heard_at = self.host.monotonic()
            if len(batch) > MAX_BATCH_ENVELOPES:
                raise PeerError(f"a batch holds more than {MAX_BATCH_ENVELOPES} envelopes")
            for envelope in batch:
                self.party.receive(envelope)

    def detach(self, connection: Connection) -> None:
        """Note that a connection has closed, or never opened, and keep the reason for the status."""
        reason = connection.closed_because or ""
        if connection is self._connection:
            self.drop(reason)
        elif self._connection is None and reason != self.faults.link:
            self.faults = replace(self.faults, link=reason)
            _log.warning("peer not connected", extra={"fields": {"reason": reason}})

    def drop(self, reason: str, *, at_fault: bool = False) -> None:
        """Close the current connection, if there is one. `at_fault` says that the peer broke the protocol."""
        if connection := self._connection:
            self._connection, self.faults = None, replace(self.faults, link=reason)
            connection.close(reason, at_fault=at_fault)
            if self._party:
                self._party.link_down()
            _log.warning("peer disconnected", extra={"fields": {"reason": reason}})

    def _recover(self, error: Exception) -> None:
        """After an unexpected error: discard the party, fail the waiting callers, disconnect and pause."""
        disk, cause = is_disk_fault(error), _cause(error)
        self._party, self.faults = None, replace(self.faults, engine=cause)
        _log.error(
            "store failed" if disk else "internal error",
            extra={"fields": {"reason": cause}},
            exc_info=not disk,
        )
        self._disk_full = is_disk_full(error)
        kind = DiskFullError if self._disk_full else UnavailableError
        for future, _ in self._answers:
            future.set_exception(kind(f"{cause}; {'free some space, and ' * self._disk_full}try again"))
        self._answers.clear()
        if self._disk_full:
            self.drop("this node's disk is full")
        else:
            self.drop("this node cannot write to its store" if disk else "this node had an internal error")
        self._pause = min(max(2 * self._pause, _FIRST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
        self._resume_at = self.host.monotonic() + self._pause


def _cause(error: Exception) -> str:
    if is_disk_full(error):
        return "the node's disk is full"
    if is_disk_fault(error):
        return f"the node's store failed ({error})"
    return f"the node had an internal error ({type(error).__name__}); its log has more"
