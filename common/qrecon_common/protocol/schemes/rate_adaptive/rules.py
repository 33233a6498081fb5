"""The requests of the rate-adaptive scheme, and the leakage budget that Alice holds them to.

A frame may disclose the share `leak_budget` of its bits. Probes come before any frame pays for them, so they
are a debt: it may reach an eighth of the remaining key's budget, and each frame repays up to a quarter of its
own.
"""

from qrecon_common.codes.probes import DEGREES
from qrecon_common.codes.shape import LEAN_FAMILY, LIFTING_SIZE, MAX_COLUMNS, Shape, columns_for
from qrecon_common.config.options import Options
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.machine import Rule
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.schemes.base import BaseScheme
from qrecon_common.protocol.schemes.frames import MAX_STEPS, Cutter
from qrecon_common.protocol.schemes.rate_adaptive.choices import Choices, LeanChoices, probe_bits
from qrecon_common.protocol.schemes.rate_adaptive.frames import AdaptiveFrame, Probe, probes_on
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

#: The most probes that may wait for their frames.
MAX_PROBES = 64
#: Bounds what a probe costs Alice in memory and time.
_PROBE_EDGES_PER_COLUMN = 4


def _require_rows(syndromes: bytes, rows: int) -> None:
    require(8 * len(syndromes) == LIFTING_SIZE * rows, "syndromes have the wrong length")


class Scheme(BaseScheme[AdaptiveFrame]):
    least_frame_bits = 4096

    def __init__(self, cutter: Cutter[AdaptiveFrame]) -> None:
        super().__init__(cutter)
        self._choices = LeanChoices() if self.terms.profile == "lean" else Choices()
        #: The frames of the probes whose bits no frame has taken yet.
        self.probing: list[AdaptiveFrame] = []
        #: The rows of probes that no frame's budget has paid for yet.
        self._unpaid_rows = 0

    @staticmethod
    def chosen_by(options: Options) -> bool:
        return options.scheme in (None, "nested") and options.matrix_set is None

    @property
    def allows_probes(self) -> bool:
        """Probes came with the feature "lean", and serve every profile."""
        return "lean" in self.terms.start.features

    def new_frame(self, offset: int) -> AdaptiveFrame:
        return AdaptiveFrame(offset=offset)

    def was_cut(self, frame: AdaptiveFrame) -> None:
        self._unpaid_rows -= self._due_rows(frame.bits)
        end = frame.offset + frame.bits
        frame.probed_by = [each for each in self.probing if each.probe and each.probe.offset < end]
        self.probing = [each for each in self.probing if each.probe and each.probe.offset >= end]

    def _budget_rows(self, bits: int) -> int:
        return int(self.terms.accept.leak_budget * bits) // LIFTING_SIZE

    def _due_rows(self, bits: int) -> int:
        """The rows of earlier probes that the next frame pays for, if it has so many bits."""
        return min(self._unpaid_rows, -(-self._budget_rows(bits) // 4))

    def most_rows(self, bits: int) -> int:
        """The rows that the next frame may ask for, if it has so many bits."""
        return self._budget_rows(bits) - self._due_rows(bits)

    @property
    def probe_rows_left(self) -> int:
        affordable = self._budget_rows(self.cutter.remaining_bits) // 8 - self._unpaid_rows
        return affordable if self.allows_probes and len(self.probing) < MAX_PROBES else 0

    def next_probes(self, bits: int) -> list[Probe]:
        """The probes so far of the next frame, if it has so many bits."""
        return probes_on(self.probing, self.cutter.opened_bits, bits)

    def _may_probe(self, frame: AdaptiveFrame, probe: wire.Probe) -> None:
        """With the feature "lean", on bits that no frame has taken, within an eighth of their budget."""
        offset, bits, columns = probe.offset, probe.bits, columns_for(probe.bits)
        key_bits = self.cutter.given.key_bits
        require(0 < probe.rows <= min(self.probe_rows_left, columns // 4), "Probe passes a limit")
        inside = self.cutter.opened_bits <= offset < offset + bits <= key_bits
        whole_bytes = offset % 8 == 0 and (bits % 8 == 0 or offset + bits == key_bits)
        require(inside and whole_bytes and columns <= MAX_COLUMNS, "Probe names the wrong bits")
        require(probe.degree in DEGREES and 2 * probe.degree <= columns, "Probe has the wrong degree")
        require(probe.rows * probe.degree <= _PROBE_EDGES_PER_COLUMN * columns, "Probe has too many edges")
        earlier_rows = sum(each.rows for each in probes_on(self.probing, offset, bits))
        frame.probe = Probe(
            offset=offset, bits=bits, degree=probe.degree, rows=probe.rows, earlier_rows=earlier_rows
        )
        self.probing.append(frame)
        self._unpaid_rows += probe.rows

    def _may_open(self, frame: AdaptiveFrame, opening: wire.Open) -> None:
        """The next bits of the key, with a set and a number of rows of Bob's choice, within the budget."""
        frame.bits = bits = self.cutter.checked_length(opening.bits, unit=8, least=self.least_frame_bits)
        frame.set_id, frame.most_rows = opening.matrix_set_id, self.most_rows(bits)
        frame.shape = Shape(family=opening.family, columns=columns_for(bits), base_rows=opening.base_rows)
        frame.opened_past_first = opening.rows > opening.base_rows
        agreed = opening.family < LEAN_FAMILY or "lean" in self.terms.start.features
        require(frame.shape.valid and agreed, "Open names a set outside the limits")
        require(opening.rows >= opening.base_rows, "Open asks for less than the first matrix")
        require(opening.rows <= frame.most_rows, "Open passes the leakage budget")
        require(all(each.syndromes for each in self.next_probes(bits)), "Open overtakes a probe")

    def _may_extend(self, frame: AdaptiveFrame, more: wire.More) -> None:
        """The estimate or the decoder needs more rows, within the budget."""
        require(frame.steps < MAX_STEPS and more.rows > frame.rows, "More asks for no new row, or too often")
        require(more.rows - frame.rows <= frame.rows_left, "More passes the leakage budget")

    def _may_repair(self, frame: AdaptiveFrame, _: wire.Repair) -> None:
        """Up to three times, within the budget."""
        require(frame.can_repair, "Repair is not due, or passes the leakage budget")

    def _open_leak(self, frame: AdaptiveFrame, opening: wire.Open) -> Charge:
        choice = self._choices.opening(frame.bits, opening.rows - opening.base_rows)
        return Charge(syndromes=LIFTING_SIZE * opening.rows, requests=choice)

    def _probe_leak(self, _: AdaptiveFrame, probe: wire.Probe) -> Charge:
        choice = probe_bits(probe.rows, self.cutter.given.key_bits)
        return Charge(syndromes=LIFTING_SIZE * probe.rows, requests=choice)

    def _more_leak(self, frame: AdaptiveFrame, more: wire.More) -> Charge:
        rows = more.rows - frame.rows
        return Charge(syndromes=LIFTING_SIZE * rows, requests=self._choices.more(frame.bits, rows))

    def _repair_leak(self, frame: AdaptiveFrame, _: wire.Repair) -> Charge:
        return Charge(syndromes=LIFTING_SIZE * frame.repair_rows, requests=self._choices.repair)

    def _got_rows(self, frame: AdaptiveFrame, request: wire.Open | wire.More, syndromes: bytes) -> None:
        _require_rows(syndromes, request.rows - frame.rows)
        frame.rows = request.rows

    def _got_probe(self, frame: AdaptiveFrame, probe: wire.Probe, syndromes: bytes) -> None:
        _require_rows(syndromes, probe.rows)
        if frame.probe:
            frame.probe.syndromes = syndromes

    def _got_repair(self, frame: AdaptiveFrame, _: wire.Repair, syndromes: bytes) -> None:
        _require_rows(syndromes, frame.repair_rows)
        frame.repairs += 1

    RULES = (
        Rule("new", "open", "syndromes", ("decoding",), _may_open, _open_leak, _got_rows),
        Rule("new", "probe", "syndromes", ("probed",), _may_probe, _probe_leak, _got_probe),
        Rule("decoding", "more", "syndromes", ("decoding",), _may_extend, _more_leak, _got_rows),
        Rule("mismatched", "repair", "syndromes", ("decoding",), _may_repair, _repair_leak, _got_repair),
    )

    def charges_of(self, frame: AdaptiveFrame) -> list[Charge]:
        return [each.charges[0] for each in frame.probed_by] + frame.charges

    def syndromes_of(self, frame: AdaptiveFrame) -> int:
        return super().syndromes_of(frame) + frame.opened_past_first

    def describe(self, report: Report) -> None:
        report.scheme, report.profile = "nested", self.terms.profile
