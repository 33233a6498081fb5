"""Random schedules with key delivery: real key stores, applications that take keys, and an operator.

Blocks are made small here, so that a short secret is cut into several, as one of over 2^27 bits is.
"""

import random
from collections import Counter
from dataclasses import replace
from functools import cache, partial
from unittest.mock import patch

from faults import schedules, workload
from faults.disk import COMMIT_FAULTS, Disk
from faults.invariants import Violation
from faults.node import Node
from faults.workload import NAMES, ROLES, Step, Workload
from faults.world import REST_SECONDS, World
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.errors import LimitError, NotFoundError, UnavailableError
from qrecon_common.engine.engine import Engine
from qrecon_common.protocol.storage import Kind
from qrecon_common.service.delivery.depositor import Depositor
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.service.delivery.layout import LAYOUT
from qrecon_common.v1.report_pb2 import Report

#: A tag key of 16 bytes, and three keys of 32.
BLOCK_BYTES, KEY_BYTES = 112, 32
#: No schedule lasts so long, and each jump of the date is longer.
EXPIRE_SECONDS = 10**7
_PARTIES = {"master": "sender", "slave": "receiver"}
#: More than the blocks of any secret here, each of which takes one turn of the engine.
_TURNS = 8
#: How often a move is preceded by one of this file's, and the weights of those.
_EXTRA_SHARE, _EXTRAS = 0.25, {"issue": 6, "collect": 6, "key_store_fault": 1, "jump": 1}


class DeliveringNode(Node):
    def __init__(self, role, work, seed, master, damaged):
        """`damaged` is the ID of a key whose secret this node can never read to its end, or None."""
        self.master, self.damaged, self.date_error = master, damaged, 0
        self.key_disk = Disk(NAMES[role], LAYOUT)
        #: By key ID, each secret that the store has held. And what the latest application's call gave.
        self.secrets, self.reply = {}, None
        super().__init__(role, work, seed)

    def jump(self, seconds):
        self.date_error += seconds

    def key_store_fault(self, fault):
        self.key_disk.fault = fault

    def ask(self, action):
        self.reply = None
        try:
            self.reply = action(self.key_store)
        except (LimitError, NotFoundError, UnavailableError) as error:
            self.reply = error

    def _time(self):
        return self.now + self.date_error

    def _engine(self, party_type, host):
        settings = replace(self.config.delivery, enabled=True, master=self.master)
        self.config = replace(self.config, delivery=replace(settings, expire_seconds=EXPIRE_SECONDS))
        # The key store opens anew: uncommitted writes and temporary tables are gone.
        self.key_disk.fault = None
        self.key_disk.rollback()
        for kind, name in self.key_disk.rows("SELECT type, name FROM sqlite_temp_master").fetchall():
            self.key_disk.write(f"DROP {kind} temp.{name}")
        with patch("qrecon_common.service.delivery.key_store.Database", lambda *_: self.key_disk):
            self.key_store = KeyStore("", NAMES[self.role], host=host)
        self.depositor = Depositor(self.key_store, self.config.delivery)
        self._sound_read = self.store.pieces.read
        self.store.pieces.read = self._read
        return Engine(party_type, self.config, self.store, host=host, committed=self.depositor.move)

    def _read(self, number, kind, start, end):
        block = self.store.blocks.numbered(number)
        if kind is Kind.SECRET and block.key_id == self.damaged and end == len(self.secrets[block.key_id]):
            raise UnavailableError("a page of the store is damaged")
        return self._sound_read(number, kind, start, end)

    def _fetch(self, key_id):
        block = self.store.blocks.require(key_id)
        size = Report.FromString(self.store.blocks.report(block)).amplification.secret_bits // 8
        self.secrets[key_id] = self._sound_read(block.number, Kind.SECRET, 0, size)
        return self.secrets[key_id]

    def _read_rows(self):
        """To the other invariants, a key that has moved to the key store is still done."""
        before = {row.key_id: row for row in self.rows}
        super()._read_rows()
        self.rows = tuple(before[row.key_id] if row.state == "acknowledged" else row for row in self.rows)


class DeliveryWorld(World):
    def __init__(self, work, nodes, trace=None):
        super().__init__(work, nodes, trace)
        #: The bytes of every key that either side has issued, and the keys that each has yet to collect.
        self.issued, self.due = set(), [[], []]
        #: How many keys may have left a key store in a reply that a fault then lost.
        self.lost, self.counts = 0, Counter()

    def extra_move(self, rng):
        if rng.random() > _EXTRA_SHARE:
            return None
        role, (name,) = rng.choice(ROLES), rng.choices(list(_EXTRAS), list(_EXTRAS.values()))
        fault = rng.choice((0, 1, 2, *COMMIT_FAULTS))
        seconds = rng.choice((2, -2)) * EXPIRE_SECONDS
        self.counts[name.replace("_", " ")] += name in ("key_store_fault", "jump")
        return role, name, {"key_store_fault": fault, "jump": seconds}.get(name)

    def _jump(self, role, seconds):
        return (("jump", seconds),)

    def _key_store_fault(self, role, fault):
        return (("key_store_fault", fault),)

    def _cancel(self, role, key_id):
        """A cancel that comes late would withdraw the secret, which here only the operator does."""
        return (
            super()._cancel(role, key_id)
            if key_id not in self.nodes[role].secrets and not (self.nodes[role].disk.dirty)
            else None
        )

    def _issue(self, role, _):
        reply = self._ask(role, partial(KeyStore.issue, **_PARTIES, number=1, size_bits=8 * KEY_BYTES))
        if not isinstance(reply, list):
            self.lost += not isinstance(reply, LimitError)
            return
        (key,) = reply
        if key.secret in self.issued:
            raise Violation(f"{NAMES[role]} issued a key that had been issued before")
        if not any(key.secret in secret for secret in self.nodes[role].secrets.values()):
            raise Violation(f"{NAMES[role]} issued a key that is no part of a released secret")
        self.issued.add(key.secret)
        self.due[1 - role].append(key)
        self.counts["key issued"] += 1

    def _collect(self, role, _):
        if not self.due[role]:
            return
        key = self.due[role].pop(0)
        collect = partial(KeyStore.collect, key_ids=[key.key_id], **_PARTIES)
        if isinstance(reply := self._ask(role, collect), NotFoundError):
            self.due[role].append(key)
        elif isinstance(reply, list):
            if reply != [key]:
                raise Violation(f"{NAMES[role]} gave other bytes under a key ID than its issuer did")
            if isinstance(self._ask(role, collect), list):
                raise Violation(f"{NAMES[role]} delivered a key twice")

    def _ask(self, role, action):
        """None if the node crashed."""
        if self.trace is not None:
            self.trace.append(f"{NAMES[role]}: an application calls {action.func.__name__}")
        self._apply(role, (("ask", action),), None)
        return self.nodes[role].reply

    def settle(self):
        for node in self.nodes:
            node.key_disk.fault = None
        super().settle()
        self._take_turns()
        stuck = {key_id for role in ROLES for key_id in self._stuck(role)}
        for key_id in stuck:
            self.counts["key withdrawn"] += 1
            for role in ROLES:
                self._apply(role, (("request", _withdraw(key_id)), ("flush",)), None)
        self._take_turns()
        for role, node in enumerate(self.nodes):
            if node.store.blocks.undelivered() or node.store.blocks.withdrawals() or node.depositor.warnings:
                raise Violation(f"{NAMES[role]} could not be cleared of a secret that cannot be delivered")
        self._drain(stuck)

    def _take_turns(self):
        for role in ROLES * _TURNS:
            self.play((role, "wait", REST_SECONDS))
            self.play((role, "commit", None))

    def _stuck(self, role):
        node = self.nodes[role]
        stuck = [block.key_id for block in node.store.blocks.undelivered()]
        for key_id in stuck:
            if key_id != node.damaged:
                raise Violation(f"{NAMES[role]} never delivered {key_id}")
            if not any(key_id in warning for warning in node.depositor.warnings):
                raise Violation(f"{NAMES[role]} does not warn that {key_id} is stuck")
        return stuck

    def _drain(self, withdrawn):
        """The applications take all that there is. It must be every secret but for its blocks' tag keys."""
        secrets = self.nodes[0].secrets
        before = set(self.issued)
        for role in ROLES:
            for _ in range(self.nodes[role].key_store.issuable_keys()):
                self._issue(role, None)
        gone = {key for key_id in withdrawn for key in _keys_in(secrets[key_id])}
        if gone & (self.issued - before):
            raise Violation("a key was issued from a secret that had been withdrawn")
        for role in ROLES:
            for _ in range(len(self.due[role])):
                self._collect(role, None)
            if any(key.secret not in gone for key in self.due[role]):
                raise Violation(f"{NAMES[role]} does not have a key that the other side issued")
        whole = {key for secret in secrets.values() for key in _keys_in(secret)}
        if (missing := len(whole - gone - self.issued)) > self.lost:
            raise Violation(f"{missing} keys of the released secrets could never be issued")


def _keys_in(secret):
    for start in range(0, len(secret), BLOCK_BYTES):
        block = secret[start : start + BLOCK_BYTES]
        yield from (block[end - KEY_BYTES : end] for end in range(len(block), 16 + KEY_BYTES - 1, -KEY_BYTES))


def _withdraw(key_id):
    return Step(
        f"withdraw {key_id}", lambda loop: loop.call(lambda party: party.cancel(key_id, withdraw=True))
    )


@cache
def _submissions(number, bits):
    options = workload.amplified(bits, qber_hint=0.01)
    return [
        workload.submit(f"secret-{number}", key, options) for key in simulate_keys(bits, 0.01, bits + number)
    ]


def run(seed, trace=None):
    """Returns what happened, as counts. Raises Violation."""
    rng = random.Random(seed)
    pairs = [_submissions(number, rng.choice((1280, 4096))) for number in range(rng.randint(1, 3))]
    key_ids = [pair[0].submits for pair in pairs]
    work = Workload(tuple(zip(*pairs, strict=True)), frozenset(key_ids), pool_keys=8)
    master = rng.choice(("both", "both", *NAMES))
    with (
        patch("qrecon_common.service.delivery.depositor.MAX_BLOCK_BYTES", BLOCK_BYTES),
        patch("qrecon_common.service.delivery.key_store.MAX_BLOCK_BYTES", BLOCK_BYTES),
    ):
        damaged = [rng.choice(key_ids) if rng.random() < 0.2 else None for _ in ROLES]
        nodes = [
            DeliveringNode(role, work, seed % schedules.HOST_SEEDS, master, damaged[role]) for role in ROLES
        ]
        world = DeliveryWorld(work, nodes, trace)
        return schedules.play(rng, world, world.extra_move) + world.counts
