"""Two nodes, their testbeds and the link, and every move that can come next.

A move is (role, name, argument). Each node's inbox holds the events that the link has for it, in order. A
delay is no move of its own: it is any schedule that leaves a move for later.
"""

import copy

from faults import wire
from faults.invariants import Observer, Violation, check_end
from faults.node import IDLE_SECONDS, UNPAIRED_SECONDS, View
from faults.workload import ALICE, BOB, NAMES, ROLES, cancel
from qrecon_common.v1.peer_pb2 import Envelope, Reply

ATTACH, DETACH, WORK = ("attach",), ("detach",), ("work",)
#: Longer than an engine rests after a fault, and than Bob pauses for Alice's pool.
REST_SECONDS = 5
#: The waits, in turn, of a link on which nothing else can happen. The longest let unpaired keys expire.
_PATIENCE = (REST_SECONDS, IDLE_SECONDS + 1, *[REST_SECONDS, UNPAIRED_SECONDS + 1] * 8)
#: Far more than any workload needs: a schedule has some 50 moves, or with a stream some 500.
MOST_MOVES = 4000


class World:
    def __init__(self, workload, nodes, trace=None):
        """`trace` is a list, to which each move adds a line."""
        self.nodes, self.trace, self.sound = list(nodes), trace, workload.sound
        self.views, self.inboxes = [View(), View()], [(), ()]
        #: Each testbed's remaining steps, and whether it awaits the answer to the first.
        self.steps, self.asking = list(workload.steps), [False, False]
        #: Whether the connection that Bob dialled last still carries anything.
        self.live = False
        self.observer, self.crashes, self.disk_faults = Observer(), 0, 0

    def copy(self):
        other = object.__new__(World)
        other.__dict__ = {
            name: value.copy() if type(value) is list else value for name, value in vars(self).items()
        }
        other.nodes, other.observer = [node.copy() for node in self.nodes], copy.copy(self.observer)
        return other

    def state(self):
        """All but the nodes."""
        return *self.inboxes, *self.steps, *self.asking, self.live, self.sound, *self.observer.state()

    def moves(self):
        """Those that are no fault."""
        found = []
        for role, view in enumerate(self.views):
            if self.inboxes[role]:
                found.append((role, "deliver", 1))
            if view.tasks:
                found += [(role, "finish_task", index) for index in range(view.tasks)]
            if view.unflushed:
                found.append((role, "commit", None))
            if view.resting:
                found.append((role, "wait", REST_SECONDS))
            if self.steps[role] and not self.asking[role]:
                after = self.steps[role][0].after
                if not after or all(row.ended for row in view.rows if row.key_id == after):
                    found.append((role, "request", None))
        alice, bob = self.views
        if not (bob.connected or bob.resting or alice.resting or ATTACH in self.inboxes[ALICE]):
            found.append((BOB, "dial", None))
        return found

    def play(self, move, fault=None, *, work=True):
        """`fault` is the disk's. Without `work`, the loop has more events in hand before it works again."""
        role, name, argument = move
        if self.trace is not None:
            self.trace.append(
                f"{NAMES[role]}: {name} {argument if name in ('finish_task', 'wait', 'cut') else ''}".strip()
            )
        if (events := getattr(self, f"_{name}")(role, argument)) is None:
            return None
        return self._apply(role, (*events, WORK) if work and name != "commit" else events, fault)

    def settle(self):
        """Stop the faults, and run until every key has ended."""
        waits = iter(_PATIENCE)
        for _ in range(MOST_MOVES):
            if moves := self.moves():
                self.play(min(moves, key=lambda move: move[1] == "commit"))
            elif self.ended():
                check_end(self.views, self.sound)
                return
            elif seconds := next(waits, None):
                if seconds > IDLE_SECONDS + 1 and not self.live:
                    # gRPC's keepalive ends a half-open connection long before a key expires.
                    self.play((BOB, "cut", ROLES))
                    continue
                for role in ROLES:
                    self.play((role, "wait", seconds))
            else:
                break
        stuck = [
            f"{NAMES[at]}'s {row.key_id}" for at in ROLES for row in self.views[at].rows if not row.ended
        ]
        raise Violation(f"the faults stopped, but this never ended: {', '.join(stuck) or 'the traffic'}")

    def ended(self):
        return all(row.ended for view in self.views for row in view.rows)

    def _deliver(self, role, count):
        events, self.inboxes[role] = self.inboxes[role][:count], self.inboxes[role][count:]
        return events

    def _finish_task(self, role, index):
        return (("finish_task", index),)

    def _commit(self, role, _):
        return WORK, ("flush",)

    def _wait(self, role, seconds):
        return (("wait", seconds),)

    def _request(self, role, _):
        self.asking[role] = True
        return (("request", self.steps[role][0]),)

    def _dial(self, role, _):
        """Alice may still be reading the old connection."""
        self.inboxes, self.live = [(*self.inboxes[ALICE], ATTACH), ()], True
        return (ATTACH,)

    def _crash(self, role, _):
        return (("crash",),)

    def _cancel(self, role, key_id):
        self.sound -= {key_id}
        return (("request", cancel(key_id)),)

    def _expire(self, role, _):
        self.sound = frozenset()
        return (("wait", UNPAIRED_SECONDS + 1),)

    def _cut(self, _, told):
        """All in transit is lost. For a node that is not `told`, the connection is half-open."""
        self.live = False
        for role in ROLES:
            self.inboxes[role] = (DETACH,) if role in told and self.views[role].connected else ()

    def _alter(self, role, _):
        """Flip a bit of the seed that Bob reads next, which only the MACs can reveal."""
        inbox, self.sound = list(self.inboxes[BOB]), frozenset()
        envelope = Envelope.FromString(inbox[0][1])
        seed = Reply.FromString(envelope.body).seed
        envelope.body = Reply(seed=seed[:9] + bytes([seed[9] ^ 1]) + seed[10:]).SerializeToString()
        inbox[0] = "receive", envelope.SerializeToString()
        self.inboxes[BOB] = tuple(inbox)

    def _apply(self, role, events, fault):
        before, outcome = self.views[role], self.nodes[role].apply(events, fault)
        self.views[role] = view = outcome.view
        self.crashes += outcome.crashed
        self.disk_faults += outcome.struck and not outcome.crashed
        if self.trace is not None:
            self.trace[-1] += _describe(role, events, fault, outcome)
        if outcome.errors:
            raise Violation(f"{NAMES[role]} logged an internal error:\n{outcome.errors[0]}")
        for data in outcome.sent:
            self.observer.saw(role, data)
        for step, answer in outcome.answers:
            if self.asking[role] and step is self.steps[role][0]:
                self.asking[role], self.steps[role] = False, self.steps[role][answer != "repeated" :]
            if answer == "accepted" and step.submits:
                self.observer.accepted |= {(role, step)}
        if outcome.sent or outcome.answers or view.rows != before.rows:
            self.observer.check(role, before.rows, self.views)
        self._carry(role, outcome, closed=not view.connected and (before.connected or ATTACH in events))
        return outcome

    def _carry(self, role, outcome, *, closed):
        inbox, peer = self.inboxes[role], 1 - role
        on_old_connection = ATTACH in inbox
        if outcome.sent and self.live and not on_old_connection:
            self.inboxes[peer] += tuple([("receive", data) for data in outcome.sent])
        if on_old_connection and not outcome.crashed:
            if closed:
                self.inboxes[role] = inbox[inbox.index(ATTACH) :]
        elif closed or outcome.crashed:
            self.inboxes[role] = ()
            if self.live:
                self.inboxes[peer], self.live = (*self.inboxes[peer], DETACH), False


def _describe(role, events, fault, outcome):
    def named(sender, data):
        message = wire.parsed(sender, data)
        return f"{message.kind}({message.session[:2].hex()}, frame {message.place[1]})"

    parts = [
        named(1 - role, event[1]) if event[0] == "receive" else str(event[-1])
        for event in events
        if event[0] in ("receive", "request", "attach", "detach")
    ]
    if outcome.struck:
        parts.append(f"FAULT: write {fault + 1} fails" if isinstance(fault, int) else f"FAULT: {fault}")
    parts += [f"sends {named(role, data)}" for data in outcome.sent]
    parts += [f"{step}: {answer}" for step, answer in outcome.answers]
    rows = ", ".join(f"{row.key_id} {row.state}" for row in outcome.view.rows)
    return f"{''.join(f'; {part}' for part in parts)}  [{rows}]"
