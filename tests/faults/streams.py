"""Random schedules of one stream: its writers and readers, and the nodes' real cutters.

A writer repeats a piece until its node has taken it. A cutter's step is one move, which decides from the
latest snapshot and commits as it goes, so the disk's faults strike inside it. A search's reach and the
buffers are made small here, so that a short stream fills them.
"""

import random
from collections import Counter
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from faults import schedules, wire
from faults.disk import Crash
from faults.invariants import Violation
from faults.node import Node
from faults.workload import ALICE, BOB, NAMES, ROLES, Step, Workload, pool_file
from faults.world import World
from qrecon.lab.simulation import simulate_keys
from qrecon_alice.node.cutter import AliceCutter
from qrecon_bob.node.cutter import BobCutter
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import QreconError
from qrecon_common.base.stream_piece import Piece
from qrecon_common.codes.alignment import WINDOW_BITS
from qrecon_common.config.options import MIN_KEY_BITS, Options
from qrecon_common.config.streams import block_id, checked, stream_of, stream_settings
from qrecon_common.intake import streams as intake
from qrecon_common.v1.peer_pb2 import Envelope

NAME, REACH_BITS = "s", 1500
#: What the protocol charges for Bob's check of a block, and for a run of his searches.
CHECK_BITS, SEARCH_BITS = 2, 32
TOP_UP = Step("top up the pool", lambda loop: loop.call(lambda party: party.store.pool.add(pool_file(1, 40))))
_SMALL = {
    "qrecon_bob.node.cutter.REACH_BITS": REACH_BITS,
    "qrecon_bob.node.cutter._BEHIND_BITS": REACH_BITS + WINDOW_BITS,
    "qrecon_common.engine.stream_failures.REACH_BITS": REACH_BITS,
    "qrecon_common.engine.stream_view.REACH_BITS": REACH_BITS,
    "qrecon_common.engine.stream_view._BUFFERED_BITS": 2048,
}


@contextmanager
def small():
    with ExitStack() as stack:
        for name, value in _SMALL.items():
            stack.enter_context(patch(name, value))
        yield


class Input(NamedTuple):
    """What one side writes: its bits or records, and the spans of them that it does not leave out."""

    whole: Piece
    spans: list


class Case(NamedTuple):
    inputs: tuple[Input, Input]
    block_size: int
    #: How many bits one side has gained, or lost if negative.
    slip: int = 0
    options: Options = Options(qber_hint=0.02)


def whole(bits):
    return Input(Piece(0, bits.size, Key.from_bits(bits)), [(0, bits.size)])


@cache
def sifted(bits, seed):
    return [key.to_bits() for key in simulate_keys(bits, 0.01, seed)]


def draw(rng):
    size = rng.choice((700, 1024, 1024))
    sides, side = list(sifted(rng.choice((2100, 4200, 4200, 9500)), rng.randrange(3))), rng.choice(ROLES)
    kind, slip = rng.choice(("plain", "plain", "gaps", "gaps", "short", "loses", "gains", "repeats")), 0
    bits, at = sides[side], rng.randrange(100, sides[side].size - 100, 100)
    if kind in ("loses", "gains", "repeats"):
        slip = min(rng.choice((1, 300, REACH_BITS)), at if kind == "repeats" else bits.size - at)
        extra = {"loses": bits[:0], "gains": sifted(REACH_BITS, 9)[0][:slip], "repeats": bits[at - slip : at]}
        sides[side] = np.concatenate([bits[:at], extra[kind], bits[at + slip * (kind == "loses") :]])
    elif kind == "short":
        # A side whose excess filled its buffer would wait for the other's next input.
        sides[side] = bits[: max(at, bits.size - 4 * REACH_BITS)]
    inputs = [whole(each) for each in sides]
    for role in ROLES if kind == "gaps" else ():
        edges = [0, *sorted(rng.sample(range(100, bits.size, 100), rng.choice((0, 2, 4)))), bits.size]
        inputs[role] = inputs[role]._replace(spans=list(zip(edges[::2], edges[1::2], strict=True)))
    return Case(tuple(inputs), size, -slip if kind == "loses" else slip)


def opening(case, role, min_entropy_per_bit=None):
    unit = "block_rounds" if case.options.records else "block_bits"
    settings = checked(
        stream_settings(
            case.options, block_seconds=30, min_entropy_per_bit=min_entropy_per_bit, **{unit: case.block_size}
        )
    )
    settings.indexed = case.options.records and case.inputs[role].whole.content.index is not None
    return calling("open", intake.open_stream, settings=settings)


def calling(name, function, **arguments):
    return Step(name, lambda loop: loop.call(partial(function, name=NAME, **arguments)))


def writes(rng, given, *, end=True):
    """Some pieces begin with the end of the one before, as from a writer that has resumed."""
    steps = []
    for first, last in given.spans:
        most = max(last - first, 1000)
        edges = sorted({first, last, *(rng.randrange(first, last) for _ in range(min(most // 1500, 6)))})
        for start, stop in pairwise(edges):
            piece = given.whole.part(max(first, start - rng.choice((0, 0, 77))), stop)
            steps.append(calling(f"write {piece.start} to {stop}", intake.append, pieces=[piece]))
    return [*steps, *[calling("end", intake.append, pieces=[], end=True)] * end]


class CuttersLoop:
    """Stands in for the Loop of a cutter, whose calls return once they are durable."""

    def __init__(self, engine):
        self.engine, self.crashed = engine, False

    def call(self, action):
        future = Future()
        try:
            if self.crashed:
                raise Crash
            self.engine.handle(partial(self.engine.change, action, future))
            self.engine.handle(self.engine.flush)
        except Crash:
            self.crashed = True
            raise
        return future.result(timeout=0)

    erase = call

    def read(self, action):
        if self.engine.urgent:
            self.call(lambda party: None)
        self.engine.read(action, future := Future())
        return future.result(timeout=0)


class StreamingNode(Node):
    @property
    def stream(self):
        return self.engine.snapshot.streams.get(NAME)

    def cut_stream(self):
        seen = self.now, self.stream
        with suppress(QreconError):
            self.idle = None if self.cutter.step() else seen

    @property
    def may_cut(self):
        """Whether anything has changed since the cutter last had nothing to do."""
        return self.stream and not (self.idle and self.idle[0] == self.now and self.idle[1] is self.stream)

    def _start(self):
        super()._start()
        self.cutter, self.idle = (AliceCutter, BobCutter)[self.role](CuttersLoop(self.engine)), None

    def _read_rows(self):
        """To the other invariants, a block that its reader has acknowledged is still done."""
        before = {row.key_id: row for row in self.rows}
        super()._read_rows()
        self.rows = tuple(before[row.key_id] if row.state == "acknowledged" else row for row in self.rows)


class StreamWorld(World):
    def __init__(self, case, steps, seed=0, trace=None, pool_keys=40):
        work = Workload(tuple(map(tuple, steps)), frozenset(), pool_keys)
        super().__init__(work, [StreamingNode(role, work, seed) for role in ROLES], trace)
        #: By block number, as seen on the link: the spans, the most parities, and what a search found.
        self.spans, self.parities, self.losses = {}, Counter(), {}
        self.case, self.cancelled, self.reading = case, False, True

    def moves(self):
        found = super().moves()
        for role, node in enumerate(self.nodes):
            if (view := node.stream) is None:
                continue
            if view.full and (role, "request", None) in found and "write" in self.steps[role][0].name:
                found.remove((role, "request", None))
            if node.may_cut:
                found.append((role, "cut_stream", None))
            ended = view.status(0).ended_blocks
            if self.reading and ended > view.stream.acknowledged and not node.calls:
                found.append((role, "acknowledge", ended))
        return found

    def ended(self):
        return super().ended() and not any(self.steps) and all(node.stream.finished for node in self.nodes)

    def released(self, role=BOB):
        """Each released block's row, by its number."""
        return {stream_of(row.key_id)[1]: row for row in self.views[role].rows if row.released is not None}

    def _cut_stream(self, role, _):
        return (("cut_stream",),)

    def _acknowledge(self, role, blocks):
        return (("request", calling(f"acknowledge {blocks}", intake.acknowledge, blocks=blocks)),)

    def _cancel(self, role, key_id):
        self.cancelled = True
        return super()._cancel(role, key_id)

    def _carry(self, role, outcome, *, closed):
        for state in (Envelope.FromString(data).stream for data in outcome.sent):
            for cut in state.cuts:
                taken = [(span.start, span.end) for span in cut.spans]
                if self.spans.setdefault(cut.number, taken) != taken:
                    raise Violation(f"alice cut block {cut.number} in two ways")
                self.parities[cut.number] = max(self.parities[cut.number], 8 * len(cut.parities))
            self.losses.update((each.number, each.slip) for each in state.losses)
        if outcome.sent:
            self._check_charges(role)
        super()._carry(role, outcome, closed=closed)

    def _check_charges(self, role):
        rows = {row.key_id: row for row in self.views[role].rows}
        for number, parities in self.parities.items():
            row = rows.get(block_id(NAME, number))
            released = row and row.released is not None
            if role == BOB and not released:
                continue
            ledger = Counter(dict(row.ledger) if row else {})
            ledger.subtract(wire.disclosed(self.observer.said.get(row and row.session, frozenset()))[role])
            if ledger["syndromes"] < parities:
                raise Violation(f"{NAMES[role]}'s ledger lacks some of block {number}'s {parities} parities")
            # A search read Bob's bits up to REACH_BITS past where he expected the lost block to end.
            reach = REACH_BITS - sum(self.losses.values())
            read = any(
                lost < number and self.spans[number][0][0] < self.spans[lost][-1][1] + reach
                for lost in self.losses
            )
            if released and ledger["requests"] < CHECK_BITS * bool(parities) + SEARCH_BITS * read:
                raise Violation(f"{NAMES[role]}'s ledger lacks Bob's check of block {number}, or his search")

    def check_blocks(self):
        hers, his = map(self.released, ROLES)
        if {at: sorted(row.ledger) for at, row in hers.items()} != {
            at: sorted(row.ledger) for at, row in his.items()
        }:
            raise Violation("the two ledgers differ on a released block")
        edges = [edge for number in sorted(self.spans) for span in self.spans[number] for edge in span]
        if edges != sorted(edges):
            raise Violation("two blocks overlap, or are out of order")
        bits, got = self.case.inputs[ALICE].whole.content.to_bits(), 0
        for number, row in his.items():
            expected = np.concatenate([bits[start:end] for start, end in self.spans[number]])
            if row.released != np.packbits(expected).tobytes():
                raise Violation(f"block {number} is not the stretch of Alice's input that she named")
            got += expected.size
        common = set.intersection(
            *({at for span in each.spans for at in range(*span)} for each in self.case.inputs)
        )
        # A last remainder may be too short for a block. A slip may cost two blocks, of which the last may
        # have such a remainder joined to it, and the bits that the next parities need.
        allowed = (
            MIN_KEY_BITS - 1 + (2 * self.case.block_size + MIN_KEY_BITS + WINDOW_BITS) * bool(self.case.slip)
        )
        if len(common) - got > allowed and not self.cancelled:
            reasons = {row.key_id: row.reason for row in self.views[BOB].rows if row.released is None}
            raise Violation(f"{len(common) - got} bits that both sides had were lost: {reasons}")
        if any(node.disk.value("SELECT count(*) FROM stream_pieces") for node in self.nodes):
            raise Violation("a finished stream left bits in its buffer")


def run(seed, trace=None):
    """Returns what happened, as counts. Raises Violation."""
    rng = random.Random(seed)
    case, empty_pool = draw(rng), rng.random() < 0.1
    steps = [[opening(case, role), *writes(rng, case.inputs[role])] for role in ROLES]
    for each in steps * empty_pool:
        each.insert(rng.randint(0, 3), TOP_UP)
    with small():
        world = StreamWorld(case, steps, seed % schedules.HOST_SEEDS, trace, 0 if empty_pool else 40)
        counts = schedules.play(rng, world, faulty_moves=600, rates=(0.01, 0.02, 0.04))
    world.check_blocks()
    return counts + Counter({"slip found": sum(map(bool, world.losses.values()))})
