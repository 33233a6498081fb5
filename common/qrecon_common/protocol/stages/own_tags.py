"""What each party does with its own time tags while pairing: read them, search them, and make them
records."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qrecon_common.base.records import BASIS, CROSS_CLICK, DOUBLE_CLICK, PAGE_ROWS, Records
from qrecon_common.base.tags import PAGE_TAGS, SECOND, Tags, Times
from qrecon_common.config.timing import Timing
from qrecon_common.pairing.beacon import find_beacon, without_flashes
from qrecon_common.pairing.lock import Ambiguous, Lock, find_lock
from qrecon_common.pairing.pages import from_batch
from qrecon_common.protocol.effects import Compute, Move, Random
from qrecon_common.protocol.moves import Block
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.stages.doubts import act_on
from qrecon_common.protocol.stages.pair import Table
from qrecon_common.protocol.storage import Kind
from qrecon_common.security.models.passive_receiver import PassiveReceiver
from qrecon_common.security.screening.timing import OwnTiming
from qrecon_common.sifting.pages import STORED_CROSS, Page
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.options_pb2 import TagBatch

#: By how much one recording may begin before the other: 0.5 s, and a margin.
MOST_LEAD = 52 * SECOND // 100
#: A search takes so many of a stretch's tags at most.
_SEARCHED_TAGS = 1 << 22
#: A clock that was found in unpublished tags says no more of them than it has bits.
LOCK_BITS = 512


class OwnTags:
    """Reads a party's stored tags by their times, holding only the pages that were last asked for."""

    def __init__(self, block: Block) -> None:
        self._storage, self._pages = block.storage, -(-block.key_bits // PAGE_TAGS)
        self.first, self.last = block.extent.first_time, block.extent.last_time
        self._held: dict[int, Tags] = {}
        #: Each page's first time, as far as it has been read.
        self._starts: list[int] = []

    def between(self, start: int, end: int) -> Move[Tags]:
        parts = []
        for number in range(self._pages):
            if number + 1 < len(self._starts) and self._starts[number + 1] < start:
                self._held.pop(number, None)
                continue
            if number not in self._held:
                page = TagBatch.FromString(self._storage.read_page(Kind.TAGS, number))
                self._held[number] = yield Compute(partial(from_batch, page))
                self._starts += [page.first_time] * (number == len(self._starts))
            parts.append((tags := self._held[number]).between(start, end))
            if tags.times[-1] >= end:
                break
            if tags.times[-1] < start and number + 1 < self._pages:
                del self._held[number]
        return Tags.joined(parts)

    def opening(self, timing: Timing) -> Move[Times]:
        """The times that this party may publish as its opening stretch."""
        return (yield from self.between(self.first, self.first + timing.opening)).times[:PAGE_TAGS]

    def stretches(self, timing: Timing, *, whole: bool) -> Iterator[tuple[int, int]]:
        """Where else the other side's opening stretch may lie, if not in this side's."""
        for start in range(self.first, self.last if whole else self.first + 1, MOST_LEAD):
            yield start, start + MOST_LEAD + timing.opening


def search(opening: Times, own: Times, timing: Timing, drift: float | None = None) -> Lock | None:
    """The clock of `own` against that of the other side's `opening` stretch."""
    own = own[:_SEARCHED_TAGS]
    if timing.beacon_hz and min(opening.size, own.size):
        opening, own = (_without_beacon(each, timing) for each in (opening, own))
    try:
        return find_lock(opening, own, timing.window / 2, drift)
    except Ambiguous:
        raise StopKey(wire.CAUSE_AMBIGUOUS_LOCK) from None


def beacon_in(times: Times, timing: Timing) -> Lock:
    if (beacon := find_beacon(times, SECOND / (timing.beacon_hz or 1))) is None:
        raise StopKey(wire.CAUSE_NO_BEACON)
    return beacon


def _without_beacon(times: Times, timing: Timing) -> Times:
    period = SECOND / (timing.beacon_hz or 1)
    if (beacon := find_beacon(times, period)) is None:
        return times
    return without_flashes(times, beacon.line, period, min(8 * beacon.peak.width, period / 8))


class OwnRounds:
    """Stores a party's rounds as pages of records, as if the lab had submitted them."""

    def __init__(self, block: Block, stage: Table, peak_bin: float) -> None:
        self._block, self._terms, self._waiting, self.rows = block, stage.terms, list[Records](), 0
        self._extent = wire.Extent(indexed=True, marks_clicks=True, basis_rows=[0, 0])
        stated = block.options.timing.recovery_seconds if block.options.timing else None
        recovery = None if stated is None else stated * SECOND
        self.timing = (
            OwnTiming(stage.grid, peak_bin, recovery, pulsed=stage.pulsed) if stage.terms.model else None
        )
        # A restart may have interrupted an earlier pass.
        block.storage.erase(Kind.RECORDS, Kind.GAPS)

    def add(self, records: Records) -> Move[None]:
        if not self._terms.model and records.index is not None:
            # Only a bound has a use for cross clicks.
            kept = records.codes != CROSS_CLICK
            records = Records(codes=records.codes[kept], index=records.index[kept])
        self._waiting.append(records)
        self.rows += records.codes.size
        while self.rows - self._extent.rows >= PAGE_ROWS:
            yield from self._store_page()

    def finish(self) -> Move[None]:
        """Check the detectors' timing, and replace the block's tags by its records."""
        block, model = self._block, self._terms.model
        if not self.rows:
            raise StopKey(wire.CAUSE_NO_OVERLAP)
        if self.timing and isinstance(model, PassiveReceiver):
            key = model.splitter_of(block.config.role)
            shares = np.repeat([1 - key, key] if model.key_basis else [key, 1 - key], 2)
            doubts = self.timing.doubts(
                block.config.role.title(), shares, held_off=bool(model.hold_off_rounds)
            )
            act_on(doubts, self._terms, block.storage)
        if self.rows > self._extent.rows:
            yield from self._store_page()
        if block.extent.HasField("lock"):
            self._extent.lock.CopyFrom(block.extent.lock)
        block.storage.erase(Kind.TAGS)
        block.storage.describe_rounds(self.rows, self._extent)
        block.key_bits, block.extent = self.rows, self._extent

    def _store_page(self) -> Move[None]:
        page, doubles = yield Compute(self._next_page)
        if doubles.any():
            page.planes[0] |= doubles & np.frombuffer((yield Random(doubles.size)), np.uint8)
        extent, storage = self._extent, self._block.storage
        storage.write_page(Kind.RECORDS, number := extent.rows // PAGE_ROWS, page.to_bytes())
        storage.write_page(Kind.GAPS, number, page.gaps)
        extent.rows, extent.last_index = extent.rows + page.rounds, page.last
        extent.has_double_clicks |= bool(doubles.any())

    def _next_page(self) -> tuple[Page, np.ndarray]:
        """The page, and a bit plane of its double clicks."""
        codes = np.concatenate([each.codes for each in self._waiting])
        index = np.concatenate([each.index for each in self._waiting if each.index is not None])
        self._waiting = [Records(codes=codes[PAGE_ROWS:], index=index[PAGE_ROWS:])]
        codes, crossed = codes[:PAGE_ROWS], codes[:PAGE_ROWS] == CROSS_CLICK
        in_1 = np.count_nonzero(codes & BASIS)
        self._extent.basis_rows[0] += int(codes.size - np.count_nonzero(crossed) - in_1)
        self._extent.basis_rows[1] += int(in_1)
        return Page.of(codes | crossed * STORED_CROSS, index[:PAGE_ROWS]), np.packbits(codes & DOUBLE_CLICK)
