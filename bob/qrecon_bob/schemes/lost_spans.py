"""Giving up on a span of the key whose frames do not decode.

A span (codes/interleave.py) is shuffled as a whole, so its frames share its errors evenly and one frame
speaks for the rest. The next span may be sound again, as after a dropout, so each is judged afresh.
"""

from collections import Counter
from collections.abc import Iterable

from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.protocol.schemes.frames import KeyFrame
from qrecon_common.v1 import peer_pb2 as wire

#: A frame past the threshold ends its span. Frames lost in other ways may be unlucky, so they end it only
#: once there are this many, or this many bits, and no frame of the span was decoded.
_FRAMES_LOST, _BITS_LOST = 8, 1 << 17


class LostSpans:
    def __init__(self, frames: Iterable[KeyFrame]) -> None:
        """`frames` are those from before a restart."""
        self._reasons: dict[int, wire.Discard] = {}
        self._frames_lost, self._bits_lost, self._decoded = Counter[int](), Counter[int](), set[int]()
        for frame in frames:
            if frame.state == "verified":
                self.decoded(frame)
            elif frame.discard:
                self.abandoned(frame, frame.discard)

    def decoded(self, frame: KeyFrame) -> None:
        self._decoded.add(frame.offset // SPAN_BITS)

    def abandoned(self, frame: KeyFrame, reason: wire.Discard) -> None:
        if (span := _span_of(frame.offset, frame.bits)) is None or span in self._decoded:
            return
        self._frames_lost[span] += 1
        self._bits_lost[span] += frame.bits
        if (
            reason == wire.DISCARD_THRESHOLD
            or self._frames_lost[span] >= _FRAMES_LOST
            or self._bits_lost[span] >= _BITS_LOST
        ):
            self._reasons.setdefault(span, reason)

    def past_threshold(self, offset: int) -> None:
        """Give up on the span at `offset`, whose error rate was measured before a frame was opened."""
        self._reasons.setdefault(offset // SPAN_BITS, wire.DISCARD_THRESHOLD)

    def reason(self, offset: int, bits: int = 1) -> wire.Discard | None:
        """Why these bits are not worth a syndrome, or None if they may be."""
        span = _span_of(offset, bits)
        return None if span is None else self._reasons.get(span)


def _span_of(offset: int, bits: int) -> int | None:
    """The number of the span that holds these bits, or None if they lie in two."""
    return offset // SPAN_BITS if offset // SPAN_BITS == (offset + bits - 1) // SPAN_BITS else None
