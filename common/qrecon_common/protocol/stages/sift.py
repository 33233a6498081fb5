"""Sifting detector records. Bob names all his detections before Alice says anything of her settings.

With N pages of 2^18 detections, frames 1 to N are Detections, the next N are Bases, and the last is Sample.
Nothing is charged: none of this depends on a bit's value, and the bound is conditioned on all of it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from qrecon_common.base.bits import Bytes, Key, byte_length
from qrecon_common.base.errors import InputError, PeerError
from qrecon_common.base.records import MAX_INDEX, MAX_ROWS, PAGE_ROWS, read_gaps
from qrecon_common.codes.interleave import shuffle_spans
from qrecon_common.config.options import MIN_KEY_BITS
from qrecon_common.protocol.effects import Compute, Move
from qrecon_common.protocol.machine import Frame, Rule, Stage
from qrecon_common.protocol.moves import Block
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.results import StageResult
from qrecon_common.protocol.stages.doubts import act_on
from qrecon_common.protocol.storage import Kind, Notes, Storage
from qrecon_common.security.bounds.counts import Pairing
from qrecon_common.security.models.base import RANDOM_DOUBLE_CLICKS
from qrecon_common.security.screening.contradictions import missing_double_clicks, paired_rounds
from qrecon_common.security.screening.own_records import OwnRecords, ticks_per_round
from qrecon_common.security.screening.pairing import pairing_of
from qrecon_common.security.screening.randomness import examine
from qrecon_common.security.shortfall import MISALIGNED
from qrecon_common.sifting.pages import HEADER, Page, page_count
from qrecon_common.sifting.planes import count, select
from qrecon_common.sifting.rounds import Rounds, Sifted
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

#: The stored kind of Alice's bit planes for each page of Bob's detections.
PAIRED = 4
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
    #: None until sifting is over.
    _divided: Sifted | None = None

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

    @property
    def bob_marks_crosses(self) -> bool:
        return bool(self.terms.model and self.terms.model.passive)

    @property
    def alice_marks_crosses(self) -> bool:
        return bool(self.terms.model and self.terms.model.passive and not self.terms.model.prepared)

    @cached_property
    def _pairing(self) -> Pairing | None:
        """Use it only once every page is sifted."""
        model = self.terms.model
        return pairing_of(model, self.rounds, self.given.key_bits) if model else None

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
        model = self.terms.model
        return model.sample_size(count(self.rounds.in_basis(model.key_basis))) if model else 0

    def _plane(self, frame: PageFrame, data: bytes) -> Bytes:
        bits = self.detections_in(frame.page)
        require(len(data) == byte_length(bits), "a string of settings has the wrong length")
        require(
            not (bits % 8 and data[-1] & 0xFF >> bits % 8), "a string of settings is not padded with zeros"
        )
        return np.frombuffer(data, np.uint8)

    def _may_detect(self, frame: PageFrame, detections: wire.Detections) -> None:
        """The next page of rounds, in ascending order, with a passive receiver's cross clicks. Up to eight
        frames may be open."""
        require(self.is_due(frame, 0), "Detections is not due")
        try:
            gaps = read_gaps(detections.gaps, self.detections_in(frame.page))
        except InputError:
            raise PeerError("Detections has the wrong length") from None
        # The first sum cannot overflow, so it vouches for the second.
        small = gaps.itemsize < 8 or gaps.sum(dtype=np.float64) <= MAX_INDEX
        last = detections.first_index + int(gaps.sum(dtype=np.uint64))
        in_order = detections.first_index >= self._next_index and gaps.min(initial=1)
        require(small and in_order and last <= MAX_INDEX, "Detections names rounds out of order")
        if self.bob_marks_crosses:
            self._plane(frame, detections.crosses)
        require(self.bob_marks_crosses or not detections.crosses, "Detections marks cross clicks unasked")
        self._next_index = last + 1

    def _may_compare(self, frame: PageFrame, bases: wire.Bases) -> None:
        """Bob has named every detection, and Alice has answered for this page."""
        require(self.is_due(frame, 1), "Bases is not due")
        self._plane(frame, bases.bases)

    def _may_sample(self, frame: PageFrame, sample: wire.Sample) -> None:
        """Every page is sifted. The sample lies in the key basis, and is empty unless there is one decoy."""
        require(self.is_due(frame, 2), "Sample is not due")
        require(len(sample.positions) == self.sample_size(), "Sample has the wrong size")
        if sample.positions and (model := self.terms.model):
            require(max(sample.positions) < self.given.key_bits, "Sample names no detection")
            inside = count(self._sampled(sample) & self.rounds.in_basis(model.key_basis))
            require(inside == len(sample.positions), "Sample repeats a round, or leaves the key basis")

    def _got_held(self, frame: PageFrame, bobs: wire.Detections, held: bytes) -> None:
        self.rounds.held[_bytes_of(frame)] = self._plane(frame, held)
        if self.bob_marks_crosses:
            self.rounds.crosses[_bytes_of(frame)] = self._plane(frame, bobs.crosses)

    def _got_settings(self, frame: PageFrame, bobs: wire.Bases, alices: wire.Settings) -> None:
        bases, low, high = (
            self._plane(frame, each) for each in (alices.bases, alices.levels_low, alices.levels_high)
        )
        levels = model.levels if (model := self.terms.model) else 3
        unknown = (low | high, high, low & high)[levels - 1]
        require(not unknown.any(), "Settings names an intensity that the source lacks")
        rounds, part, bob_bases = self.rounds, _bytes_of(frame), self._plane(frame, bobs.bases)
        counted = self.alice_marks_crosses and frame.page == 0
        require(
            alices.key_arm_rounds <= MAX_ROWS * counted, "Settings counts key-arm rounds out of turn or range"
        )
        require(self.alice_marks_crosses or not alices.crosses, "Settings marks cross clicks unasked")
        if self.alice_marks_crosses:
            rounds.alice_crosses[part] = self._plane(frame, alices.crosses)
            rounds.alice_key_arm += alices.key_arm_rounds
        rounds.settings[:, part] = bases, low, high
        rounds.sifted[part] = rounds.held[part] & ~(bases ^ bob_bases)
        if self.bob_marks_crosses:
            rounds.bob_bases[part] = bob_bases
            rounds.sifted[part] &= ~(rounds.crosses[part] | rounds.alice_crosses[part])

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

    def _divide(self, sample: wire.Sample) -> Sifted:
        model = self.terms.model
        return self.rounds.divide(model.key_basis if model else None, self._sampled(sample))

    def screen_own(self, block: Block) -> Move[None]:
        """Hold a party's own records against the model, while it still has them."""
        if (model := self.terms.model) is None:
            return
        span, pages = _span(block), range(page_count(block.key_bits))
        records = OwnRecords(model, block.config.role, rounds=block.key_bits, span=span)
        quick = block.key_bits < _QUICK_DETECTIONS and span < 16 * _QUICK_DETECTIONS
        for first in pages[::PAGES_AT_ONCE]:
            yield Compute(
                partial(records.add, read_pages(block.storage, pages[first:][:PAGES_AT_ONCE])), quick
            )
        act_on((yield Compute(records.doubts, quick)), self.terms, block.storage)

    def screen_paired(self, block: Block) -> None:
        """Hold the announced settings against the model, before any bit is published."""
        if (model := self.terms.model) is None or (pairing := self._pairing) is None:
            return
        doubts, extent, role = (
            list(paired_rounds(model, self.rounds, pairing)),
            block.extent,
            block.config.role,
        )
        unseen = not model.sends(role) and not extent.has_double_clicks
        if unseen and extent.marks_clicks:
            gain = block.key_bits * ticks_per_round(*read_pages(block.storage, range(1))) / _span(block)
            doubts += missing_double_clicks(model, role.title(), self.rounds, gain)
        if role == "alice":
            # She knows only whether the form of Bob's records can show a double click.
            unseen |= not self.terms.start.extent.marks_clicks
        act_on(doubts, self.terms, block.storage)
        block.storage.assume([*model.taken_on_trust(pairing), *[RANDOM_DOUBLE_CLICKS] * unseen])

    def keep(self, storage: Storage, bits: Bytes, sample: wire.Sample) -> Move[None]:
        """Replace a party's records by its key and the bits to announce. `bits` is over Bob's detections."""
        key, announced, strings, warnings = yield Compute(partial(self._strings, bits, sample), self.quick)
        storage.admit_sifted(key.length, strings)
        # The gaps go first: once a secret awaits erasure, all that is deleted is overwritten.
        storage.erase(Kind.GAPS, Kind.RECORDS, PAIRED)
        storage.put_key(Kind.SIFTED, key)
        storage.put_key(Kind.ANNOUNCED, announced)
        storage.warn(warnings)
        # An eavesdropper who sees where the sample lies may cut the run, so another draw must be a retry.
        storage.note_announced(2 * len(sample.positions))

    def _strings(self, bits: Bytes, sample: wire.Sample) -> tuple[Key, Key, list[Key], list[str]]:
        """The shuffled key, the bits to announce, the strings to look for in earlier blocks, and warnings."""
        key, announced = (select(bits, each.mask) for each in self._divide(sample))
        # However a later block is sifted, what it shares with this one shows in one of these.
        masks = self.rounds.in_basis(0), self.rounds.in_basis(1), self.rounds.sifted
        # With a source, the key is examined once its bound is known.
        warnings = [] if self.terms.model else examine(key).warnings()
        return shuffle_spans(key), announced, [select(bits, mask) for mask in masks], warnings

    def result(self) -> StageResult:
        bits = self._divided.key.length if self._divided else 0
        return self.given.passing_on(self._divided, self._pairing, key_bits=bits, futile=bits < MIN_KEY_BITS)

    def describe(self, report: Report, notes: Mapping[int, Notes]) -> None:
        sifting = report.sifting
        sifting.detections = self.given.key_bits
        if self._divided is None:
            return
        (key, announced), model = self._divided, self.terms.model
        sifting.paired, sifting.sifted = count(self.rounds.held), key.length + announced.length
        if report.HasField("pairing"):
            report.pairing.coincidences = sifting.paired
        levels = (
            model.levels
            if model
            else 1 + max((at for (_, at), size in key.counts.items() if size), default=0)
        )
        crosses = self._pairing.paired_crosses if self._pairing else ()
        if self.bob_marks_crosses:
            sifting.cross_clicks = count(self.rounds.crosses)
        if self.alice_marks_crosses:
            sifting.alice_cross_clicks = count(self.rounds.alice_crosses)
        for (basis, level), size in key.counts.items():
            in_key, said = not model or basis == model.key_basis, announced.counts[basis, level]
            if level < levels:
                sifting.counts.add(
                    basis=basis,
                    intensity=level,
                    detections=size if in_key else said,
                    sampled=said * in_key,
                    cross_clicks=crosses[basis][level] if crosses else None,
                )
        # With entangled pairs, most of Bob's clicks have no partner.
        prepared = model.prepared if model else not self.terms.options.timing
        if sifting.paired < sifting.detections and prepared:
            report.warnings.append(
                f"Alice has no record of {sifting.detections - sifting.paired:,} of Bob's "
                f"{sifting.detections:,} detections, which were dropped; do both number the rounds alike?"
            )

    def conclude(self, report: Report, ended: StageResult, storage: Storage, *, at_bob: bool) -> None:
        bits, model = ended.key_bits, self.terms.model
        if bits < MIN_KEY_BITS and not model:
            # Chance alone leaves about half.
            remedy = MISALIGNED if 8 * bits < self.given.key_bits else "use a longer block"
            report.reason = f"sifting left {bits} bits, and a key needs {MIN_KEY_BITS}; {remedy}"
        if not (at_bob and self._divided and 0 < bits == ended.verified_bits):
            return
        sifted, corrected = (
            storage.read_key(Kind.SIFTED, 0, bits),
            storage.read_key(Kind.CORRECTED, 0, bits),
        )
        flipped = shuffle_spans(Key(packed=sifted.packed ^ corrected.packed, length=bits), undo=True)
        errors = self._divided.key.count_by_setting(flipped.packed)
        for each in report.sifting.counts:
            if not model or each.basis == model.key_basis:
                each.errors = errors[each.basis, each.intensity]


def read_pages(storage: Storage, numbers: range) -> list[Page]:
    """Some pages of a party's own records."""
    return [
        Page.from_bytes(storage.read_page(Kind.RECORDS, number), storage.read_page(Kind.GAPS, number))
        for number in numbers
    ]


def _span(block: Block) -> int:
    """The rounds from a party's first record to its last."""
    first, _, _ = HEADER.unpack(block.storage.read_page(Kind.RECORDS, 0, HEADER.size))
    return block.extent.last_index - first + 1


def _bytes_of(frame: PageFrame) -> slice:
    return slice(frame.page * PAGE_ROWS // 8, (frame.page + 1) * PAGE_ROWS // 8)
