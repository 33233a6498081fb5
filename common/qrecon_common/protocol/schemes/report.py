"""The part of a report that tells of the frames, under any scheme."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.crypto.polyhash import collision_bound
from qrecon_common.protocol.schemes.base import BaseScheme
from qrecon_common.protocol.schemes.frames import KeyFrame
from qrecon_common.protocol.storage import Notes
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import FrameReport, Report, Verification

#: Each reason's name in a report, and its meaning.
DISCARDS = {
    wire.DISCARD_THRESHOLD: (
        "threshold",
        "the error rate (QBER) is above the threshold, [reconcile] qber_threshold in Bob's config",
    ),
    wire.DISCARD_BUDGET: (
        "budget",
        "decoding needs more syndrome bits than Alice's leakage budget allows, so the error rate is too high "
        "for it",
    ),
    wire.DISCARD_UNDECODED: (
        "undecoded",
        "decoding did not converge: the error rate is too high for this matrix set",
    ),
    wire.DISCARD_UNVERIFIED: ("unverified", "the hashes differed after every repair"),
}


def describe_frames(report: Report, scheme: BaseScheme[Any], notes: Mapping[int, Notes]) -> None:
    frames = scheme.cutter.key_frames
    report.frames.extend(_frame_report(scheme, frame, notes.get(number)) for number, frame in frames.items())
    report.epsilon_correctness = sum(
        collision_bound(each.bits) * len(each.verifications) for each in report.frames
    )
    report.round_trips = sum(each.round_trips for each in report.frames)
    scheme.describe(report)
    if weighted := [(frames[number].bits, note.estimate) for number, note in notes.items()]:
        report.qber_estimated = sum(bits * rate for bits, rate in weighted) / sum(
            bits for bits, _ in weighted
        )
    counts = Counter(frame.discard for frame in frames.values() if frame.discard)
    reasons = [
        f"{count} of {len(frames)} frames discarded: {DISCARDS[why][1]}" for why, count in counts.items()
    ]
    if lost := [(frames[at].offset // SPAN_BITS, note) for at, note in notes.items() if frames[at].discard]:
        reasons += _error_rate(lost)
    report.reason = "; ".join(reasons)


def _error_rate(lost: Sequence[tuple[int, Notes]]) -> list[str]:
    """A clause on the error rate of the discarded frames, each given with its span; or none if unknown.

    The frames of a span share its errors evenly, so the one with the narrowest range speaks for it. Spans can
    differ, so the range that is stated takes in all of theirs.
    """
    spans = defaultdict[int, list[tuple[float, float, float]]](list)
    for span, note in lost:
        if note.low is not None and note.high is not None:
            # Checks that cannot rule out a half cannot rule out anything above it either.
            spans[span].append((note.low, note.estimate, 1.0 if note.high == 0.5 else note.high))
    if any(span not in spans for span, _ in lost):
        return []
    narrowest = (min(ranges, key=lambda each: each[2] - each[0]) for ranges in spans.values())
    lows, estimates, highs = zip(*narrowest, strict=True)
    # Rounded outwards, so that the range still holds.
    low, high = math.floor(1000 * min(lows)) / 1000, math.ceil(1000 * max(highs)) / 1000
    if high == 1 and low < 0.5:
        return [f"the syndromes show only that the error rate is at least {low:.1%}"]
    cause = ", so one side's bits are inverted" if low > 0.5 else ""
    return [
        f"the syndromes put the error rate at about {fmean(estimates):.0%} ({low:.1%} to {high:.1%}){cause}"
    ]


def _frame_report(scheme: BaseScheme[Any], frame: KeyFrame, notes: Notes | None) -> FrameReport:
    unanswered = [(each, False) for each in frame.unanswered if isinstance(each, wire.Verify)]
    verifications = [
        Verification(
            seed=f"{verify.seed:016x}",
            tag=f"{verify.tag:016x}",
            equal=equal,
            batch_frames=verify.preceding + 1 if verify.preceding else None,
        )
        for verify, equal in frame.verdicts + unanswered
    ]
    verified, charges = frame.state == "verified", scheme.charges_of(frame)
    return FrameReport(
        offset=frame.offset,
        bits=frame.bits,
        matrix_set_id=frame.set_id,
        syndromes=scheme.syndromes_of(frame),
        syndrome_bits=sum(charge.syndromes for charge in charges),
        leaked_bits=sum(charge.total for charge in charges),
        round_trips=len(charges),
        estimate=notes.estimate if notes else None,
        iterations=notes.iterations if notes else None,
        corrected_errors=notes.errors if notes and verified else None,
        verification_tag=verifications[-1].tag if verifications else None,
        verifications=verifications,
        outcome=DISCARDS[frame.discard][0] if frame.discard else "verified" if verified else "open",
    )
