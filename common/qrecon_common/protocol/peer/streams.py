"""Checking what the peer says of a stream. docs/protocol.md gives the rules by which the nodes cut one."""

from collections.abc import Iterable

from qrecon_common.base.errors import InputError, PeerError
from qrecon_common.base.records import MAX_INDEX
from qrecon_common.base.spans import Span, Spans
from qrecon_common.codes.alignment import ALL_PARITIES, FIRST_PARITIES, WINDOW_BITS
from qrecon_common.config.streams import check_stream_name, checked
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.peer.versions import SESSION_BYTES
from qrecon_common.v1 import peer_pb2 as wire

#: The most spans that one message lists of Bob's buffer, or of a block.
MOST_SPANS = 256
#: The most blocks that Alice cuts before Bob has made them. It hides the link's delay.
MOST_CUTS = 4
#: The most blocks of one stream that are unfinished, or wait for their reader.
MOST_BLOCKS = 32
#: Bob's slips may shift his positions past the largest that a writer can give.
_LARGEST = 2 * MAX_INDEX


def envelope_of(state: wire.StreamState) -> wire.Envelope:
    """To an older node this is a Stop for a block that it does not have, which it ignores."""
    return wire.Envelope(session=bytes(SESSION_BYTES), stop=wire.Stop(), stream=state)


def to_wire(spans: Spans) -> list[wire.Span]:
    return [wire.Span(start=start, end=end) for start, end in spans]


def from_wire(spans: Iterable[wire.Span]) -> list[Span]:
    return [(each.start, each.end) for each in spans]


def check(state: wire.StreamState) -> None:
    """Raises PeerError unless every field is within its limits."""
    try:
        check_stream_name(state.name)
        state.settings.CopyFrom(checked(state.settings))
    except InputError:
        raise PeerError("a stream has an invalid name or invalid settings") from None
    short = len(state.cuts) <= MOST_CUTS and max(len(state.unfinished), len(state.losses)) <= MOST_BLOCKS
    largest = max(state.position, state.floor, state.ends, state.openings, state.blocks)
    require(short and largest <= _LARGEST, "a stream's state passes the limits")
    _check_spans(from_wire(state.held))
    for cut in state.cuts:
        _check_spans(spans := from_wire(cut.spans))
        require(
            spans and (len(spans) == 1 or not state.settings.options.records), "a cut has the wrong spans"
        )
        long = sum(end - start for start, end in spans) >= WINDOW_BITS and not state.settings.options.records
        require(
            8 * len(cut.parities) in (0, long * FIRST_PARITIES, long * ALL_PARITIES),
            "a cut has wrong parities",
        )


def _check_spans(spans: Spans) -> None:
    edges = [edge for span in spans for edge in span]
    in_order = edges == sorted(set(edges)) and max(edges, default=0) <= _LARGEST
    require(in_order and len(spans) <= MOST_SPANS, "a stream's spans are out of order, or too many")
