"""Parameter estimation. Both parties publish the test basis and the sample, and bound the key's min-entropy.

Those bits are no part of the key, and the bound is conditioned on them, so they are not charged.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from qrecon_common.base.bits import Key, byte_length
from qrecon_common.codes.interleave import shuffle_spans
from qrecon_common.protocol.effects import (
    QUICK_BITS,
    Compute,
    Kind,
    Move,
    NoteAnnounced,
    Notes,
    Place,
    ReadKey,
    Warn,
)
from qrecon_common.protocol.machine import Frame, Rule, Stage
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.results import StageResult
from qrecon_common.protocol.stages.doubts import act_on
from qrecon_common.security.amplification import Amplification, secret_length
from qrecon_common.security.bounds.bound import Counts, Estimate, estimate
from qrecon_common.security.screening.contradictions import announced_errors
from qrecon_common.security.screening.randomness import examine
from qrecon_common.security.shortfall import explain
from qrecon_common.security.source import Source
from qrecon_common.sifting.rounds import Selection, Setting
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

_PIECE_BITS = 1 << 23


class Table(Stage):
    source: Source
    _key: Selection
    _announced: Selection

    def __init__(self, name: str, given: StageResult, origin: Place) -> None:
        super().__init__(name, given, origin)
        assert given.terms.options.source and given.key and given.announced
        self.source, self._key, self._announced = given.terms.options.source, given.key, given.announced
        self._errors, self._compared_bits = Counter[Setting](), 0

    @staticmethod
    def needed(given: StageResult) -> bool:
        return given.terms.options.source is not None

    @property
    def _piece_bits(self) -> int:
        return min(_PIECE_BITS, self._announced.length - self._compared_bits)

    @cached_property
    def counts(self) -> Counts:
        """Once all is announced."""
        key, levels = self.source.key_basis, range(self.source.levels)

        def by_level(counts: Mapping[Setting, int], basis: int) -> tuple[int, ...]:
            return tuple(counts[basis, level] for level in levels)

        return Counts(
            key=by_level(self._key.counts, key),
            test=by_level(self._announced.counts, 1 - key),
            test_errors=by_level(self._errors, 1 - key),
            sample=by_level(self._announced.counts, key),
            sample_errors=by_level(self._errors, key),
        )

    @cached_property
    def found(self) -> Estimate:
        return estimate(self.source, self.counts)

    def _check_piece(self, piece: bytes) -> None:
        bits = self._piece_bits
        padded = not (bits % 8 and piece and piece[-1] & 0xFF >> bits % 8)
        require(len(piece) == byte_length(bits) and padded, "the announced bits have the wrong length")

    def _may_announce(self, _: Frame, announce: wire.Announce) -> None:
        """The next 2^23 bits, or the rest."""
        self._check_piece(announce.bits)

    def _may_bound(self, _: Frame, bound: wire.Bound) -> None:
        """Both nodes reach the same bound."""
        require(bound.min_entropy_bits == self.found.min_entropy_bits, "the two bounds on the key differ")

    def _got_bits(self, _: Frame, bobs: wire.Announce, alices: bytes) -> str:
        self._check_piece(alices)
        flipped = np.frombuffer(bobs.bits, np.uint8) ^ np.frombuffer(alices, np.uint8)
        self._errors.update(self._announced.count_by_setting(flipped, self._compared_bits // 8))
        self._compared_bits += self._piece_bits
        return "new" if self._piece_bits else "announced"

    RULES = (
        Rule("new", "announce", "bits", ("new", "announced"), _may_announce, settle=_got_bits),
        Rule("announced", "bound", "noted", ("bounded",), _may_bound),
    )

    def next_piece(self) -> Move[bytes]:
        """A party's own bits. From here on its ledger counts all of both parties' as published."""
        yield NoteAnnounced(2 * self._announced.length)
        return (yield ReadKey(Kind.ANNOUNCED, self._compared_bits, self._piece_bits)).packed.tobytes()

    def screen(self, *, sender: bool) -> Move[None]:
        """Hold the announced errors and this party's key against the source. A `sender` chose its bits."""
        key: Key = yield ReadKey(Kind.SIFTED, 0, self.given.key_bits)
        found = yield Compute(lambda: examine(shuffle_spans(key, undo=True)), key.length < QUICK_BITS)
        if (ended := self.result()).futile:
            yield Warn(found.warnings())
            return
        doubts = [
            *announced_errors(self.source, self.counts, ended.errors_by_level),
            *found.doubts(self.source, bound=self.found.min_entropy_bits, sender=sender),
        ]
        yield from act_on(doubts, self.terms)

    def result(self) -> StageResult:
        given, counts = self.given, self.counts
        bound = Amplification(min_entropy_bits=self.found.min_entropy_bits, epsilon=self.source.epsilon)
        at_best = secret_length(
            bound, key_bits=given.key_bits, discarded_bits=0, leaked_bits=self.charged.total
        )
        announced = zip(counts.test, counts.sample, counts.test_errors, counts.sample_errors, strict=True)
        return replace(
            given,
            bound=bound,
            futile=given.futile or not at_best.output_bits,
            errors_by_level=tuple(
                (wrong + also_wrong, bits + more) for bits, more, wrong, also_wrong in announced
            ),
        )

    def describe(self, report: Report, notes: Mapping[int, Notes]) -> None:
        source, estimation = self.source, report.estimation
        report.sifting.announced_bits = 2 * self._announced.length * bool(self.frames[0].steps)
        estimation.model, estimation.decoys = source.protocol, source.levels - 1
        estimation.key_basis, estimation.detector_mismatch = source.key_basis, source.detector_mismatch
        estimation.inequalities = source.inequalities
        if self.frames[0].state == "new":
            return
        for each in report.sifting.counts:
            field = "sample_errors" if each.basis == source.key_basis else "errors"
            setattr(each, field, self._errors[each.basis, each.intensity])
        for field in (
            "single_photon_key",
            "single_photon_test",
            "single_photon_errors",
            "phase_error",
            "min_entropy_bits",
        ):
            setattr(estimation, field, getattr(self.found, field))
        for name, value in self.found.epsilons.items():
            estimation.epsilons.add(name=name, value=value)

    def conclude(self, report: Report, ended: StageResult, *, at_bob: bool) -> Move[None]:
        if ended.amplified_bits:
            return
        whole = 0 < ended.key_bits == ended.verified_bits
        blame = partial(explain, self.source, self.counts, ended.final_leak if whole else None)
        shortfall = yield Compute(blame, quick=True)
        report.estimation.limited_by = shortfall.cause
        if shortfall.detections_needed is not None:
            report.estimation.detections_needed = shortfall.detections_needed
        if earlier := ended.leakage.earlier_attempts:
            report.reason = "; ".join(
                filter(None, (report.reason, f"earlier attempts cost {earlier:,} bits"))
            )
        report.reason = "; ".join(filter(None, (report.reason, shortfall.text)))
