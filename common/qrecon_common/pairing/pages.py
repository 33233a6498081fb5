"""Tags and locks as messages, which is also how a node stores them: a page is a serialised TagBatch."""

import numpy as np

from qrecon_common.base.tags import Tags, Times
from qrecon_common.pairing.clocks import Line
from qrecon_common.pairing.lock import Lock
from qrecon_common.pairing.peaks import Peak
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.options_pb2 import TagBatch

#: The tags in one block, and its segments. A longer recording is given as a stream.
MAX_TAGS, MAX_SEGMENTS = 1 << 27, 1 << 16


def to_batch(tags: Tags) -> TagBatch:
    first_time, steps, wide = tags.to_steps()
    return TagBatch(first_time=first_time, steps=steps, wide=wide)


def from_batch(batch: TagBatch) -> Tags:
    return Tags.from_steps(batch.first_time, batch.steps, batch.wide)


def times_batch(times: Times) -> TagBatch:
    """For the peer, who must not learn which detector fired."""
    return to_batch(Tags(times=times, detectors=np.zeros(times.size, np.uint8)))


def batch_size(batch: TagBatch) -> int:
    return len(batch.steps) // (8 if batch.wide else 4)


def lock_message(lock: Lock) -> wire.Lock:
    (at, offset, drift), peak = lock
    return wire.Lock(
        at=at, offset=offset, drift=drift, width=peak.width, count=peak.points, spread=peak.spread
    )


def lock_from(message: wire.Lock) -> Lock:
    peak = Peak(message.at, 0.0, 0.0, message.width, message.count, message.spread, 0.0)
    return Lock(Line(message.at, message.offset, message.drift), peak)
