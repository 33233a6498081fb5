"""Where one block's bits went, from its detections to its secret."""

from collections.abc import Iterator
from typing import NamedTuple

from qrecon_common.v1.report_pb2 import Report


class Step(NamedTuple):
    name: str
    meaning: str
    #: None for the first step and the last, which are totals.
    lost: int | None
    left: int


def account(report: Report, *, released: bool) -> list[Step]:
    """No step takes more than is left, so the losses and the last line add up to the first."""
    if report.HasField("sifting"):
        steps = [Step("Detections", "by Bob", None, report.sifting.detections)]
    else:
        steps = [Step("Sifted key", "as submitted", None, report.key_bits)]
    if report.HasField("amplification") or not released:
        end = Step("Secret", "bits released", None, report.amplification.secret_bits if released else 0)
    else:
        end = Step("Remaining", "the most that can be secret; not amplified", None, report.remaining_bits)
    for name, meaning, bits in _losses(report):
        if steps[-1].left:
            lost = min(max(bits, 0), steps[-1].left)
            steps.append(Step(name, meaning, lost, steps[-1].left - lost))
    if (rest := steps[-1].left - end.left) > 0:
        why = ("Rounding", "to whole bytes") if released else ("Not released", "the block failed")
        steps.append(Step(*why, rest, end.left))
    return [*steps, end]


def _losses(report: Report) -> Iterator[tuple[str, str, int]]:
    sifting, found, amplified = report.sifting, report.estimation, report.amplification
    paired = report.pairing.coincidences
    if sifting.counts and 0 < paired < sifting.detections:
        yield "Pairing", "Alice had no click in the same window", sifting.detections - paired
        yield "Sifting", "the bases differ, or either side had a cross click", paired - sifting.sifted
    elif sifting.counts:
        if sifting.HasField("cross_clicks"):
            yield "Cross clicks", "Bob had a click in both bases", sifting.cross_clicks
        unsifted = sifting.detections - sifting.cross_clicks - sifting.sifted
        yield (
            "Sifting",
            "the bases differ, or Alice has no record"
            + " or a cross click" * bool(sifting.alice_cross_clicks),
            unsifted,
        )
    if sifting.counts and (kept := sifting.sifted - report.key_bits) > 0:
        yield "Test bits", "published to measure the error rate", kept
    if found.epsilons:
        single = min(int(found.single_photon_key), report.key_bits)
        if found.model != "bbm92" or single < report.key_bits:
            yield "Multi-photon pulses", "and any others not proven single", report.key_bits - single
        good = min(int(found.good_rounds), single) if found.receiver == "passive" else single
        if found.receiver == "passive":
            yield "Passive receiver", "dark counts, and several photons at the splitter", single - good
        yield "Phase errors", f"at most {found.phase_error:.2%}", good - found.min_entropy_bits
    elif report.HasField("amplification"):
        yield "Eavesdropper", "by the stated bound", report.key_bits - amplified.min_entropy_bits
    if report.discarded_bits and report.frames:
        yield "Discarded frames", "not verified", report.discarded_bits
    if report.leaked_bits:
        yield "Error correction", "syndromes, hashes and requests", report.leaked_bits
    if report.HasField("amplification"):
        yield "Privacy amplification", "the margin for its epsilon", amplified.hash_penalty_bits
        yield "Authentication", "put back into the pool", amplified.authentication_bits
