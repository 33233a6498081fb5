"""Correcting Bob's key to Alice's, a frame at a time. Each frame ends verified by hash, or discarded."""

from collections.abc import Mapping
from dataclasses import replace

from qrecon_common.base.bits import byte_length
from qrecon_common.codes.probes import DEGREES
from qrecon_common.codes.shape import LEAN_FAMILY, LIFTING_SIZE, MAX_COLUMNS, MAX_REPAIRS, Shape, columns_for
from qrecon_common.config.options import MIN_KEY_BITS
from qrecon_common.crypto.polyhash import PRIME, TAG_BITS, collision_bound
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.machine import Rule, Stage
from qrecon_common.protocol.older import version_1
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.results import StageResult
from qrecon_common.protocol.schemes.choices import SKIP_BITS, Choices, LeanChoices, probe_bits
from qrecon_common.protocol.schemes.frames import (
    MAX_FRAMES,
    MAX_STEPS,
    KeyFrame,
    Probe,
    budget_rows,
    fixed_frame_bits,
)
from qrecon_common.protocol.schemes.report import DISCARDS, describe_frames
from qrecon_common.protocol.storage import Notes, Place
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

#: Only a key's last frame may be shorter. This bounds what a peer can make a key cost in memory.
_MIN_FRAME_BITS = 4096
#: The most probes that may wait for their frames.
MAX_PROBES = 64
#: Bounds what a probe costs Alice in memory and time.
_PROBE_EDGES_PER_COLUMN = 4


class Table(Stage):
    MANY_FRAMES = True
    frames: dict[int, KeyFrame]
    _verified_bits = _discarded_bits = opened_bits = 0
    #: The rows of probes that no frame's budget has paid for yet.
    _unpaid_rows = 0

    def __init__(self, name: str, given: StageResult, origin: Place) -> None:
        super().__init__(name, given, origin)
        self._choices = LeanChoices() if self.terms.profile == "lean" else Choices()
        #: The frames of the probes that start at or after `opened_bits`.
        self.probing: list[KeyFrame] = []

    @staticmethod
    def needed(given: StageResult) -> bool:
        return not given.futile

    @property
    def progress(self) -> tuple[int, int]:
        return self._verified_bits, self._discarded_bits

    @property
    def key_frames(self) -> dict[int, KeyFrame]:
        return {number: frame for number, frame in self.frames.items() if frame.probe is None}

    @property
    def remaining_bits(self) -> int:
        return self.given.key_bits - self.opened_bits

    @property
    def can_open(self) -> bool:
        room = len(self.open) < self.terms.accept.frames_in_flight and len(self.frames) < MAX_FRAMES
        return room and self.remaining_bits > 0

    @property
    def complete(self) -> bool:
        return not self.open and not self.remaining_bits

    def new_frame(self) -> KeyFrame:
        return KeyFrame(offset=self.opened_bits)

    def _cut(self, frame: KeyFrame, bits: int, *, unit: int, least: int) -> None:
        require(self.can_open, "a request passes the limit on frames")
        fits = bits % unit == 0 and least <= bits <= self.remaining_bits - MIN_KEY_BITS
        require(fits or bits == self.remaining_bits, "a frame has the wrong length")
        frame.bits = bits

    def _take(self, frame: KeyFrame) -> None:
        """Once nothing can refuse the frame."""
        self._unpaid_rows -= self._due_rows(frame.bits)
        self.opened_bits += frame.bits
        frame.probed_by = [
            each for each in self.probing if each.probe and each.probe.offset < self.opened_bits
        ]
        self.probing = [each for each in self.probing if each.probe and each.probe.offset >= self.opened_bits]

    def _due_rows(self, bits: int) -> int:
        return min(self._unpaid_rows, -(-budget_rows(self.terms.accept.leak_budget, bits) // 4))

    def most_rows(self, bits: int) -> int:
        """The next frame's budget. Up to a quarter of it pays for probes."""
        return budget_rows(self.terms.accept.leak_budget, bits) - self._due_rows(bits)

    @property
    def probe_rows_left(self) -> int:
        affordable = budget_rows(self.terms.accept.leak_budget, self.remaining_bits) // 8 - self._unpaid_rows
        return affordable if self.terms.probes and len(self.probing) < MAX_PROBES else 0

    def probes_of(self, offset: int, bits: int) -> list[Probe]:
        found = (each.probe for each in self.probing)
        return [each for each in found if each and (each.offset, each.bits) == (offset, bits)]

    def _may_probe(self, frame: KeyFrame, probe: wire.Probe) -> None:
        """With the feature "lean", on bits that no frame has taken, within an eighth of their budget."""
        offset, bits, columns = probe.offset, probe.bits, columns_for(probe.bits)
        require(
            self.can_open and 0 < probe.rows <= min(self.probe_rows_left, columns // 4),
            "Probe passes a limit",
        )
        inside = self.opened_bits <= offset < offset + bits <= self.given.key_bits
        whole_bytes = offset % 8 == 0 and (bits % 8 == 0 or offset + bits == self.given.key_bits)
        require(inside and whole_bytes and columns <= MAX_COLUMNS, "Probe names the wrong bits")
        require(probe.degree in DEGREES and 2 * probe.degree <= columns, "Probe has the wrong degree")
        require(probe.rows * probe.degree <= _PROBE_EDGES_PER_COLUMN * columns, "Probe has too many edges")
        earlier_rows = sum(each.rows for each in self.probes_of(offset, bits))
        frame.probe = Probe(
            offset=offset, bits=bits, degree=probe.degree, rows=probe.rows, earlier_rows=earlier_rows
        )
        self.probing.append(frame)
        self._unpaid_rows += probe.rows

    def _may_open(self, frame: KeyFrame, opening: wire.Open) -> None:
        """The next bits of the key, while fewer than `frames_in_flight` frames are open."""
        frame.set_id = opening.matrix_set_id
        if fixed := self.terms.fixed:
            require(self.can_open, "a request passes the limit on frames")
            frame.bits, frame.first_matrices = (
                min(self.remaining_bits, fixed_frame_bits(fixed)),
                fixed.matrices,
            )
            require(opening.bits == frame.bits, "a frame has the wrong length")
            require(not (opening.family or opening.base_rows or opening.rows), "Open sizes a fixed-rate set")
            self._take(frame)
            return
        self._cut(frame, opening.bits, unit=8, least=_MIN_FRAME_BITS)
        frame.shape = Shape(
            family=opening.family, columns=columns_for(frame.bits), base_rows=opening.base_rows
        )
        frame.most_rows = self.most_rows(frame.bits)
        frame.first_matrices = 1 + (opening.rows > opening.base_rows)
        agreed = opening.family < LEAN_FAMILY or self.terms.probes
        require(frame.shape.valid and agreed, "Open names a set outside the limits")
        require(opening.rows >= opening.base_rows, "Open asks for less than the first matrix")
        require(opening.rows <= frame.most_rows, "Open passes the leakage budget")
        require(
            all(each.syndromes for each in self.probes_of(frame.offset, frame.bits)), "Open overtakes a probe"
        )
        self._take(frame)

    def _may_skip(self, frame: KeyFrame, skip: wire.Skip) -> None:
        """From version 2: the next bits are not worth a syndrome."""
        require(
            not version_1.is_spoken(self.terms.start) and skip.reason in DISCARDS,
            "Skip gives no known reason",
        )
        self._cut(
            frame, skip.bits, unit=fixed_frame_bits(self.terms.fixed) if self.terms.fixed else 8, least=1
        )
        self._take(frame)

    def _may_extend(self, frame: KeyFrame, more: wire.More) -> None:
        """The estimate or the decoder needs more rows of a rate-adaptive set, within the budget."""
        require(frame.steps < MAX_STEPS and more.rows > frame.rows, "More asks for no new row, or too often")
        require(more.rows - frame.rows <= frame.rows_left, "More passes the leakage budget")

    def _may_verify(self, frame: KeyFrame, verify: wire.Verify) -> None:
        """Every check is satisfied."""
        require(frame.steps < MAX_STEPS and max(verify.seed, verify.tag) < PRIME, "Verify is out of range")

    def _may_repair(self, frame: KeyFrame, _: wire.Repair) -> None:
        """Up to three times for a rate-adaptive set, within the budget."""
        require(frame.can_repair, "Repair is not due, or passes the leakage budget")

    def _may_abandon(self, _: KeyFrame, abandon: wire.Abandon) -> None:
        """Bob gives up."""
        require(abandon.reason in DISCARDS, "Abandon gives no known reason")

    def _open_leak(self, frame: KeyFrame, opening: wire.Open) -> Charge:
        if fixed := self.terms.fixed:
            # Parities of fewer bits than the rank cannot tell more than those bits.
            return Charge(
                syndromes=min(fixed.rank, frame.bits), requests=int(not version_1.is_spoken(self.terms.start))
            )
        choice = self._choices.opening(frame.bits, opening.rows - opening.base_rows)
        return Charge(syndromes=LIFTING_SIZE * opening.rows, requests=choice)

    def _probe_leak(self, _: KeyFrame, probe: wire.Probe) -> Charge:
        return Charge(
            syndromes=LIFTING_SIZE * probe.rows, requests=probe_bits(probe.rows, self.given.key_bits)
        )

    def _skip_leak(self, *_: object) -> Charge:
        return Charge(requests=SKIP_BITS)

    def _more_leak(self, frame: KeyFrame, more: wire.More) -> Charge:
        rows = more.rows - frame.rows
        return Charge(syndromes=LIFTING_SIZE * rows, requests=self._choices.more(frame.bits, rows))

    def _verify_leak(self, *_: object) -> Charge:
        return Charge(verification=TAG_BITS, requests=self._choices.verify, verdicts=1)

    def _repair_leak(self, frame: KeyFrame, _: wire.Repair) -> Charge:
        return Charge(syndromes=LIFTING_SIZE * frame.repair_rows, requests=self._choices.repair)

    def _abandon_leak(self, *_: object) -> Charge:
        return Charge(requests=self._choices.abandon)

    def _got_rows(self, frame: KeyFrame, request: wire.Open | wire.More, syndromes: bytes) -> None:
        bits = self.terms.fixed.rows if self.terms.fixed else LIFTING_SIZE * (request.rows - frame.rows)
        require(len(syndromes) == byte_length(bits), "syndromes have the wrong length")
        frame.rows = request.rows

    def _got_probe(self, frame: KeyFrame, probe: wire.Probe, syndromes: bytes) -> None:
        require(8 * len(syndromes) == LIFTING_SIZE * probe.rows, "syndromes have the wrong length")
        if frame.probe:
            frame.probe.syndromes = syndromes

    def _got_repair(self, frame: KeyFrame, _: wire.Repair, syndromes: bytes) -> None:
        require(8 * len(syndromes) == LIFTING_SIZE * frame.repair_rows, "syndromes have the wrong length")
        frame.repairs += 1

    def _got_verdict(self, frame: KeyFrame, verify: wire.Verify, equal: bool) -> str:
        frame.verdicts.append((verify, equal))
        self._verified_bits += frame.bits * equal
        return "verified" if equal else "mismatched"

    def _discard(self, frame: KeyFrame, request: wire.Abandon | wire.Skip, _: bool) -> None:
        frame.discard = request.reason
        self._discarded_bits += frame.bits

    RULES = (
        Rule("new", "open", "syndromes", ("decoding",), _may_open, _open_leak, _got_rows),
        Rule("new", "probe", "syndromes", ("probed",), _may_probe, _probe_leak, _got_probe),
        Rule("new", "skip", "noted", ("discarded",), _may_skip, _skip_leak, _discard),
        Rule("decoding", "more", "syndromes", ("decoding",), _may_extend, _more_leak, _got_rows),
        Rule(
            "decoding", "verify", "equal", ("verified", "mismatched"), _may_verify, _verify_leak, _got_verdict
        ),
        Rule("decoding", "abandon", "noted", ("discarded",), _may_abandon, _abandon_leak, _discard),
        Rule("mismatched", "repair", "syndromes", ("decoding",), _may_repair, _repair_leak, _got_repair),
        Rule("mismatched", "abandon", "noted", ("discarded",), _may_abandon, _abandon_leak, _discard),
    )

    def result(self) -> StageResult:
        bits, fixed = self.given.key_bits, self.terms.fixed
        most_frames = bits // (fixed_frame_bits(fixed) if fixed else _MIN_FRAME_BITS) + 1
        return replace(
            self.given,
            verified={
                at: (each.offset, each.bits) for at, each in self.frames.items() if each.state == "verified"
            },
            discarded_bits=self._discarded_bits,
            epsilon_correctness=(MAX_REPAIRS + 1)
            * (collision_bound(bits) + most_frames * collision_bound(1)),
        )

    def describe(self, report: Report, notes: Mapping[int, Notes]) -> None:
        describe_frames(report, self.terms, self.key_frames, notes)
