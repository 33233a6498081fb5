"""Running a party on its store and its stream. It has no thread of its own: loop.py or a simulator drives it.

Nothing leaves it, be it a message or the result of a change, until the store has committed. After a fault,
all that was not committed is forgotten, and the party is made anew.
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
from qrecon_common.engine.host import REAL, Host
from qrecon_common.engine.party import Party
from qrecon_common.engine.session import Task
from qrecon_common.engine.stream import MAX_BATCH_ENVELOPES, Stream
from qrecon_common.store import Store, is_disk_fault, is_disk_full
from qrecon_common.v1.peer_pb2 import Envelope

TICK_SECONDS = 0.25
_REST_SECONDS = (0.05, 5.0)
#: A running block's progress may be this old in a snapshot. All else is as of the last commit.
_PROGRESS_SECONDS = 0.05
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
        """`committed` runs after each commit."""
        self.config, self.store, self.host, self.faults = config, store, host, snapshot.Faults()
        self._kind, self._committed = kind, committed
        self._snapshot = snapshot.take(kind(config, store, host), None)
        self._party: Party[Any] | None = None
        self._stream: Stream | None = None
        self._answers: list[tuple[Future[Any], Callable[[], None]]] = []
        self._heard_at = self._ticked_at = self._published_at = self._resume_at = self._rest = 0.0
        #: A write failed for want of space, and the disk has had none since.
        self._disk_full = False

    @property
    def snapshot(self) -> snapshot.Snapshot:
        """For any thread."""
        return replace(self._snapshot, faults=self.faults)

    @property
    def party(self) -> Party[Any]:
        if self._party is None:
            self.store.rollback()
            self.store.erase_leftovers()
            self._party, self._published_at = self._kind(self.config, self.store, self.host), 0.0
            self._snapshot = snapshot.take(self._party, None)
            self._party.restore()
        return self._party

    @property
    def refusal(self) -> str:
        """Why the engine takes no stream at present, if it takes none. For any thread."""
        resting = self._disk_full or self.host.monotonic() < self._resume_at
        return self.faults.kernels or (self.faults.engine if resting else "")

    @property
    def urgent(self) -> bool:
        """A caller or an ended block waits for a commit."""
        return bool(self._answers or (self._party and self._party.ended))

    @property
    def has_messages(self) -> bool:
        return bool(self._party and self._party.outbox)

    def batch_seconds(self, busy_tasks: int) -> float:
        return min(self._party.batch_seconds(busy_tasks), TICK_SECONDS) if self._party else 0.0

    def handle(self, event: Callable[[], object]) -> None:
        """Every method below that takes the party is called through this one."""
        try:
            try:
                event()
            except PeerError as error:
                self.drop(f"the peer broke the protocol: {error}", at_fault=True)
        except Exception as error:
            self._recover(error)

    def work(self, start: Callable[[Task], None]) -> None:
        """Do what is due, and pass on what the workers must do."""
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
            if self.faults.engine and now > self._resume_at + 2 * _REST_SECONDS[1]:
                self._rest, self.faults = 0.0, replace(self.faults, engine="")
        if not party.awaits_peer:
            self._heard_at = now
        elif now > self._heard_at + idle_seconds:
            self.drop(f"the peer was silent for {idle_seconds:g} s in mid-key")
        party.advance()
        while party.tasks and self.faults.kernels == "":
            start(party.tasks.pop(0))

    def resume(self, task: Task, finished: Future[tuple[Any, float]]) -> None:
        """`finished` gives the task's result, and the seconds that it took."""

        def step() -> None:
            result, seconds = finished.result()
            task.compute.timed(seconds)
            task.then(result)

        if self._party:
            self._party.run(task.session, step)

    def flush(self, *, send: bool = True) -> None:
        """Without `send`, the messages stay for a later batch."""
        if (party := self._party) is None:
            return
        began = self.host.monotonic()
        with self.store.reserve.lock:
            wrote = self.store.database.commit()
        if wrote:
            party.commit_seconds += (self.host.monotonic() - began - party.commit_seconds) / _COMMITS_AVERAGED
        if send:
            if party.outbox and self._stream:
                self._stream.send(party.outbox)
            party.outbox.clear()
        now = self.host.monotonic()
        if self._answers or party.ended or now >= self._published_at + _PROGRESS_SECONDS:
            self._snapshot, self._published_at = snapshot.take(party, self._snapshot), now
        answers, self._answers = self._answers, []
        for _, answer in answers:
            answer()
        self._committed(party)
        party.ended.clear()

    def change(self, action: Action, future: Future[Any]) -> None:
        self._answers.append((future, lambda: None))
        party = self.party
        try:
            self._answers[-1] = future, partial(future.set_result, action(party))
        except QreconError as error:
            self._answers[-1] = future, partial(future.set_exception, error)

    def erase_with_reserve(self, action: Action, future: Future[Any]) -> None:
        """A change that only erases, in a commit of its own, for which the disk's reserve is lent."""

        def erase(party: Party[Any]) -> None:
            with self.store.erasing_in_steps():
                action(party)

        self.handle(self.flush)
        with self.store.reserve.lent():
            self.change(erase, future)

    def read(self, action: Callable[[Store], Any], future: Future[Any]) -> None:
        """Call this only while no ending or change waits for a commit. A fault here is the reader's alone."""
        try:
            if self._party is None:
                self.store.rollback()
            future.set_result(action(self.store))
        except Exception as error:
            future.set_exception(
                UnavailableError(f"{_cause(error)}; try again") if is_disk_fault(error) else error
            )

    def attach(self, stream: Stream) -> None:
        if refusal := self.refusal:
            stream.close(refusal)
        if stream.closed_because is None:
            self.drop("a new stream replaced this one")
            self._stream, self._heard_at = stream, self.host.monotonic()
            self.party.outbox.clear()
            self.party.greeting_seconds = stream.delay
            self.party.link_up()
            self.faults = replace(self.faults, link="")
            _log.info("peer connected")

    def receive(self, stream: Stream, batch: Sequence[Envelope]) -> None:
        stream.handled()
        if stream is self._stream:
            self._heard_at = self.host.monotonic()
            if len(batch) > MAX_BATCH_ENVELOPES:
                raise PeerError(f"a batch holds more than {MAX_BATCH_ENVELOPES} envelopes")
            for envelope in batch:
                self.party.receive(envelope)

    def detach(self, stream: Stream) -> None:
        reason = stream.closed_because or ""
        if stream is self._stream:
            self.drop(reason)
        elif self._stream is None and reason != self.faults.link:
            self.faults = replace(self.faults, link=reason)
            _log.warning("peer not connected", extra={"fields": {"reason": reason}})

    def drop(self, reason: str, *, at_fault: bool = False) -> None:
        if stream := self._stream:
            self._stream, self.faults = None, replace(self.faults, link=reason)
            stream.close(reason, at_fault=at_fault)
            if self._party:
                self._party.link_down()
            _log.warning("peer disconnected", extra={"fields": {"reason": reason}})

    def _recover(self, error: Exception) -> None:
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
        self._rest = min(max(2 * self._rest, _REST_SECONDS[0]), _REST_SECONDS[1])
        self._resume_at = self.host.monotonic() + self._rest


def _cause(error: Exception) -> str:
    if is_disk_full(error):
        return "the node's disk is full"
    if is_disk_fault(error):
        return f"the node's store failed ({error})"
    return f"the node had an internal error ({type(error).__name__}); its log has more"
