"""What a doubt about a block's bound leads to. This is the one place that decides."""

from collections.abc import Iterable

from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.results import Terms
from qrecon_common.protocol.storage import Storage
from qrecon_common.security.doubts import Doubt
from qrecon_common.v1 import peer_pb2 as wire


def act_on(doubts: Iterable[Doubt], terms: Terms, storage: Storage) -> None:
    """Stop the block at a doubt that its source does not accept by name. A test key is only warned."""
    accepted = terms.model.assume if terms.model else ()
    standing = [doubt for doubt in doubts if doubt.assumption not in accepted]
    if standing and not terms.options.test_key:
        raise StopKey(wire.CAUSE_RECORDS, fault=standing[0].fault, reason=standing[0].advice)
    if standing:
        storage.warn(doubt.advice for doubt in standing)
