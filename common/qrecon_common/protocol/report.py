"""A key's report, drawn from its conversation."""

import math
from collections import Counter
from collections.abc import Mapping

from qrecon_common.entropy import binary_entropy
from qrecon_common.protocol.conversation import Conversation
from qrecon_common.protocol.frame import Frame
from qrecon_common.protocol.ports import Notes
from qrecon_common.v1.report_pb2 import FrameReport, Report, Verification

_DISCARDED_BECAUSE = {
    "threshold": "the error rate (QBER) is above the threshold, [reconcile] qber_threshold in Bob's config",
    "budget": "decoding needs more syndrome bits than Alice's leakage budget allows, so the error rate is "
    "too high for it",
    "undecoded": "decoding did not converge: the error rate is too high for this matrix set",
    "unverified": "the hashes differed after every repair",
}


def build_report(talk: Conversation, notes: Mapping[int, Notes], *, complete: bool) -> Report:
    """The frames of a key that was cut off do not count as verified."""
    verified = talk.verified_bits if complete else 0
    report = Report(
        key_id=talk.start.key_id,
        reason=_discard_reason(talk, notes),
        key_bits=talk.key_bits,
        test_key=talk.options.test_key,
        verified_bits=verified,
        discarded_bits=talk.key_bits - verified,
        leaked_bits=talk.charged.total,
        leakage=talk.charged.to_proto(),
        remaining_bits=max(verified - talk.charged.total, 0),
        epsilon_correctness=talk.epsilon_correctness,
        round_trips=sum(frame.steps for frame in talk.frames),
        scheme=talk.options.scheme or ("imported" if talk.fixed else "nested"),
        profile=None if talk.fixed else talk.profile,
        frames=[_frame_report(frame, notes.get(number)) for number, frame in enumerate(talk.frames, 1)],
    )
    if notes:
        report.qber_estimated = _mean_estimate(talk, notes)
    if verified:
        report.corrected_errors = corrected_errors(talk, notes)
        report.qber_measured = report.corrected_errors / verified
        report.warnings.extend(_sample_warnings(talk, report.qber_measured))
        if entropy := binary_entropy(report.qber_measured):
            report.efficiency = report.leaked_bits / (verified * entropy)
    if talk.fixed and talk.options.scheme == "paper":
        opened = sum(frame.syndromes > 0 for frame in talk.frames)
        report.paper_claimed_leak_bits = opened * talk.fixed.rows // talk.fixed.matrices
    return report


def corrected_errors(talk: Conversation, notes: Mapping[int, Notes]) -> int:
    """The count that Bob announced, or before that, what he alone knows."""
    if talk.corrected_errors is not None:
        return talk.corrected_errors
    return sum(notes[at].errors for at, frame in enumerate(talk.frames, 1) if frame.outcome == "verified")


def _sample_warnings(talk: Conversation, measured: float) -> list[str]:
    terms = talk.options.amplification
    if terms is None or terms.sample_bits is None or terms.sample_qber is None:
        return []
    if measured < 2 * terms.sample_qber + 4 * math.sqrt(measured / terms.sample_bits):
        return []
    return [
        f"the sample's error rate, {terms.sample_qber:.2%}, is far below the key's own, {measured:.2%}; "
        "unless "
        "the two bases really differ so much, the bound is wrong and the key is not secret. --sample-qber is "
        "a "
        "fraction, such as 0.02 for 2%"
    ]


def _frame_report(frame: Frame, notes: Notes | None) -> FrameReport:
    verifications = [
        Verification(seed=f"{attempt.seed:016x}", tag=f"{attempt.tag:016x}", equal=attempt.equal)
        for attempt in frame.attempts
    ]
    return FrameReport(
        offset=frame.offset,
        bits=frame.bits,
        matrix_set_id=frame.set_id,
        syndromes=frame.syndromes,
        syndrome_bits=frame.charged.syndromes,
        leaked_bits=frame.charged.total,
        round_trips=frame.steps,
        estimate=notes.estimate if notes else None,
        iterations=notes.iterations if notes else None,
        corrected_errors=notes.errors if notes and frame.outcome == "verified" else None,
        verification_tag=verifications[-1].tag if verifications else None,
        verifications=verifications,
        outcome=frame.outcome,
    )


def _mean_estimate(talk: Conversation, notes: Mapping[int, Notes]) -> float:
    weighted = [(talk.frames[number - 1].bits, note.estimate) for number, note in notes.items()]
    return sum(bits * estimate for bits, estimate in weighted) / sum(bits for bits, _ in weighted)


def _discard_reason(talk: Conversation, notes: Mapping[int, Notes]) -> str:
    counts = Counter(frame.outcome for frame in talk.frames if frame.outcome in _DISCARDED_BECAUSE)
    reasons = [
        f"{count} of {len(talk.frames)} frames discarded: {_DISCARDED_BECAUSE[outcome]}"
        for outcome, count in counts.items()
    ]
    lost = [note.estimate for at, note in notes.items() if talk.frames[at - 1].outcome in _DISCARDED_BECAUSE]
    if lost:
        reasons.append(f"the syndromes put it at about {min(lost):.0%} or more")
    return "; ".join(reasons)
