"""Bob's blocks in a stream of time tags. His clock drifts against Alice's, so her cuts move through his tags.

He makes a block only once the one before has ended. The clock that it left says where the next begins, and
goes with that one into the pairing stage. docs/time-tags.md describes what happens when the clock is lost.
"""

import math
from typing import Any

from qrecon_common.base import spans
from qrecon_common.base.tags import TagRounds
from qrecon_common.config.streams import block_id, round_period
from qrecon_common.config.timing import Timing
from qrecon_common.engine.stream_view import StreamView
from qrecon_common.engine.streams import lost_at_peer
from qrecon_common.intake.cutter import Cutter
from qrecon_common.pairing.pages import lock_from
from qrecon_common.protocol.ledger import Charge
from qrecon_common.v1 import peer_pb2 as wire

#: A transmitter's opening stretch can be found only if it lies within Bob's block. So of every _CYCLE blocks
#: for which the clock stays lost, all but the first _UNSHIFTED are taken nearly a block's length earlier.
_CYCLE, _UNSHIFTED = 5, 2
_NO_TAGS = "this side has no tags for the block's time, as after a tagger's restart"


def follow_cut(cutter: Cutter, view: StreamView, peer: wire.StreamState, cut: wire.Cut) -> bool:
    """Make or drop the block that Alice has cut, if it is due, and return whether it was."""
    stream, (start, end) = view.stream, (cut.spans[0].start, cut.spans[0].end)
    if view.unfinished or view.backed_up:
        return False
    pulsed, period = not peer.settings.options.HasField("timing"), round_period(stream.settings)
    back = max(
        view.block_size - math.ceil(2 * Timing.from_proto(stream.settings.options.timing).opening / period), 0
    )

    def shifted_back(lost_blocks: int) -> int:
        return back * (pulsed and lost_blocks % _CYCLE >= _UNSHIFTED)

    lock, offset, lost_blocks = _clock_after_last_block(cutter, view, start, pulsed=pulsed)
    if lost_blocks:
        offset += shifted_back(stream.lost_blocks)
    wanted = spans.shifted([(start, end)], offset - shifted_back(lost_blocks))
    if cut.number in peer.unfinished and stream.position < wanted[0][1] and not (stream.ended or view.full):
        return False
    taken = sorted(spans.intersection(stream.held, wanted), key=lambda span: span[1] - span[0])[-1:]
    shift = _shift_of(cutter, view, taken) if taken else None
    if stream.last_block and shift not in (None, stream.last_block[1]) and lock:
        # His own tagger has restarted, and the time for which it stood is missing from his positions.
        lock.lost, lost_blocks = True, _UNSHIFTED
    state: dict[str, Any] = {
        "offset": offset - shifted_back(lost_blocks),
        "lock": lock.SerializeToString().hex() if lock else "",
        "lost_blocks": lost_blocks,
        "last_block": [
            start,
            shift if shift is not None else stream.last_block[1] if stream.last_block else 0,
        ],
    }
    if pulsed and not lock:
        # Pulses need no drift for a search of the whole block.
        lock = wire.Lock(lost=True)
    if cut.number not in peer.unfinished:
        refusal = lost_at_peer(peer, cut.number)
    elif not taken or state["offset"] != wanted[0][0] - start:
        refusal = _NO_TAGS
    else:
        refusal = cutter.submit(view, taken, None, Charge(), lambda _: state, size=end - start, lock=lock)
    if refusal:
        cutter.drop_block(view, taken, end + state["offset"], Charge(), refusal, lambda _: state)
    return True


def _clock_after_last_block(
    cutter: Cutter, view: StreamView, start: int, *, pulsed: bool
) -> tuple[wire.Lock | None, int, int]:
    """For the block at Alice's position `start`: the clock, his offset, and the blocks for which it was
    lost."""
    stream, period = view.stream, round_period(view.stream.settings)
    if not stream.last_block:
        return None, stream.offset, 0
    block = cutter.loop.read(lambda store: store.blocks.require(block_id(stream.name, stream.blocks - 1)))
    extent, (last_start, shift) = wire.Extent.FromString(block.extent), stream.last_block
    if not (extent.HasField("lock") or stream.lock):
        return None, stream.offset, stream.lost_blocks + 1
    lock = extent.lock if extent.HasField("lock") else wire.Lock.FromString(bytes.fromhex(stream.lock))
    if lock.lost:
        return lock, stream.offset, stream.lost_blocks + 1
    lock.block_start += round((start - last_start) * period)
    offset = lock_from(lock).line.image(lock.block_start) // period + shift - start
    if pulsed:
        # A transmitter's clock reads 0 at each block's first pulse.
        lock.at, lock.offset, lock.block_start = lock.at - lock.block_start, lock.offset + lock.block_start, 0
    return lock, offset, 0


def _shift_of(cutter: Cutter, view: StreamView, taken: spans.Spans) -> int:
    content = next(cutter.pieces(view.stream, taken)).content
    assert isinstance(content, TagRounds)
    return content.shift
