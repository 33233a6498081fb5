"""Parameter estimation. Both parties publish the test basis and the sample, and bound the key's min-entropy.

Those bits are no part of the key, and the bound is conditioned on them, so they are not charged.
"""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from qrecon_common.base.bits import byte_length
from qrecon_common.codes.interleave import shuffle_spans
from qrecon_common.protocol.effects import QUICK_BITS, Compute, Move
from qrecon_common.protocol.machine import Frame, Rule, Stage
from qrecon_common.protocol.moves import Block
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.results import StageResult
from qrecon_common.protocol.stages.doubts import act_on
from qrecon_common.protocol.storage import Kind, Notes, Place, Storage
from qrecon_common.security.amplification import Amplification, secret_length
from qrecon_common.security.bounds.counts import Counts, Estimate, Pairing
from qrecon_common.security.models.base import Model
from qrecon_common.security.screening.contradictions import announced_errors
from qrecon_common.security.screening.randomness import examine
from qrecon_common.security.shortfall import costs, explain
from qrecon_common.sifting.rounds import Selection, Setting, Sifted
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

_PIECE_BITS = 1 << 23


class Table(Stage):
    model: Model
    _key: Selection
    _announced: Selection
    _pairing: Pairing

    def __init__(self, name: str, given: StageResult, origin: Place) -> None:
        super().__init__(name, given, origin)
        model, sifted, pairing = given.terms.model, given.find(Sifted), given.find(Pairing)
        assert model and sifted and pairing
        self.model, (self._key, self._announced), self._pairing = model, sifted, pairing
        self._errors, self._compared_bits = Counter[Setting](), 0

    @staticmethod
    def needed(given: StageResult) -> bool:
        return given.terms.model is not None

    @property
    def _piece_bits(self) -> int:
        return min(_PIECE_BITS, self._announced.length - self._compared_bits)

    @cached_property
    def counts(self) -> Counts:
        """What the bound starts from. Use it only once all the bits are announced."""
        key, levels, pairing = self.model.key_basis, range(self.model.levels), self._pairing

        def by_level(counts: Mapping[Setting, int], basis: int) -> tuple[int, ...]:
            return tuple(counts[basis, level] for level in levels)

        return Counts(
            key=by_level(self._key.counts, key),
            test=by_level(self._announced.counts, 1 - key),
            test_errors=by_level(self._errors, 1 - key),
            sample=by_level(self._announced.counts, key),
            sample_errors=by_level(self._errors, key),
            cross=tuple(pairing.paired_crosses[key][: len(levels)]) if self.model.passive else (),
            alice_cross=(pairing.alice_crosses,),
            key_arm=pairing.key_arm,
        )

    @cached_property
    def found(self) -> Estimate:
        return self.model.estimate(self.counts)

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

    def next_piece(self, storage: Storage) -> bytes:
        """The next of a party's own bits. From here on its ledger counts all of both parties' as
        published."""
        storage.note_announced(2 * self._announced.length)
        return storage.read_key(Kind.ANNOUNCED, self._compared_bits, self._piece_bits).packed.tobytes()

    def screen(self, block: Block) -> Move[None]:
        """Hold the announced errors and this party's key against the model."""
        key = block.storage.read_key(Kind.SIFTED, 0, self.given.key_bits)
        found = yield Compute(lambda: examine(shuffle_spans(key, undo=True)), key.length < QUICK_BITS)
        if self.result().futile:
            block.storage.warn(found.warnings())
            return
        sender = self.model.sends(block.config.role)
        doubts = [
            *announced_errors(self.model, self.counts),
            *found.doubts(self.model, bound=self.found.min_entropy_bits, sender=sender),
        ]
        act_on(doubts, self.terms, block.storage)

    def result(self) -> StageResult:
        given = self.given
        bound = Amplification(min_entropy_bits=self.found.min_entropy_bits, epsilon=self.model.epsilon)
        at_best = secret_length(
            bound, key_bits=given.key_bits, discarded_bits=0, leaked_bits=self.charged.total
        )
        return given.passing_on(self.counts, bound=bound, futile=given.futile or not at_best.output_bits)

    def describe(self, report: Report, notes: Mapping[int, Notes]) -> None:
        model, estimation = self.model, report.estimation
        report.sifting.announced_bits = 2 * self._announced.length * bool(self.frames[0].steps)
        estimation.model, estimation.decoys = model.protocol, model.levels - 1
        estimation.key_basis, estimation.detector_mismatch = model.key_basis, model.detector_mismatch
        estimation.inequalities, estimation.receiver = model.inequalities, model.receiver
        estimation.proof = "own" if model.own_proof else "published"
        if self.frames[0].state == "new":
            return
        for each in report.sifting.counts:
            field = "sample_errors" if each.basis == model.key_basis else "errors"
            setattr(each, field, self._errors[each.basis, each.intensity])
        for field in (
            "single_photon_key",
            "single_photon_test",
            "single_photon_errors",
            "good_rounds",
            "phase_error",
            "min_entropy_bits",
        ):
            setattr(estimation, field, getattr(self.found, field))
        for name, value in self.found.epsilons.items():
            estimation.epsilons.add(name=name, value=value)
        for name, bits in costs(model, self.counts).items():
            estimation.costs.add(name=name, bits=bits)

    def conclude(self, report: Report, ended: StageResult, storage: Storage, *, at_bob: bool) -> None:
        if ended.amplified_bits:
            return
        whole = 0 < ended.key_bits == ended.verified_bits
        shortfall = explain(self.model, self.counts, ended.final_leak if whole else None)
        report.estimation.limited_by = shortfall.cause
        if shortfall.detections_needed is not None:
            report.estimation.detections_needed = shortfall.detections_needed
        if earlier := ended.leakage.earlier_attempts:
            report.reason = "; ".join(
                filter(None, (report.reason, f"earlier attempts cost {earlier:,} bits"))
            )
        report.reason = "; ".join(filter(None, (report.reason, shortfall.text)))
