"""Bob finds the clock, follows it through the block, and lays Alice's rounds over his tags."""

from collections.abc import Iterator
from functools import partial
from itertools import repeat

import numpy as np

from qrecon_common.base.records import Records
from qrecon_common.base.tags import PAGE_TAGS, SECOND, Tags, Times
from qrecon_common.pairing.clocks import Line
from qrecon_common.pairing.following import Beacon, Follower
from qrecon_common.pairing.lock import Ambiguous, Lock
from qrecon_common.pairing.pages import MAX_SEGMENTS, batch_size, lock_from, lock_message, times_batch
from qrecon_common.pairing.pulses import find_pulses
from qrecon_common.pairing.windows import in_arm
from qrecon_common.protocol.effects import Compute, Move, Send
from qrecon_common.protocol.moves import BaseMoves, Block
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.stages.own_tags import LOCK_BITS, MOST_LEAD, OwnRounds, OwnTags, beacon_in, search
from qrecon_common.protocol.stages.pair import Table, checked_times
from qrecon_common.v1 import peer_pb2 as wire


class Moves(BaseMoves[Table]):
    def __init__(self, block: Block, stage: Table) -> None:
        super().__init__(block, stage)
        self._tags = OwnTags(block)

    def begin(self) -> Move[None]:
        stage = self.stage
        if stage.complete or stage.frames[0].unanswered:
            return
        if stage.frames[0].state == "new":
            yield Send(0, wire.Request(opening={}))
        elif stage.tracked:
            yield from self._go_on(lock_from(self.block.extent.lock), stage.tracked.start)
        elif stage.found.HasField("lock"):
            yield from self._locked(
                lock_from(stage.found.lock), self._searched_until(), stage.found.first_round
            )
        else:
            yield from self._find_clock()

    def answered(self, number: int, reply: wire.Reply) -> Move[None]:
        alices = sum(map(batch_size, (reply.opened.tags, *reply.test_tags.segments)))
        if reply.HasField("clicks"):
            alices += self.stage.named_clicks(self.stage.clock.detections)
        self.storage.note_published(alices + LOCK_BITS * reply.HasField("found"))
        yield from self.begin()

    @property
    def _alices_first(self) -> int:
        return self.stage.opened.tags.first_time

    def _stretches(self) -> list[tuple[int, int]]:
        """A stream that has lost its clock searches its whole block."""
        return list(self._tags.stretches(self.stage.timing, whole=self._has_history))

    @property
    def _has_history(self) -> bool:
        """Whether a stream's earlier block has left a lock, or at least word that it was lost."""
        return self.block.extent.HasField("lock")

    def _searched_until(self) -> int:
        return self._stretches()[-1][1]

    def _find_clock(self) -> Move[None]:
        """By the cheapest way that works. Each stretch of his that a search has looked at is dropped
        whole."""
        stage, first, earlier = self.stage, self._tags.first, self.block.extent.lock
        if stage.timing.beacon_hz:
            yield from self._beacon()
        end = first + stage.timing.opening
        lock = (yield from self._search(first, end)) or self._earlier_lock()
        drift = earlier.drift if self._has_history else None
        for start, end in () if lock else self._stretches():
            if lock := (yield from self._search(start, end, drift)):
                break
        if lock:
            yield from self._locked(lock, end, stage.opening_pulses if stage.pulsed else 0)
        elif stage.pulsed:
            raise self._lost()
        else:
            times = yield from self._tags.opening(stage.timing)
            self._lost()
            self.storage.note_published(times.size)
            yield Send(0, wire.Request(search=wire.Search(tags=times_batch(times), drift=drift)))

    def _search(self, start: int, end: int, drift: float | None = None) -> Move[Lock | None]:
        tags = yield from self._tags.between(start, end)
        if self.stage.pulsed:
            return (yield Compute(partial(self._find_pulses, tags)))
        return (
            yield Compute(
                partial(search, checked_times(self.stage.opened.tags), tags.times, self.stage.timing, drift)
            )
        )

    def _find_pulses(self, tags: Tags) -> Lock | None:
        opened = self.stage.opened
        count = min(self.stage.opening_pulses, opened.rounds)
        bits, bases = (
            np.unpackbits(np.frombuffer(each, np.uint8), count=count) for each in (opened.bits, opened.bases)
        )
        try:
            return find_pulses(tags, bits + 2 * bases, self.stage.period)
        except Ambiguous:
            raise StopKey(wire.CAUSE_AMBIGUOUS_LOCK) from None

    def _earlier_lock(self) -> Lock | None:
        """The lock that a stream's last block left, which bridges a fade in this one's opening stretch."""
        earlier, tags = self.block.extent.lock, self._tags
        if not self._has_history or earlier.lost or earlier.at > self._alices_first:
            return None
        lock = lock_from(earlier)
        return lock if abs(lock.line.image(self._alices_first) - tags.first) < MOST_LEAD else None

    def _lost(self) -> StopKey:
        """Note for a stream's next block that the clock has to be found again."""
        if self._has_history:
            self.block.extent.lock.lost = True
            self.storage.describe_rounds(self.block.key_bits, self.block.extent)
        return StopKey(wire.CAUSE_NO_LOCK)

    def _keep(self, lock: Lock) -> None:
        """Call this only just before a request or a Stop, so that a restart cannot take it for an earlier
        one."""
        self.block.extent.lock.CopyFrom(lock_message(lock))
        self.block.extent.lock.block_start = self._alices_first
        self.storage.describe_rounds(self.block.key_bits, self.block.extent)

    def _locked(self, lock: Lock, searched_until: int, least_round: int) -> Move[None]:
        grid = self.stage.grid
        first = max(grid.round_at(lock.line.inverse().image(searched_until)) + 2, least_round)
        if first >= self._end_round(lock.line):
            self._keep(lock)
            raise StopKey(wire.CAUSE_NO_OVERLAP)
        if self.stage.pulsed:
            yield from self._follow(lock, first, repeat(np.zeros(0, np.int64)))
        else:
            self._keep(lock)
            self.storage.note_published(LOCK_BITS)
            yield Send(0, wire.Request(track={"round": first}))

    def _end_round(self, line: Line) -> int:
        """The first round that either side did not record whole, by this clock."""
        return min(self.stage.grid.round_at(line.inverse().image(self._tags.last)), self.stage.opened.rounds)

    def _go_on(self, lock: Lock, first: int) -> Move[None]:
        if self.stage.tracked.stop < self._end_round(lock.line):
            yield Send(0, wire.Request(track={"round": self.stage.tracked.stop}))
        else:
            yield from self._follow(lock, first, self._alices_test_tags())

    def _alices_test_tags(self) -> Iterator[Times]:
        for step in range(self.stage.frames[0].steps):
            [exchange] = self.storage.read_transcript(self.stage.place(0, step), 1)
            yield from map(checked_times, wire.Reply.FromString(exchange.reply or b"").test_tags.segments)

    def _beacon(self) -> Move[Beacon]:
        timing = self.stage.timing
        openings = checked_times(self.stage.opened.tags), (yield from self._tags.opening(timing))
        alices, bobs = yield Compute(lambda: [beacon_in(times, timing) for times in openings])
        guard = timing.beacon_guard_seconds
        return Beacon(
            SECOND / (timing.beacon_hz or 1), None if guard is None else guard * SECOND, alices, bobs
        )

    def _follow(self, lock: Lock, first: int, alices: Iterator[Times]) -> Move[None]:
        stage, grid = self.stage, self.stage.grid
        beacon = (yield from self._beacon()) if stage.timing.beacon_hz else None
        follower = Follower(grid, lock, stage.test_basis, beacon, pulsed=stage.pulsed)
        own, published = OwnRounds(self.block, stage, follower.bin), list[Times]()
        whole_segments = -(-self._end_round(lock.line) // grid.segment_rounds) * grid.segment_rounds
        segments, end = grid.segments(first, min(whole_segments, stage.opened.rounds))[:MAX_SEGMENTS], first

        def records(tags: Tags, rounds: range, hers: Times) -> Records:
            placed, line = follower.follow(tags, rounds, hers)
            if own.timing:
                own.timing.add(placed, None if stage.pulsed else line.forward(hers))
            if own.timing and not stage.pulsed:
                tested = placed.tags.times.compress(in_arm(placed.tags.detectors, stage.test_basis))
                published.append(line.inverse().forward(tested[: PAGE_TAGS // len(segments)]))
            return placed.records(grid, stage.opened.first_index)

        for segment, hers in zip(segments, alices, strict=False):
            # By an earlier clock, the block's end would tell where in its window his last tag lies.
            if not (rounds := range(segment.start, min(segment.stop, self._end_round(follower.line)))):
                break
            tags = yield from self._tags.between(*grid.span(rounds, follower.line))
            yield from own.add((yield Compute(partial(records, tags, rounds, hers))))
            if (end := rounds.stop) < segment.stop:
                break
        if not follower.seen and lock.line.at <= self._alices_first:
            raise self._lost()
        yield from own.finish()
        self._keep(follower.lock)
        times = np.sort(np.concatenate([np.zeros(0, np.int64), *published]))
        self.storage.note_published(times.size + LOCK_BITS * stage.pulsed)
        clock = wire.Clock(
            first_round=first,
            end_round=end,
            detections=own.rows,
            flashes=follower.flashes,
            beacon_lag=follower.beacon_lag,
            test_tags=times_batch(times),
            report=follower.report(self._alices_first),
        )
        if stage.pulsed:
            clock.report.accidentals = own.rows * follower.background_share()
        yield Send(0, wire.Request(clock=clock))
