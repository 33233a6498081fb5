"""Telling a stream whose blocks fail from noise, which may pass, from one that cannot work until mended."""

from typing import Any

from qrecon_common.codes.alignment import REACH_BITS
from qrecon_common.protocol.peer.stops import advice
from qrecon_common.store.tables.streams import StoredStream
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

#: A stream pauses after so many faulty blocks in a row. If they are of sifted bits, they must also be too
#: long to come from one repeated piece, whose blocks are refused: up to REACH_BITS and a block at each end.
MOST_FAULTY_BLOCKS = 5
#: Records that differ in this share of their tested bits are not of the same rounds.
_UNRELATED_ERROR_RATE = 0.35
#: How blocks of time tags fail while no light comes. A stream goes on, and locks again when it does.
_DURING_A_FADE = {
    advice(wire.Stop(cause=cause), 0)
    for cause in (wire.CAUSE_NO_LOCK, wire.CAUSE_NO_BEACON, wire.CAUSE_NO_OVERLAP)
}


def after_failure(stream: StoredStream, number: int, report: Report) -> dict[str, Any]:
    """The changes to a stream whose block of this number has failed."""
    changes = {"failures": stream.failures + 1, "failure": report.reason}
    if _is_noise(report, records=stream.records):
        return changes | {"faulty_blocks": 0, "faulty_bits": 0}
    if number < stream.judged_from:
        return changes
    return changes | {
        "faulty_blocks": stream.faulty_blocks + 1,
        "faulty_bits": stream.faulty_bits + report.key_bits,
    }


def must_pause(stream: StoredStream) -> bool:
    long = stream.records or stream.faulty_bits > 2 * REACH_BITS
    return long and stream.faulty_blocks >= MOST_FAULTY_BLOCKS


def _is_noise(report: Report, *, records: bool) -> bool:
    """Whether both nodes took the block, and its two sides were related."""
    if not records:
        # Its parities matched, or it would not have started.
        return bool(report.frames)
    if report.reason in _DURING_A_FADE or (report.HasField("pairing") and report.pairing.locked_share < 0.5):
        return True
    counts = report.sifting.counts
    tested = sum(each.sampled + each.detections * each.HasField("errors") for each in counts)
    errors = sum(each.sample_errors + each.errors for each in counts)
    return report.verified_bits > 0 or errors < _UNRELATED_ERROR_RATE * tested
