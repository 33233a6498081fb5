"""One real engine with no thread. What it does follows from the events that it is given, and nothing else."""

import hashlib
from concurrent.futures import Future
from functools import cache, partial
from typing import NamedTuple

from faults import shortcuts
from faults.disk import Crash, disk_of
from faults.workload import NAMES, pool_file
from harness.table import computed
from qrecon.inprocess import offline_config
from qrecon_alice.node.party import AliceParty
from qrecon_bob.node.party import BobParty
from qrecon_common.base.errors import QreconError, UnavailableError
from qrecon_common.config.options import state_name
from qrecon_common.engine import results
from qrecon_common.engine.engine import Engine
from qrecon_common.engine.host import Host
from qrecon_common.store import Store
from qrecon_common.v1.peer_pb2 import Envelope
from qrecon_common.v1.report_pb2 import Report

IDLE_SECONDS, UNPAIRED_SECONDS = 60, 100_000
_state_name = cache(state_name)


class Row(NamedTuple):
    """What the disk holds of one key."""

    key_id: str
    state: str
    session: bytes | None
    reason: str
    ledger: tuple[tuple[str, int], ...]
    released: bytes | None
    announced: int

    @property
    def ended(self):
        return self.state not in ("waiting", "running")


class View(NamedTuple):
    #: As of the last commit.
    rows: tuple[Row, ...] = ()
    connected: bool = False
    tasks: int = 0
    #: A write, a message or an answer waits for a commit.
    unflushed: bool = False
    #: The engine is sitting out a fault.
    resting: bool = False


class Outcome(NamedTuple):
    """All that one event showed outside the node."""

    view: View
    sent: tuple[bytes, ...]
    #: Each step that was answered, and whether it was "accepted", "refused" or is to be "repeated".
    answers: tuple
    crashed: bool
    #: The disk's fault came about.
    struck: bool
    errors: tuple[str, ...]


class Wire:
    """A Connection without its locks."""

    closed_because = None

    delay = 0.0

    def __init__(self, sent):
        self._sent = sent

    def send(self, envelopes):
        if self.closed_because is None:
            self._sent += [envelope.SerializeToString() for envelope in envelopes]

    def handled(self):
        pass

    def close(self, reason, *, at_fault=False):
        self.closed_because = self.closed_because or reason or "closed"


@cache
def _config(name, refill_keys):
    limits = {"idle_seconds": IDLE_SECONDS, "unpaired_seconds": UNPAIRED_SECONDS}
    return offline_config(name, auth={"refill_keys": refill_keys}, limits=limits, reconcile={"threads": 2})


class Node:
    """Each event is a tuple of a method's name and its arguments."""

    def __init__(self, role, workload, seed=0):
        self.role, self.seed, self.config = role, seed, _config(NAMES[role], workload.refill_keys)
        self.now, self.draws, self.rows, self._sent, self._answers = 1000.0, 0, (), [], []
        self.disk = disk_of(NAMES[role])
        self.disk.committed = lambda: None
        self.disk.wipe()
        self.store = Store(None, NAMES[role])
        self.store.pool.add(pool_file(0, workload.pool_keys))
        self.disk.commit()
        self.disk.committed = self._read_rows
        self._start()

    def apply(self, events, fault=None):
        self.disk.fault, crashed = fault, False
        try:
            for name, *arguments in events:
                getattr(self, name)(*arguments)
        except Crash:
            self._answers += [(step, "repeated") for step in self.calls]
            struck, crashed, self.disk.fault = self.disk.fault is None, True, None
            self.disk.rollback()
            self.store = Store(None, NAMES[self.role])
            self._start()
        else:
            struck, self.disk.fault = self.disk.fault is None, None
        lists = self._sent, self._answers, shortcuts.internal_errors
        sent, answers, errors = map(tuple, lists)
        for each in lists:
            each.clear()
        return Outcome(self.view(), sent, answers, crashed, struck and fault is not None, errors)

    def view(self):
        engine = self.engine
        return View(
            self.rows,
            self.connection is not None and self.connection.closed_because is None,
            len(self.tasks),
            engine._party is not None and (self.disk.dirty or engine.urgent or engine.has_messages),
            self.now < engine._resume_at,
        )

    def request(self, step):
        self._step = step
        step.call(self)

    def attach(self):
        self.connection = Wire(self._sent)
        self.engine.handle(partial(self.engine.attach, self.connection))

    def receive(self, message):
        self.engine.handle(partial(self.engine.receive, self.connection, [Envelope.FromString(message)]))

    def detach(self):
        self.connection.close("the stream broke")
        self.engine.handle(partial(self.engine.detach, self.connection))

    def finish_task(self, index):
        task = self.tasks.pop(index)
        self.engine.handle(partial(self.engine.resume, task, computed(task)))

    def work(self):
        self.engine.handle(partial(self.engine.work, self.tasks.append))

    def flush(self):
        self.engine.handle(self.engine.flush)

    def wait(self, seconds):
        self.now += seconds

    def crash(self):
        raise Crash

    def call(self, action):
        """As Loop.call, but the answer comes in a later Outcome."""
        self.calls.append(self._step)
        (future := Future()).add_done_callback(partial(self._answered, self._step))
        self.engine.handle(partial(self.engine.change, action, future))

    erase = call

    def read(self, action):
        return action(self.store)

    def _answered(self, step, future):
        self.calls.remove(step)
        error = future.exception()
        answer = "refused" if isinstance(error, QreconError) else "accepted"
        self._answers.append((step, "repeated" if isinstance(error, UnavailableError) else answer))

    def _start(self):
        host = Host(self._time, lambda: self.now, self._random, self._slept, "one boot")
        self.connection, self.tasks, self.calls, self._step = None, [], [], None
        self.engine = self._engine((AliceParty, BobParty)[self.role], host)

    def _engine(self, party_type, host):
        return Engine(party_type, self.config, self.store, host=host)

    def _slept(self):
        return 0.0

    def _time(self):
        return self.now

    def _random(self, size):
        """The count outlives a crash, so that no draw is repeated."""
        self.draws += 1
        return hashlib.shake_128(f"{self.seed} {self.role} {self.draws}".encode()).digest(size)

    def _read_rows(self):
        charges = self.disk.rows("SELECT job, category, bits FROM charges").fetchall()
        known = {row.key_id: row.released for row in self.rows}
        self.rows = tuple(
            Row(
                key_id,
                _state_name(state),
                session,
                detail,
                tuple([charge[1:] for charge in charges if charge[0] == number]),
                (known.get(key_id) or self._fetch(key_id)) if _state_name(state) == "done" else None,
                announced,
            )
            for number, key_id, state, session, detail, announced in self.disk.rows(
                "SELECT number, key_id, state, session, detail, announced_bits FROM jobs "
                "WHERE key_id IS NOT NULL"
            ).fetchall()
        )

    def _fetch(self, key_id):
        block = self.store.blocks.require(key_id)
        return b"".join(
            results.released_chunks(self, block, Report.FromString(self.store.blocks.report(block)))
        )
