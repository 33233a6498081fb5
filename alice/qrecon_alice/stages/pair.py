"""Alice publishes her opening stretch and her test-arm times, and then lays the rounds over her own tags."""

from functools import partial

import numpy as np

from qrecon_common.base.bits import byte_length
from qrecon_common.base.records import Records
from qrecon_common.base.tags import PAGE_TAGS, SECOND, Tags, Times
from qrecon_common.pairing.following import TRACKED_TAGS
from qrecon_common.pairing.pages import batch_size, lock_message, times_batch
from qrecon_common.pairing.windows import SAME_CLOCK, in_arm, place
from qrecon_common.protocol.effects import Compute, Move, Random
from qrecon_common.protocol.moves import BaseMoves, Block
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.stages.own_tags import LOCK_BITS, OwnRounds, OwnTags, search
from qrecon_common.protocol.stages.pair import Table, checked_times
from qrecon_common.protocol.stages.sift import read_pages
from qrecon_common.sifting.pages import page_count
from qrecon_common.v1 import peer_pb2 as wire

#: One answer covers so many segments at most, which bounds the time that it takes.
_SEGMENTS_AT_ONCE = 1 << 10


class Moves(BaseMoves[Table]):
    def __init__(self, block: Block, stage: Table) -> None:
        super().__init__(block, stage)
        self._tags = OwnTags(block)

    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        if request.HasField("opening"):
            return wire.Reply(opened=self._states() if self.stage.pulsed else (yield from self._opening()))
        if request.HasField("search"):
            return wire.Reply(found=(yield from self._search(request.search)))
        if request.HasField("track"):
            return wire.Reply(test_tags=(yield from self._test_tags(request.track.round)))
        clock = request.clock
        clicks = 0 if self.stage.pulsed else (yield from self._place(clock))
        bobs = batch_size(clock.test_tags) + LOCK_BITS * self.stage.pulsed
        self.storage.note_published(bobs + self.stage.named_clicks(clock.detections))
        return wire.Reply(clicks=clicks)

    def _states(self) -> wire.Opened:
        pulses = min(self.stage.opening_pulses, rows := self.block.key_bits)
        pages = read_pages(self.storage, range(page_count(pulses)))
        if self.block.extent.last_index - pages[0].first + 1 != rows:
            raise StopKey(wire.CAUSE_TIMING)
        # Only the opening stretch may leave, so the rest of its last byte is cleared.
        planes = np.concatenate([page.planes[:2] for page in pages], axis=1)[:, : byte_length(pulses)]
        planes[:, -1] &= 0xFF00 >> (pulses - 1) % 8 + 1 & 0xFF
        self.storage.note_published(2 * pulses)
        return wire.Opened(
            bits=planes[0].tobytes(), bases=planes[1].tobytes(), first_index=pages[0].first, rounds=rows
        )

    def _opening(self) -> Move[wire.Opened]:
        """The windows' edges are drawn only now, so that nobody could aim light at them."""
        tags, period = self._tags, int(self.stage.period)
        times = yield from tags.opening(self.stage.timing)
        origin = tags.first + self.stage.timing.opening + int.from_bytes((yield Random(16))) % period
        self.storage.note_published(times.size)
        return wire.Opened(
            tags=times_batch(times), origin=origin, rounds=max((tags.last - origin) // period, 0)
        )

    def _search(self, request: wire.Search) -> Move[wire.Found]:
        timing, bobs = self.stage.timing, checked_times(request.tags)
        drift = -request.drift / (1 + request.drift) if request.HasField("drift") else None
        for start, end in self._tags.stretches(timing, whole=drift is not None):
            own = yield from self._tags.between(start, end)
            if lock := (yield Compute(partial(search, bobs, own.times, timing, drift))):
                self.storage.note_published(bobs.size + LOCK_BITS)
                lock = lock._replace(line=lock.line.inverse())
                return wire.Found(lock=lock_message(lock), first_round=self.stage.grid.round_at(end) + 1)
        raise StopKey(wire.CAUSE_NO_LOCK)

    def _test_tags(self, first: int) -> Move[wire.TestTags]:
        grid, reply, published = self.stage.grid, wire.TestTags(), 0
        end = min(
            self.stage.opened.rounds, (first // grid.segment_rounds + _SEGMENTS_AT_ONCE) * grid.segment_rounds
        )
        for rounds in grid.segments(first, end):
            tags = yield from self._tags.between(*grid.span(rounds))
            reply.segments.append(
                times_batch(tags.times.compress(in_arm(tags.detectors, self.stage.test_basis))[:TRACKED_TAGS])
            )
            if (published := published + batch_size(reply.segments[-1])) >= PAGE_TAGS:
                break
        self.storage.note_published(published)
        return reply

    def _place(self, clock: wire.Clock) -> Move[int]:
        grid, bobs = self.stage.grid, checked_times(clock.test_tags)
        own = OwnRounds(self.block, self.stage, clock.report.peak_bin_seconds * SECOND)

        def records(tags: Tags, rounds: range, flashes: wire.Flashes | None, bobs: Times) -> Records:
            placed = place(tags, grid, rounds, SAME_CLOCK, flashes, clock.beacon_lag)
            if own.timing:
                own.timing.add(placed, bobs)
            return placed.records(grid)

        for number, rounds in enumerate(grid.segments(clock.first_round, clock.end_round)):
            tags = yield from self._tags.between(*(span := grid.span(rounds)))
            flashes, near = (
                clock.flashes[number] if clock.flashes else None,
                bobs[slice(*np.searchsorted(bobs, span))],
            )
            yield from own.add((yield Compute(partial(records, tags, rounds, flashes, near))))
        yield from own.finish()
        return own.rows
