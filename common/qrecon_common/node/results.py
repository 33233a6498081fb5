"""Reading a key's status, report and released bits."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from qrecon_common.bits import byte_length
from qrecon_common.errors import StateError
from qrecon_common.node.engine import Engine
from qrecon_common.node.party import EMPTY_POOL, Party
from qrecon_common.protocol.ports import Stretch
from qrecon_common.store import Job
from qrecon_common.store.pieces import SPAN_BYTES, Kind, merged, span_count
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1.report_pb2 import Report


def key_status(engine: Engine, party: Party[Any], job: Job) -> api.KeyStatus:
    talk = session.talk if (session := party.sessions.get(job.session or b"")) else None
    return api.KeyStatus(
        key_id=job.key_id,
        state=job.state,
        detail=job.detail if job.ended else _holdup(engine, party, job),
        key_bits=job.key_bits,
        verified_bits=talk.verified_bits if talk else job.verified_bits,
        discarded_bits=talk.discarded_bits if talk else job.discarded_bits,
        leaked_bits=job.charged.total,
        leakage=job.charged.to_proto(),
        submitted_at=job.submitted_at,
        warnings=job.warnings.splitlines(),
    )


def _holdup(engine: Engine, party: Party[Any], job: Job) -> str:
    if not engine.kernels_checked.is_set():
        return "waiting for the node to compile its kernels"
    if engine.kernel_trouble:
        return engine.kernel_trouble
    if engine.link_trouble:
        return f"the peer is not connected: {engine.link_trouble}"
    if job.state == api.KEY_STATE_RUNNING:
        return "" if job.session in party.sessions else job.detail
    if party.store.pool.empty:
        return EMPTY_POOL
    return party.pool_trouble or (
        "waiting for its turn" if party.is_paired(job) else "waiting for its other half"
    )


def read_report(engine: Engine, key_id: str, *, with_key: bool) -> tuple[Job, Report]:
    """The report of a key that has ended. `with_key` also requires that its bits can be fetched."""

    def read(party: Party[Any]) -> tuple[Job, bytes]:
        job = party.store.jobs.require(key_id)
        if not job.ended:
            holdup = _holdup(engine, party, job) or "it is being reconciled"
            raise StateError(f"key {key_id!r} is not ready: {holdup}")
        if with_key and job.state == api.KEY_STATE_ACKNOWLEDGED and not job.deliver:
            raise StateError(f"key {key_id!r} was acknowledged and erased; only its report remains")
        if with_key and job.state != api.KEY_STATE_DONE and not job.deliver:
            raise StateError(f"key {key_id!r} was not released: {job.detail}")
        return job, party.store.jobs.report(job)

    job, report = engine.call(read)
    return job, Report.FromString(report)


def released_bits(report: Report) -> int:
    if report.HasField("amplification"):
        return 0 if report.amplification.delivered else report.amplification.secret_bits
    return report.verified_bits


def released_chunks(engine: Engine, job: Job, report: Report) -> Iterator[bytes]:
    """The released key, packed, read a span at a time."""
    if report.HasField("amplification"):
        size = byte_length(released_bits(report))
        for start in range(0, size, SPAN_BYTES):
            yield engine.call(partial(_secret, job, start, min(start + SPAN_BYTES, size)))
        return
    kept = merged([(frame.offset, frame.bits) for frame in report.frames if frame.outcome == "verified"])
    for index in range(span_count(job.key_bits)):
        if chunk := engine.call(partial(_verified, job, index, kept)):
            yield chunk


def _secret(job: Job, start: int, end: int, party: Party[Any]) -> bytes:
    return party.store.pieces.read(job.number, Kind.SECRET, start, end)


def _verified(job: Job, index: int, kept: list[Stretch], party: Party[Any]) -> bytes:
    return party.store.journal(job).verified_span(index, kept)
