"""What must hold after every event, and once the faults have stopped."""

from faults import wire
from faults.workload import ALICE, BOB, NAMES, ROLES


class Violation(Exception):
    pass


class Observer:
    """What was seen outside the nodes. Its fields are only ever replaced, so a copy may be shallow."""

    def __init__(self):
        #: By session: the set of (sender, envelope's bytes); and Bob's latest Start.
        self.said, self.starts = {}, {}
        #: By (sender, one-time key's name): the one message that carries its tag.
        self.tags = {}
        #: The (role, step) of each submission that was accepted.
        self.accepted = frozenset()

    def state(self):
        return frozenset(self.said.values()), frozenset(self.starts.items()), self.accepted

    def saw(self, role, data):
        message = wire.parsed(role, data)
        said = self.said.get(message.session, frozenset())
        if message.kind == "start":
            self.starts = {**self.starts, message.session: data}
        if message.kind in ("offer", "stop") or (role, data) in said:
            return
        if message.kind in ("commit", "mac"):
            name = role, wire.parsed(BOB, self.starts[message.session]).value.segment
            if name in self.tags:
                raise Violation(f"{NAMES[role]} authenticated two transcripts with one one-time key")
            self.tags = {**self.tags, name: data}
        # A Start that Alice turned away may be followed by another.
        if message.kind != "start" and any(
            sender == role and wire.parsed(role, other).place == message.place for sender, other in said
        ):
            raise Violation(f"{NAMES[role]} sent two different messages for one step: {message.kind}")
        self.said = {**self.said, message.session: said | {(role, data)}}

    def check(self, role, before, views):
        """After a node has sent or committed anything. `before` are its rows until then."""
        rows = {row.key_id: row for row in views[role].rows}
        self._check_ledger(role, rows)
        for sender, step in self.accepted:
            if sender == role and step.submits not in rows:
                raise Violation(f"{NAMES[role]} lost {step.submits}, which was accepted")
        for row in before:
            # The ID of a key that disclosed nothing may serve again.
            if (
                row.ended
                and rows.get(row.key_id) != row
                and (dict(row.ledger).get("requests") or row.announced)
            ):
                raise Violation(f"{NAMES[role]} changed {row.key_id} after it had ended")
        for row in rows.values():
            if row.ended and row.released is None and not row.reason:
                raise Violation(f"{NAMES[role]} ended {row.key_id} without a reason")
            if (
                role == BOB
                and row.released is not None
                and _released(views[ALICE]).get(row.key_id) != row.released
            ):
                raise Violation(f"bob released bits of {row.key_id} that alice did not")

    def _check_ledger(self, role, rows):
        by_session = {row.session: row for row in rows.values()}
        for session, said in self.said.items():
            if (least := wire.announced(said)[role]) and (
                session not in by_session or by_session[session].announced < least
            ):
                raise Violation(f"{NAMES[role]}'s ledger lacks some of {least} announced bits")
            if not (owed := wire.disclosed(said)[role]):
                continue
            ledger = dict(row.ledger) if (row := by_session.get(session)) else {}
            for category, bits in owed.items():
                if (shown := ledger.get(category, 0)) < bits:
                    raise Violation(
                        f"{NAMES[role]}'s ledger shows {shown} bits of {category}; {bits} were sent"
                    )
            for earlier in wire.parsed(BOB, self.starts[session]).value.options.retry_of:
                first = self.said.get(rows[earlier].session, frozenset())
                carried = wire.disclosed(first)[BOB].total() + wire.announced(first)[BOB]
                if ledger.get("earlier_attempts", 0) < carried:
                    raise Violation(f"{NAMES[role]}'s ledger for {row.key_id} lacks its earlier attempt")


def _released(view):
    return {row.key_id: row.released for row in view.rows if row.released is not None}


def check_end(views, sound):
    """Every key has ended. Those in `sound` had no cause to fail."""
    if _released(views[ALICE]) != _released(views[BOB]):
        raise Violation("one side alone released a key")
    for role in ROLES:
        for row in views[role].rows:
            if row.key_id in sound and row.released is None:
                raise Violation(f"{NAMES[role]} did not release {row.key_id}: {row.reason}")
