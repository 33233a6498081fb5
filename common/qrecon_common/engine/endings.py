"""What the store erases of a block that ends, and what it keeps."""

from qrecon_common.protocol.effects import Finish
from qrecon_common.protocol.storage import Kind, Place
from qrecon_common.store import Store, StoredBlock, reuse
from qrecon_common.store.tables.pieces import merged
from qrecon_common.v1.report_pb2 import Report


def clear_failed(store: Store, block: StoredBlock, report: Report) -> None:
    """Erase the bits and the transcript of a block that failed, and copy its leakage into `report`."""
    report.key_bits = report.discarded_bits = report.key_bits or block.key_bits
    report.leaked_bits = block.charged.total
    report.leakage.CopyFrom(block.charged.to_proto())
    if block.announced_bits:
        report.sifting.announced_bits = block.announced_bits
    store.transcripts.forget(block.number)
    _remember(store, block, used=store.pool.has_spent(block.number))
    store.pieces.erase(block.number)
    if not block.disclosed:
        store.blocks.update(block.number, fingerprint=None)


def keep_finished(store: Store, block: StoredBlock, finish: Finish, *, last: Place) -> None:
    """Store the result of a block that passed through every stage, and erase what led to it.

    Of the transcript, only the exchange at `last` stays, since Bob asks again if Alice's reply is lost.
    """
    store.transcripts.forget(block.number, keep=last)
    if finish.refill:
        store.pool.add(finish.refill, epsilon=finish.report.epsilon_total)
    _remember(store, block, used=(used := bool(finish.released_bits or finish.refill)))
    if used and store.reconciled is Kind.CORRECTED:
        # Bob's corrected key is Alice's key. Fingerprint it too, in case her file is ever submitted here.
        reuse.remember_held(store, block, Kind.CORRECTED, merged(finish.verified))
    if finish.secret is not None or not finish.released_bits:
        store.pieces.erase(block.number)
    if finish.secret is not None:
        store.pieces.put_whole(block.number, Kind.SECRET, finish.secret.packed.tobytes())
    store.blocks.update(block.number, deliver=finish.report.amplification.delivered)


def went_to_pool(report: Report) -> bool:
    """Whether the refill took the whole secret. Such a key has succeeded, and leaves no bits to fetch."""
    return report.amplification.authentication_bits > 0 and not report.amplification.secret_bits


def detail(report: Report) -> str:
    """The note beside an ended key in `status`, the ledger and the status page."""
    pooled = f"all {report.amplification.authentication_bits:,} secret bits refilled the authentication pool"
    return "; ".join(filter(None, (report.reason, pooled * went_to_pool(report))))


def _remember(store: Store, block: StoredBlock, *, used: bool) -> None:
    """Keep the fingerprints by which the block's bits would be recognised if they were submitted again.

    `used` says that either side may have released the block. A block that disclosed nothing needs none.
    """
    if used:
        for earlier in store.blocks.earlier_attempts(block.number):
            store.fingerprints.erase_short(earlier.number)
    elif block.disclosed and store.pieces.holds(block.number, Kind.SIFTED):
        reuse.remember_failed(store, block)
    elif not block.disclosed:
        store.fingerprints.forget(block.number)
