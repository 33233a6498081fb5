"""Pairing time tags into numbered rounds, which sifting then takes as it takes any records.

Alice publishes her opening stretch, in which Bob finds the clock. If his recording began too late for that,
she looks for his opening stretch instead. She then gives her test-arm times, from which he follows the clock.

Nothing is charged to this block: no searched stretch is key, and no key-arm time leaves a node. A retry under
other settings could make key of any published tag, so it is charged a bit for each. It is charged for the
clicks that sifting names too: under other delays or channels, those that move to another window or arm show
which detector fired. A retry pays the greater of the two nodes' counts, so each counts the other's tags too.
"""

import math
from collections.abc import Mapping
from typing import cast

from qrecon_common.base.bits import byte_length
from qrecon_common.base.errors import InputError, PeerError
from qrecon_common.base.records import MAX_DETECTIONS, MAX_INDEX
from qrecon_common.base.tags import MAX_TIME, PAGE_TAGS, SECOND, Times
from qrecon_common.config.timing import Timing
from qrecon_common.pairing.following import CLOCK_SAMPLES, PEAK_BINS, TRACKED_TAGS
from qrecon_common.pairing.pages import MAX_SEGMENTS, batch_size, from_batch
from qrecon_common.pairing.windows import Grid
from qrecon_common.protocol.machine import Frame, Rule, Stage
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.results import StageResult
from qrecon_common.protocol.storage import Notes
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.options_pb2 import TagBatch
from qrecon_common.v1.report_pb2 import Report

#: A transmitter publishes so many pulses at most.
MOST_OPENING_PULSES = 1 << 23
#: No honest drift comes near this.
_MOST_DRIFT = 0.01
#: Nor does a peak's width, in picoseconds.
_MOST_WIDTH = SECOND // 100


class Table(Stage):
    opened, found, clock = wire.Opened(), wire.Found(), wire.Clock()
    #: The rounds for which Alice has given her test-arm tags.
    tracked = range(0)
    _alices_clicks = 0

    @staticmethod
    def needed(given: StageResult) -> bool:
        return given.terms.options.timing is not None

    @property
    def timing(self) -> Timing:
        """Bob's. Alice's differs at most in what it says of her own detectors."""
        return cast(Timing, self.terms.options.timing)

    @property
    def pulsed(self) -> bool:
        """Whether Alice is a transmitter, with records by pulse in place of tags."""
        return not self.terms.accept.options.HasField("timing")

    @property
    def test_basis(self) -> int:
        return 1 - self.terms.model.key_basis if self.terms.model else 1

    @property
    def opening_pulses(self) -> int:
        return min(math.ceil(self.timing.opening / self.timing.period), MOST_OPENING_PULSES)

    @property
    def period(self) -> float:
        """Entangled pairs have windows end to end, whether their pump is pulsed or not."""
        return self.timing.period if self.pulsed else round(self.timing.window)

    @property
    def grid(self) -> Grid:
        """Use it only once Alice has opened."""
        timing, period = self.timing, self.period
        recovery = (
            max(timing.recovery_seconds or 0, self.terms.accept.options.timing.recovery_seconds) * SECOND
        )
        origin, window = (-round(period / 2), timing.window) if self.pulsed else (self.opened.origin, period)
        return Grid(origin, period, window, math.ceil(timing.segment_seconds * SECOND / period), recovery)

    def named_clicks(self, detections: int) -> int:
        """How many clicks sifting can name: Bob's `detections`, and Alice's in the same rounds."""
        return detections * (1 if self.pulsed else 2)

    def _may_open(self, _: Frame, __: wire.Opening) -> None:
        """Both sides have finished recording the block."""

    def _got_opening(self, _: Frame, __: wire.Opening, opened: wire.Opened) -> None:
        size = byte_length(min(self.opening_pulses, opened.rounds)) * self.pulsed
        require(len(opened.bits) == len(opened.bases) == size, "Opened has the wrong number of states")
        times = checked_times(opened.tags)
        require(self.pulsed != bool(times.size), "Opened has tags from a transmitter, or none from a tagger")
        require(self.pulsed or times[-1] < opened.origin < MAX_TIME, "Opened begins its rounds too early")
        in_range = opened.first_index + opened.rounds <= MAX_INDEX and opened.rounds * self.period < MAX_TIME
        require(in_range, "Opened has too many rounds")
        self.opened = opened

    def _may_search(self, _: Frame, search: wire.Search) -> None:
        """Alice has a tagger, and Bob has not found her opening stretch in his tags."""
        require(not self.pulsed and checked_times(search.tags).size, "Search has no tags to look for")
        require(abs(search.drift) < _MOST_DRIFT, "Search has a drift out of range")

    def _got_lock(self, _: Frame, __: wire.Search, found: wire.Found) -> None:
        lock = found.lock
        sizes = 1 <= lock.width < _MOST_WIDTH and 1 <= lock.count < MAX_TIME and 1 <= lock.spread < MAX_TIME
        times = max(abs(lock.at), abs(lock.at + lock.offset)) < MAX_TIME
        require(sizes and times and abs(lock.drift) < _MOST_DRIFT, "Found has a lock out of range")
        self.found = found

    def _may_track(self, _: Frame, track: wire.Track) -> None:
        """Alice has a tagger. The rounds lie after every stretch that was searched, and follow on."""
        in_order = track.round == self.tracked.stop if self.tracked else track.round >= self.found.first_round
        require(not self.pulsed and in_order and track.round < self.opened.rounds, "Track is out of order")

    def _got_test_tags(self, _: Frame, track: wire.Track, given: wire.TestTags) -> None:
        size, sizes = self.grid.segment_rounds, [batch_size(each) for each in given.segments]
        require(
            sizes and max(sizes) <= TRACKED_TAGS and sum(sizes[:-1]) < PAGE_TAGS,
            "TestTags has the wrong size",
        )
        grid, end = self.grid, (track.round // size + len(sizes)) * size
        require(end - size < self.opened.rounds, "TestTags goes past Alice's rounds")
        for rounds, batch in zip(grid.segments(track.round, end), given.segments, strict=True):
            times, (start, stop) = checked_times(batch), grid.span(rounds)
            inside = not times.size or start <= int(times[0]) <= int(times[-1]) < stop
            require(inside, "TestTags has a tag outside its segment")
        self.tracked = range(self.tracked.start if self.tracked else track.round, end)

    def _may_end(self, _: Frame, clock: wire.Clock) -> None:
        """The block's rounds lie after the opening stretch, and Bob has followed the clock through them."""
        first, end, size = clock.first_round, clock.end_round, self.grid.segment_rounds
        followed = (
            first >= self.opening_pulses
            if self.pulsed
            else first == self.tracked.start and end <= self.tracked.stop
        )
        require(followed and first < end <= self.opened.rounds, "Clock names rounds out of range")
        require(0 < clock.detections <= min(MAX_DETECTIONS, end - first), "Clock counts too many detections")
        segments = (end - 1) // size - first // size + 1
        expected = segments if self.timing.beacon_hz else 0
        require(segments <= MAX_SEGMENTS and len(clock.flashes) == expected, "Clock has the wrong segments")
        sane = all(
            1 < each.period < 2 * SECOND and 0 <= each.guard + abs(each.first) < 4 * SECOND
            for each in clock.flashes
        )
        require(sane and abs(clock.beacon_lag) < SECOND, "Clock has a beacon out of range")
        checked_times(clock.test_tags)
        report = clock.report
        figures = [
            report.offset_seconds,
            report.drift_ppm,
            report.accidentals,
            report.seconds,
            report.locked_share,
        ]
        finite = all(map(math.isfinite, (*figures, *report.clock_seconds, *report.clock_wander_seconds)))
        samples = len(report.clock_seconds) == len(report.clock_wander_seconds) <= CLOCK_SAMPLES
        peak = (
            len(report.peak_counts) == PEAK_BINS
            and 0.1 / SECOND < report.peak_bin_seconds <= report.peak_width_seconds < 1
        )
        require(finite and samples and peak, "Clock has a report out of range")

    def _ended(self, _: Frame, clock: wire.Clock, clicks: int) -> None:
        require(
            clicks <= (clock.end_round - clock.first_round) * (not self.pulsed), "Alice has too many clicks"
        )
        self.clock, self._alices_clicks = clock, clicks

    RULES = (
        Rule("new", "opening", "opened", ("opened",), _may_open, settle=_got_opening),
        Rule("opened", "search", "found", ("tracking",), _may_search, settle=_got_lock),
        Rule("opened", "track", "test_tags", ("tracking",), _may_track, settle=_got_test_tags),
        Rule("tracking", "track", "test_tags", ("tracking",), _may_track, settle=_got_test_tags),
        Rule("opened", "clock", "clicks", ("paired",), _may_end, settle=_ended),
        Rule("tracking", "clock", "clicks", ("paired",), _may_end, settle=_ended),
    )

    def result(self) -> StageResult:
        return self.given.passing_on(key_bits=self.clock.detections)

    def describe(self, report: Report, notes: Mapping[int, Notes]) -> None:
        if not self.complete:
            return
        clock, pairing = self.clock, report.pairing
        pairing.CopyFrom(clock.report)
        rounds = clock.end_round - clock.first_round
        pairing.seconds = rounds * self.period / SECOND
        if not self.pulsed:
            pairing.accidentals = self._alices_clicks * clock.detections / rounds


def checked_times(batch: TagBatch) -> Times:
    try:
        tags = from_batch(batch)
    except InputError:
        raise PeerError("a batch of tags is malformed") from None
    require(not tags.detectors.any(), "a batch of tags names detectors")
    return tags.times
