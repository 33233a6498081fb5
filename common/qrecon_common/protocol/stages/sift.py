"""Sifting detector records. Bob names all his detections before Alice says anything of her settings.

With N pages of 2^18 detections, frames 1 to N are Detections, the next N are Bases, and the last is Sample.
Nothing is charged: none of this depends on a bit's value, and the bound is conditioned on all of it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from qrecon_common.base.bits import Bytes, Key, byte_length
from qrecon_common.base.errors import InputError, PeerError
from qrecon_common.base.records import MAX_INDEX, PAGE_ROWS, read_gaps
from qrecon_common.codes.interleave import shuffle_spans
from qrecon_common.config.options import MIN_KEY_BITS
from qrecon_common.protocol.effects import (
    Assume,
    Compute,
    KeepSifted,
    Kind,
    Move,
    NoteAnnounced,
    Notes,
    ReadKey,
    ReadPage,
    Warn,
)
from qrecon_common.protocol.machine import Frame, Rule, Stage
from qrecon_common.protocol.moves import Block
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.results import StageResult
from qrecon_common.protocol.stages.doubts import act_on
from qrecon_common.security.bounds.bound import sample_size
from qrecon_common.security.screening.contradictions import missing_double_clicks, paired_rounds
from qrecon_common.security.screening.own_records import OwnRecords
from qrecon_common.security.screening.randomness import examine
from qrecon_common.security.shortfall import MISALIGNED
from qrecon_common.security.source import RANDOM_DOUBLE_CLICKS
from qrecon_common.sifting.pages import HEADER, Page, page_count
from qrecon_common.sifting.planes import count, select
from qrecon_common.sifting.rounds import Rounds, Selection
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

_PAGES_IN_FLIGHT = 8
#: Records are read so many pages at a time, which bounds the memory when Alice holds every pulse.
PAGES_AT_ONCE = 16
_QUICK_DETECTIONS = 1 << 16


@dataclass(kw_only=True)
class PageFrame(Frame):
    #: 0 for Detections, 1 for Bases and 2 for Sample.
    phase: int
    page: int


class Table(Stage):
    MANY_FRAMES = True
    _next_index = 0
    #: The key and the bits to announce, once sifting is over.
    _divided: tuple[Selection, Selection] | None = None

    @staticmethod
    def needed(given: StageResult) -> bool:
        return given.terms.options.records

    @cached_property
    def rounds(self) -> Rounds:
        return Rounds(byte_length(self.given.key_bits))

    @property
    def pages(self) -> int:
        return page_count(self.given.key_bits)

    @property
    def complete(self) -> bool:
        return self._divided is not None

    @property
    def quick(self) -> bool:
        return self.given.key_bits < _QUICK_DETECTIONS

    def new_frame(self) -> PageFrame:
        if len(self.frames) >= 2 * self.pages:
            return PageFrame(phase=len(self.frames) - 2 * self.pages + 2, page=0)
        return PageFrame(phase=len(self.frames) // self.pages, page=len(self.frames) % self.pages)

    def is_due(self, frame: PageFrame, phase: int) -> bool:
        awaited = ((), (frame.page + 1,), self.open)[min(phase, 2)]
        return (
            frame.phase == phase < 3 and len(self.open) < _PAGES_IN_FLIGHT and self.open.isdisjoint(awaited)
        )

    def detections_in(self, page: int) -> int:
        return min(PAGE_ROWS, self.given.key_bits - page * PAGE_ROWS)

    def sample_size(self) -> int:
        source = self.terms.options.source
        return sample_size(source, count(self.rounds.in_basis(source.key_basis))) if source else 0

    def _plane(self, frame: PageFrame, data: bytes) -> Bytes:
        bits = self.detections_in(frame.page)
        require(len(data) == byte_length(bits), "a string of settings has the wrong length")
        require(
            not (bits % 8 and data[-1] & 0xFF >> bits % 8), "a string of settings is not padded with zeros"
        )
        return np.frombuffer(data, np.uint8)

    def _may_detect(self, frame: PageFrame, detections: wire.Detections) -> None:
        """The next page of rounds, in ascending order. Up to eight frames may be open."""
        require(self.is_due(frame, 0), "Detections is not due")
        try:
            gaps = read_gaps(detections.gaps, self.detections_in(frame.page))
        except InputError:
            raise PeerError("Detections has the wrong length") from None
        # The first sum cannot overflow, so it vouches for the second.
        small = gaps.itemsize < 8 or gaps.sum(dtype=np.float64) <= MAX_INDEX
        last = detections.first_index + int(gaps.sum(dtype=np.uint64))
        in_order = detections.first_index >= self._next_index and gaps.all()
        require(small and in_order and last <= MAX_INDEX, "Detections names rounds out of order")
        self._next_index = last + 1

    def _may_compare(self, frame: PageFrame, bases: wire.Bases) -> None:
        """Bob has named every detection, and Alice has answered for this page."""
        require(self.is_due(frame, 1), "Bases is not due")
        self._plane(frame, bases.bases)

    def _may_sample(self, frame: PageFrame, sample: wire.Sample) -> None:
        """Every page is sifted. The sample lies in the key basis, and is empty unless there is one decoy."""
        require(self.is_due(frame, 2), "Sample is not due")
        require(len(sample.positions) == self.sample_size(), "Sample has the wrong size")
        if sample.positions and (source := self.terms.options.source):
            require(max(sample.positions) < self.given.key_bits, "Sample names no detection")
            inside = count(self._sampled(sample) & self.rounds.in_basis(source.key_basis))
            require(inside == len(sample.positions), "Sample repeats a round, or leaves the key basis")

    def _got_held(self, frame: PageFrame, _: wire.Detections, held: bytes) -> None:
        self.rounds.held[_bytes_of(frame)] = self._plane(frame, held)

    def _got_settings(self, frame: PageFrame, bobs: wire.Bases, alices: wire.Settings) -> None:
        bases, low, high = (
            self._plane(frame, each) for each in (alices.bases, alices.levels_low, alices.levels_high)
        )
        levels = source.levels if (source := self.terms.options.source) else 3
        unknown = (low | high, high, low & high)[levels - 1]
        require(not unknown.any(), "Settings names an intensity that the source lacks")
        rounds, part = self.rounds, _bytes_of(frame)
        rounds.settings[:, part] = bases, low, high
        rounds.sifted[part] = rounds.held[part] & ~(bases ^ self._plane(frame, bobs.bases))

    def _got_sample(self, _: PageFrame, sample: wire.Sample, __: bool) -> None:
        self._divided = self._divide(sample)

    RULES = (
        Rule("new", "detections", "held", ("paired",), _may_detect, settle=_got_held),
        Rule("new", "bases", "settings", ("sifted",), _may_compare, settle=_got_settings),
        Rule("new", "sample", "noted", ("sampled",), _may_sample, settle=_got_sample),
    )

    def _sampled(self, sample: wire.Sample) -> Bytes:
        plane, at = np.zeros_like(self.rounds.held), np.array(sample.positions, np.int64)
        np.bitwise_or.at(plane, at >> 3, (128 >> (at & 7)).astype(np.uint8))
        return plane

    def _divide(self, sample: wire.Sample) -> tuple[Selection, Selection]:
        source = self.terms.options.source
        return self.rounds.divide(source.key_basis if source else None, self._sampled(sample))

    def screen_own(self, block: Block) -> Move[None]:
        """Hold a party's own records against the source, while it still has them."""
        if (source := self.terms.options.source) is None:
            return
        span, pages = (yield from _span(block)), range(page_count(block.key_bits))
        records = OwnRecords(source, block.config.role, rounds=block.key_bits, span=span)
        quick = block.key_bits < _QUICK_DETECTIONS and span < 16 * _QUICK_DETECTIONS
        for first in pages[::PAGES_AT_ONCE]:
            yield Compute(partial(records.add, (yield from read_pages(pages[first:][:PAGES_AT_ONCE]))), quick)
        yield from act_on((yield Compute(records.doubts, quick)), self.terms)

    def screen_paired(self, block: Block) -> Move[None]:
        """Hold the announced settings against the source, before any bit is published."""
        if (source := self.terms.options.source) is None:
            return
        doubts, extent, role = list(paired_rounds(source, self.rounds)), block.extent, block.config.role
        detects = role == "bob" or not source.prepared
        unseen = detects and not extent.has_double_clicks
        if unseen and extent.marks_clicks:
            gain = block.key_bits * (yield from _ticks_per_round()) / (yield from _span(block))
            doubts += missing_double_clicks(source, role.title(), self.rounds, gain)
        if role == "alice":
            # She knows only whether the form of Bob's records can show a double click.
            unseen |= not self.terms.start.extent.marks_clicks
        yield from act_on(doubts, self.terms)
        yield Assume([*source.assume, *[RANDOM_DOUBLE_CLICKS] * unseen])

    def keep(self, bits: Bytes, sample: wire.Sample) -> Move[None]:
        """Replace a party's records by its key and the bits to announce. `bits` is over Bob's detections."""
        kept, warnings = yield Compute(partial(self._strings, bits, sample), self.quick)
        yield kept
        yield Warn(warnings)
        # An eavesdropper who sees where the sample lies may cut the run, so another draw must be a retry.
        yield NoteAnnounced(2 * len(sample.positions))

    def _strings(self, bits: Bytes, sample: wire.Sample) -> tuple[KeepSifted, list[str]]:
        key, announced = (select(bits, each.mask) for each in self._divide(sample))
        # However a later block is sifted, what it shares with this one shows in one of these.
        masks = self.rounds.in_basis(0), self.rounds.in_basis(1), self.rounds.sifted
        kept = KeepSifted(shuffle_spans(key), announced, [select(bits, mask) for mask in masks])
        # With a source, the key is examined once its bound is known.
        return kept, [] if self.terms.options.source else examine(key).warnings()

    def result(self) -> StageResult:
        key, announced = self._divided or (None, None)
        bits = key.length if key else 0
        return replace(self.given, key_bits=bits, key=key, announced=announced, futile=bits < MIN_KEY_BITS)

    def describe(self, report: Report, notes: Mapping[int, Notes]) -> None:
        sifting = report.sifting
        sifting.detections = self.given.key_bits
        if self._divided is None:
            return
        (key, announced), source = self._divided, self.terms.options.source
        sifting.paired, sifting.sifted = count(self.rounds.held), key.length + announced.length
        levels = (
            source.levels
            if source
            else 1 + max((at for (_, at), size in key.counts.items() if size), default=0)
        )
        for (basis, level), size in key.counts.items():
            in_key, said = not source or basis == source.key_basis, announced.counts[basis, level]
            if level < levels:
                sifting.counts.add(
                    basis=basis, intensity=level, detections=size if in_key else said, sampled=said * in_key
                )
        if sifting.paired < sifting.detections and (not source or source.prepared):
            report.warnings.append(
                f"Alice has no record of {sifting.detections - sifting.paired:,} of Bob's "
                f"{sifting.detections:,} detections, which were dropped; do both number the rounds alike?"
            )

    def conclude(self, report: Report, ended: StageResult, *, at_bob: bool) -> Move[None]:
        bits, source = ended.key_bits, self.terms.options.source
        if bits < MIN_KEY_BITS and not source:
            # Chance alone leaves about half.
            remedy = MISALIGNED if 8 * bits < self.given.key_bits else "use a longer block"
            report.reason = f"sifting left {bits} bits, and a key needs {MIN_KEY_BITS}; {remedy}"
        if not (at_bob and ended.key and 0 < bits == ended.verified_bits):
            return
        sifted, corrected = (yield ReadKey(Kind.SIFTED, 0, bits)), (yield ReadKey(Kind.CORRECTED, 0, bits))
        flipped = shuffle_spans(Key(packed=sifted.packed ^ corrected.packed, length=bits), undo=True)
        errors = ended.key.count_by_setting(flipped.packed)
        for each in report.sifting.counts:
            if not source or each.basis == source.key_basis:
                each.errors = errors[each.basis, each.intensity]


def read_pages(numbers: range) -> Move[list[Page]]:
    """Some pages of a party's own records."""
    pages = []
    for number in numbers:
        stored, gaps = (yield ReadPage(Kind.RECORDS, number)), (yield ReadPage(Kind.GAPS, number))
        pages.append(Page.from_bytes(stored, gaps))
    return pages


def _span(block: Block) -> Move[int]:
    """The rounds from a party's first record to its last."""
    first, _, _ = HEADER.unpack((yield ReadPage(Kind.RECORDS, 0, HEADER.size)))
    return block.extent.last_index - first + 1


def _ticks_per_round() -> Move[int]:
    """An index may count clock ticks, of which a round takes many."""
    [page] = yield from read_pages(range(1))
    return max(int(np.gcd.reduce(read_gaps(page.gaps, page.rounds))), 1)


def _bytes_of(frame: PageFrame) -> slice:
    return slice(frame.page * PAGE_ROWS // 8, (frame.page + 1) * PAGE_ROWS // 8)
