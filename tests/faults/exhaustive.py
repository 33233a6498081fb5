"""Every interleaving of a workload's moves, with up to a given number of faults.

A node is deterministic, so each of its states takes each event for real only once. The search then runs on
the remembered outcomes, and does not enter a state of the whole world twice.
"""

import random
from typing import NamedTuple

from faults.fingerprint import digest, fingerprint
from faults.invariants import Violation
from faults.node import UNPAIRED_SECONDS, Node
from faults.workload import BOB, ROLES
from faults.world import MOST_MOVES, World

FAULTS = "crash", "crash after commit", "commit fails", "commit stands but fails", "cut", "cancel", "expire"


class Explored(NamedTuple):
    states: int
    moves: int
    #: The states in which no move but a fault is left.
    ends: int
    node_states: int
    #: The events that a real engine took, replays aside.
    node_events: int


class SteadyNode(Node):
    """Its random source repeats itself for each key, and its date moves only to let keys expire.

    So states that would differ only in their seeds and their time stamps are one.
    """

    durable, date = None, 1000.0

    def wait(self, seconds):
        super().wait(seconds)
        self.date += seconds * (seconds > UNPAIRED_SECONDS)

    def _time(self):
        return self.date

    def _slept(self):
        return self.date - self.now

    def _random(self, size):
        return random.Random(self.disk.value("SELECT count(*) FROM jobs")).randbytes(size)

    def _read_rows(self):
        super()._read_rows()
        self.durable = self.disk.digest()


class Graph:
    """One node's states so far. A state is reached again by replaying the events that first led to it."""

    def __init__(self, role, workload):
        self._new = lambda: SteadyNode(role, workload)
        self._node, self._at = self._new(), 0
        self.histories, self.outcomes, self._numbers = [()], {}, {fingerprint(self._node): 0}
        self._survivors = [self._survives()]

    def follow(self, state, events, fault):
        # States that leave the same behind them have the same crash.
        key = (self._survivors[state] if events[0] == ("crash",) else state), events, fault
        if key not in self.outcomes:
            if self._at != state:
                self._node = self._new()
                for step in self.histories[state]:
                    self._node.apply(*step)
            outcome = self._node.apply(events, fault)
            self._at = self._numbers.setdefault(fingerprint(self._node), len(self.histories))
            if self._at == len(self.histories):
                self.histories.append((*self.histories[state], (events, fault)))
                self._survivors.append(self._survives())
            self.outcomes[key] = self._at, outcome
        return self.outcomes[key]

    def _survives(self):
        return digest((self._node.durable, self._node.date, self._node.calls))


class Position:
    """It stands in for a Node, and can be copied."""

    def __init__(self, graph, state=0):
        self.graph, self.state = graph, state

    def copy(self):
        return Position(self.graph, self.state)

    def apply(self, events, fault):
        self.state, outcome = self.graph.follow(self.state, events, fault)
        return outcome


def _faults(world, kinds):
    """Each is a move and the disk's fault during it."""
    for role, view in enumerate(world.views):
        for kind in kinds:
            if kind == "crash" or (kind == "expire" and not all(row.ended for row in view.rows)):
                yield (role, kind, None), None
            elif "commit" in kind and view.unflushed:
                yield (role, "commit", None), kind
            elif kind == "cancel":
                yield from (((role, kind, row.key_id), None) for row in view.rows if not row.ended)
    if "cut" in kinds and world.live:
        yield from (((BOB, "cut", told), None) for told in (ROLES, (BOB,)))


class Search:
    def __init__(self, workload, *, prompt=False):
        """If `prompt`, a node that has anything to commit does so before any other move but a fault."""
        self._workload, self._prompt = workload, prompt
        self._graphs = [Graph(role, workload) for role in ROLES]
        self._seen, self._moves, self._ends = set(), 0, 0

    def run(self, most_faults, kinds=FAULTS):
        """Yields the totals after 0 faults, 1, and so on. A state is met first with the fewest faults."""
        reached = []
        self._visit(self._start(), (), reached if most_faults else None, set())
        yield self._totals()
        for faults in range(1, most_faults + 1):
            before, reached = reached, [] if faults < most_faults else None
            for world, path in before:
                for step in _faults(world, kinds):
                    self._visit(*self._after(world, path, step), reached, set())
            yield self._totals()

    def _start(self, trace=None):
        return World(self._workload, map(Position, self._graphs), trace)

    def _visit(self, world, path, reached, ancestors):
        state = world.nodes[0].state, world.nodes[1].state, *world.state()
        if state in ancestors or len(ancestors) > MOST_MOVES // 4:
            self._fail(Violation("the faults stopped, but the traffic never ended"), path)
        if state in self._seen:
            return
        self._seen.add(state)
        if reached is not None:
            reached.append((world, path))
        moves = world.moves()
        if self._prompt:
            moves = [move for move in moves if move[1] == "commit"][:1] or moves
        if not moves:
            self._ends += 1
            try:
                world.copy().settle()
            except Violation as violation:
                self._fail(violation, path)
        ancestors.add(state)
        for move in moves:
            self._visit(*self._after(world, path, (move, None)), reached, ancestors)
        ancestors.remove(state)

    def _after(self, world, path, step):
        world, path = world.copy(), (path, step)
        self._moves += 1
        try:
            world.play(*step)
        except Violation as violation:
            self._fail(violation, path)
        return world, path

    def _fail(self, violation, path):
        steps, trace = [], []
        while path:
            path, step = path
            steps.append(step)
        world = self._start(trace)
        try:
            for step in reversed(steps):
                world.play(*step)
            world.settle()
        except Violation:
            pass
        violation.add_note("\n".join(trace))
        raise violation

    def _totals(self):
        states = sum(len(graph.histories) for graph in self._graphs)
        events = sum(len(graph.outcomes) for graph in self._graphs)
        return Explored(len(self._seen), self._moves, self._ends, states, events)
