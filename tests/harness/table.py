"""Alice and Bob at one table: the real parties on in-memory stores, with no thread and no network."""

from collections import deque

from qrecon.inprocess import offline_config
from qrecon.results import as_record
from qrecon_alice.party import AliceParty
from qrecon_bob.party import BobParty
from qrecon_common.bits import Key
from qrecon_common.node import results
from qrecon_common.node.intake import Upload
from qrecon_common.options import Options, state_name
from qrecon_common.protocol.authentication import new_batch
from qrecon_common.store import Store
from qrecon_common.v1 import peer_pb2 as wire


class Seat:
    """One party. It stands in for the engine too, and commits at the same points."""

    link_trouble = ""

    def __init__(self, kind, config, pool):
        self.kind, self.config = kind, config
        self.store = Store(None, config.role)
        self.store.pool.add(pool)
        self.store.database.commit()
        self.party = kind(config, self.store)
        self.inbox = deque()

    def call(self, action):
        result = action(self.party)
        self.store.database.commit()
        return result

    def submit(self, key_id, key, **options):
        upload = Upload(key_id, key.length, Options(**options), self.party.context.library)
        return upload.receive(self, [key.packed.tobytes()])

    def work(self):
        """Do all that is due, and return the messages that may now leave."""
        context = self.party.context
        self.party.advance()
        while context.tasks:
            task = context.tasks.pop(0)
            self.party.run(task.session, lambda task=task: task.then(task.work()))
            self.party.advance()
        self.store.database.commit()
        sent = context.outbox.copy()
        context.outbox.clear()
        return sent

    def crash(self):
        self.store.database.rollback()
        self.party = self.kind(self.config, self.store)
        self.party.restore()

    def job(self, key_id):
        return self.store.jobs.require(key_id)

    def state(self, key_id):
        return state_name(self.job(key_id).state)

    def report(self, key_id):
        return as_record(results.read_report(self, key_id, with_key=False)[1])

    def key(self, key_id):
        job, report = results.read_report(self, key_id, with_key=True)
        data = b"".join(results.released_chunks(self, job, report))
        return Key.from_bytes(data, results.released_bits(report))


class Table:
    def __init__(self, *, pool_keys=8, folders=None, **sections):
        """`sections` are those of config.toml, for both parties."""
        pool, sections = new_batch(pool_keys), {"auth": {"refill_keys": 0}, **sections}
        self.alice, self.bob = self.seats = [
            Seat(kind, offline_config(role, *([folders / role] if folders else []), **sections), pool)
            for role, kind in (("alice", AliceParty), ("bob", BobParty))
        ]
        #: Every (sender's role, envelope) that left a party.
        self.traffic = []
        self.reconnect()

    def reconnect(self):
        """Lose whatever is in transit, and open a new stream."""
        for seat in self.seats:
            seat.inbox.clear()
            seat.party.link_down()
            seat.party.context.outbox.clear()
            seat.party.link_up()

    def submit(self, key_id, keys, **options):
        for seat, key in zip(self.seats, keys, strict=True):
            seat.submit(key_id, key, **options)

    def step(self, tamper=lambda role, envelope: [envelope]):
        """Deliver one message to each party. False when there was none. PeerError passes through."""
        for seat, other in (self.seats, self.seats[::-1]):
            for envelope in seat.work():
                self.traffic.append((seat.config.role, envelope))
                other.inbox.extend(
                    tamper(seat.config.role, wire.Envelope.FromString(envelope.SerializeToString()))
                )
        waiting = [seat for seat in self.seats if seat.inbox]
        for seat in waiting:
            seat.party.receive(seat.inbox.popleft())
        return bool(waiting)

    def run(self, **options):
        while self.step(**options):
            pass

    def reconcile(self, keys, key_id="key", **options):
        """Returns Bob's report, having checked that the two sides agree."""
        self.submit(key_id, keys, **options)
        self.run()
        return self.agreed(key_id)

    def agreed(self, key_id):
        assert self.alice.job(key_id).charged == self.bob.job(key_id).charged
        assert self.alice.state(key_id) == self.bob.state(key_id)
        if self.bob.state(key_id) == "done":
            assert self.alice.key(key_id) == self.bob.key(key_id)
        report = self.bob.report(key_id)
        assert report["leaked_bits"] == self.bob.job(key_id).charged.total == sum(report["leakage"].values())
        return report

    def requests(self):
        """Bob's distinct requests, as {(session, frame, step): Request}."""
        return self._bodies("bob", wire.Request)

    def replies(self):
        return self._bodies("alice", wire.Reply)

    def _bodies(self, sender, kind):
        """Also checks that a message sent again had the same bytes."""
        bodies = {}
        for role, envelope in self.traffic:
            if role == sender and envelope.HasField("body"):
                place = envelope.session, envelope.frame, envelope.step
                assert bodies.setdefault(place, envelope.body) == envelope.body
        return {place: kind.FromString(body) for place, body in bodies.items()}
