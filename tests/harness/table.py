"""Alice and Bob at one table: the real engines on in-memory stores, with no thread and no network."""

import os
import time
from collections import deque
from concurrent.futures import Future
from dataclasses import replace

from harness.traffic import kind
from qrecon.inprocess import offline_config
from qrecon.results import as_record
from qrecon_alice.node.party import AliceParty
from qrecon_bob.node.party import BobParty
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import PeerError
from qrecon_common.config.options import Options, state_name
from qrecon_common.engine import results, snapshot
from qrecon_common.engine.connection import Connection
from qrecon_common.engine.engine import Engine
from qrecon_common.engine.host import Host
from qrecon_common.intake.keys import Upload
from qrecon_common.store import Store
from qrecon_common.store.tables.pool import new_batch
from qrecon_common.v1 import peer_pb2 as wire


def stored_mac_keys(store):
    """The name and the secret of every one-time MAC key in a pool, oldest first."""
    rows = store.database.rows("SELECT name, job FROM pool ORDER BY position").fetchall()
    return [(name, store.pool.find(name, block).secret) for name, block in rows]


def computed(task):
    future = Future()
    try:
        future.set_result((task.compute.work(), 0.001))
    except Exception as error:
        future.set_exception(error)
    return future


class Wire(Connection):
    def __init__(self):
        super().__init__()
        self.sent = []

    def send(self, envelopes):
        self.sent += envelopes


class Seat:
    """One engine. It stands in for the loop, and lets faults through that the engine would recover from."""

    def __init__(self, party_type, config, pool):
        self.party_type, self.config = party_type, config
        self.store = Store(None, config.role)
        self.store.pool.add(pool)
        self.store.database.commit()
        #: Seconds by which its monotonic clock is ahead.
        self.skipped = 0
        self.inbox, self.connection = deque(), Wire()
        self.crash()

    @property
    def party(self):
        return self.engine.party

    def crash(self):
        self.store.rollback()
        host = Host(time.time, lambda: time.monotonic() + self.skipped, lambda size: os.urandom(size))
        self.engine = Engine(self.party_type, self.config, self.store, host=host)
        assert self.engine.party

    def connect(self):
        self.inbox.clear()
        self.connection = Wire()
        self.engine.attach(self.connection)

    def call(self, action):
        self.engine.change(action, future := Future())
        self.engine.flush()
        return future.result()

    erase = call

    def read(self, action):
        return action(self.store)

    def submit(self, key_id, key, **options):
        upload = Upload(key_id, key.length, Options(**options), self.party.library)
        return upload.receive(self, [key.packed.tobytes()])

    def work(self):
        """Do all that is due, and return the messages that have left."""
        self.party.advance()
        while self.party.tasks:
            self.engine.resume(task := self.party.tasks.pop(0), computed(task))
            self.party.advance()
        self.engine.flush()
        sent, self.connection.sent = self.connection.sent, []
        return sent

    def block(self, key_id):
        return self.store.blocks.require(key_id)

    def state(self, key_id):
        return state_name(self.block(key_id).state)

    def status(self, key_id):
        now = replace(snapshot.take(self.party, None), faults=self.engine.faults)
        return results.key_status(now, self.block(key_id))

    def report(self, key_id):
        return as_record(results.read_report(self, key_id, with_key=False)[1])

    def key(self, key_id):
        block, report = results.read_report(self, key_id, with_key=True)
        data = b"".join(results.released_chunks(self, block, report))
        return Key.from_bytes(data, results.released_bits(report))


class Table:
    def __init__(self, *, pool_keys=8, folders=None, only=None, **sections):
        """`sections` are those of config.toml, for both parties. `only` has those of one, by role."""
        pool, sections = new_batch(pool_keys), {"auth": {"refill_keys": 0}, **sections}
        self.alice, self.bob = self.seats = [
            Seat(
                party_type,
                offline_config(
                    role, *([folders / role] if folders else []), **{**sections, **(only or {}).get(role, {})}
                ),
                pool,
            )
            for role, party_type in (("alice", AliceParty), ("bob", BobParty))
        ]
        #: Every (sender's role, envelope) that left a party.
        self.traffic = []
        self.reconnect()

    def replace_bob(self, pool):
        """He has lost his folder, and has this pool."""
        self.bob = self.seats[1] = Seat(self.bob.party_type, self.bob.config, pool)
        self.reconnect()

    def reconnect(self):
        """Lose whatever is in transit, and open a new connection."""
        for seat in self.seats:
            seat.connect()

    def submit(self, key_id, keys, **options):
        for seat, key in zip(self.seats, keys, strict=True):
            seat.submit(key_id, key, **options)

    def step(self, tamper=lambda role, envelope: [envelope]):
        """Deliver one message to each party. False when there was none. PeerError passes through."""
        self._send(tamper)
        return self._deliver()

    def _send(self, tamper):
        for seat, other in (self.seats, self.seats[::-1]):
            for envelope in seat.work():
                self.traffic.append((seat.config.role, envelope))
                other.inbox.extend(
                    tamper(seat.config.role, wire.Envelope.FromString(envelope.SerializeToString()))
                )

    def _deliver(self):
        waiting = [seat for seat in self.seats if seat.inbox]
        for seat in waiting:
            seat.party.receive(seat.inbox.popleft())
        return bool(waiting)

    def run(self, **options):
        while self.step(**options):
            pass

    def run_through_faults(self, **options):
        """Drop the connection at each PeerError, as a node does, and return the errors."""
        faults = []
        while len(faults) < 50:
            try:
                self.run(**options)
                break
            except PeerError as fault:
                faults.append(str(fault))
                self.reconnect()
        return faults

    def run_until(self, role, step):
        """Stop when that message is about to be delivered."""
        seen = len(self.traffic)
        while True:
            self._send(lambda _, envelope: [envelope])
            if any(sender == role and kind(sender, sent) == step for sender, sent in self.traffic[seen:]):
                return
            assert self._deliver(), f"{role} never sent {step}"

    def reconcile(self, keys, key_id="key", **options):
        """Returns Bob's report, having checked that the two sides agree."""
        self.submit(key_id, keys, **options)
        self.run()
        return self.agreed(key_id)

    def agreed(self, key_id):
        assert self.alice.block(key_id).charged == self.bob.block(key_id).charged
        assert self.alice.state(key_id) == self.bob.state(key_id)
        if self.bob.state(key_id) == "done":
            assert self.alice.key(key_id) == self.bob.key(key_id)
        report = self.bob.report(key_id)
        assert (
            report["leaked_bits"] == self.bob.block(key_id).charged.total == sum(report["leakage"].values())
        )
        return report
