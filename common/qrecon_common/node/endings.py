"""What the store erases of a block that ends, and what it keeps."""

from qrecon_common.node import overlaps
from qrecon_common.protocol.effects import Finish, Kind, Place
from qrecon_common.store import Job, Store
from qrecon_common.store.pieces import merged
from qrecon_common.v1.report_pb2 import Report


def clear_failed(store: Store, job: Job, report: Report) -> None:
    """This also gives the report the ledger's figures."""
    report.key_bits = report.discarded_bits = report.key_bits or job.key_bits
    report.leaked_bits = job.charged.total
    report.leakage.CopyFrom(job.charged.to_proto())
    if job.announced_bits:
        report.sifting.announced_bits = job.announced_bits
    store.transcripts.forget(job.number)
    _remember(store, job, used=store.pool.has_spent(job.number))
    store.pieces.erase(job.number)
    if not job.disclosed:
        store.jobs.update(job.number, fingerprint=None)


def keep_finished(store: Store, job: Job, finish: Finish, *, last: Place) -> None:
    """The `last` exchange stays, since Bob asks again if Alice's reply is lost."""
    store.transcripts.forget(job.number, keep=last)
    if finish.refill:
        store.pool.add(finish.refill, epsilon=finish.report.epsilon_total)
    _remember(store, job, used=(used := bool(finish.released_bits or finish.refill)))
    if used and store.reconciled is Kind.CORRECTED:
        # Alice's bits too, should they ever be submitted on this side.
        overlaps.remember_held(store, job, Kind.CORRECTED, merged(finish.verified))
    if finish.secret is not None or not finish.released_bits:
        store.pieces.erase(job.number)
    if finish.secret is not None:
        store.pieces.put_whole(job.number, Kind.SECRET, finish.secret.packed.tobytes())
    store.jobs.update(job.number, deliver=finish.report.amplification.delivered)


def went_to_pool(report: Report) -> bool:
    """Whether the refill took the whole secret. Such a key has succeeded, and leaves no bits to fetch."""
    return report.amplification.authentication_bits > 0 and not report.amplification.secret_bits


def detail(report: Report) -> str:
    """The note beside an ended key in `status`, the ledger and the status page."""
    pooled = f"all {report.amplification.authentication_bits:,} secret bits refilled the authentication pool"
    return "; ".join(filter(None, (report.reason, pooled * went_to_pool(report))))


def _remember(store: Store, job: Job, *, used: bool) -> None:
    """Keep what will recognise the block's bits. It was `used` if either side may have released it."""
    if used:
        for earlier in store.jobs.earlier_attempts(job.number):
            store.marks.erase_short(earlier.number)
    elif job.disclosed and job.key_bits:
        overlaps.remember_failed(store, job)
    elif not job.disclosed:
        store.marks.forget(job.number)
