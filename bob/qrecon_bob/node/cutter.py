"""Bob makes the blocks that Alice has cut. He first checks that each ends where he expects it in his bits.

If it does not, one side has lost or gained bits. He then searches for the block's end, drops the block, and
shifts his positions so that the next one is aligned.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qrecon_bob.node.tag_blocks import follow_cut
from qrecon_common.base import spans
from qrecon_common.base.bits import Key
from qrecon_common.codes import alignment
from qrecon_common.codes.alignment import ALL_PARITIES, REACH_BITS, SEARCH_BITS, WINDOW_BITS
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.stream_view import StreamView
from qrecon_common.engine.streams import loss_reason, lost_at_peer
from qrecon_common.intake.cutter import Cutter
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.peer.streams import MOST_CUTS, from_wire
from qrecon_common.store.tables.streams import StoredStream
from qrecon_common.v1 import peer_pb2 as wire

#: What Alice learns from Bob's check: he takes the block at once, after all its parities, or not at all.
_CHECK_BITS = 2
#: The stream pauses once so many blocks in a row have no alignment, if they are also too long for one slip.
_UNALIGNED_BLOCKS = 3
#: While he waits for the bits that a search needs, he searches those that he has at these intervals.
_SEARCH_SECONDS = 0.2
#: How far before a block's expected end its parities may start.
_BEHIND_BITS = REACH_BITS + WINDOW_BITS
_ALIGNED = {"wants_parities": False, "in_doubt": False, "unaligned": ()}


class BobCutter(Cutter):
    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        #: For each stream: the block and the position at the last search that found nothing, and its time.
        self._searched: dict[str, tuple[tuple[int, int], float]] = {}

    def advance(self, view: StreamView, peer: wire.StreamState) -> bool:
        stream = view.stream
        if stream.tags and not (stream.blocks or stream.offset or stream.dropped) and peer.floor:
            # A transmitter's pulse counter may start anywhere. His first tag is taken to go with its first
            # pulse.
            self.change(view, lambda _: {"offset": -peer.floor})
            return True
        cut = next((each for each in peer.cuts if each.number == stream.blocks), None)
        if cut and stream.tags:
            return follow_cut(self, view, peer, cut)
        if cut is None:
            return peer.blocks == stream.blocks and self._drop_unwanted(view, peer)
        taken = spans.shifted(from_wire(cut.spans), stream.offset)
        end, charge = taken[-1][1], Charge(syndromes=8 * len(cut.parities))
        if cut.number not in peer.unfinished:
            self._drop_unchecked(view, taken, charge, lost_at_peer(peer, cut.number))
            return True
        if view.backed_up or (stream.position < end and not (stream.ended or view.full)):
            return False
        whole = spans.intersection(stream.held, taken) == taken
        if cut.parities and not (whole and alignment.matches(self._tail(stream, taken), cut.parities)):
            return self._realign(view, peer, cut, end)
        if not whole:
            self._drop_unchecked(view, taken, charge, loss_reason(0))
            return True
        key = None if stream.records else self.bits(stream, taken)
        runs = sum(reach > taken[0][0] for reach in stream.searched)
        asked = Charge(requests=SEARCH_BITS * runs + _CHECK_BITS * bool(cut.parities))
        changes = _ALIGNED if cut.parities else {}
        if refusal := self.submit(view, taken, key, charge.plus(asked), lambda _: changes):
            self.drop_block(view, taken, end, charge, refusal, lambda _: changes)
        return True

    def _drop_unchecked(self, view: StreamView, taken: spans.Spans, charge: Charge, reason: str) -> None:
        """Alice may have refused the block because it repeats a piece, so his bits may belong to later
        ones."""
        end = taken[-1][1]
        if view.stream.records:
            self.drop_block(view, taken, end, charge, reason, lambda _: {})
            return

        def changes(stream: StoredStream) -> dict[str, Any]:
            # Asking for parities told of the bits before `end`, which he keeps.
            searched = [*[end] * stream.wants_parities, *_within_reach(stream.searched, end)]
            return {"wants_parities": False, "in_doubt": True, "searched": searched}

        self.drop_block(view, taken, end - _BEHIND_BITS, charge, reason, changes)

    def _tail(self, stream: StoredStream, taken: spans.Spans) -> Key:
        skipped = spans.first(taken, spans.length(taken) - WINDOW_BITS)
        return self.bits(stream, spans.starting_at(taken, skipped[-1][1]) if skipped else taken)

    def _drop_unwanted(self, view: StreamView, peer: wire.StreamState) -> bool:
        """Erase what lies below all that Alice still needs, but for what a search may reach."""
        stream = view.stream
        if view.both_have_ended and peer.floor == peer.position:
            return self.drop_input(view, stream.position)
        margin = (
            0 if stream.records or view.crowded or (stream.ended and not stream.in_doubt) else _BEHIND_BITS
        )
        return self.drop_input(view, peer.floor + stream.offset - margin)

    def _realign(self, view: StreamView, peer: wire.StreamState, cut: wire.Cut, end: int) -> bool:
        stream = view.stream
        if 8 * len(cut.parities) < ALL_PARITIES:
            if not stream.wants_parities:
                self.change(view, lambda _: {"wants_parities": True})
            return not stream.wants_parities
        exhaustive = stream.position >= end + REACH_BITS or stream.ended or view.full
        last, at = self._searched.get(stream.name, ((-1, 0), 0.0))
        unchanged, recent = (
            last == (cut.number, stream.position),
            self.host.monotonic() < at + _SEARCH_SECONDS,
        )
        if not exhaustive and last[0] == cut.number and (unchanged or recent):
            return False
        found = self._search(stream, cut.parities, end)
        if found is None and not exhaustive:
            self._searched[stream.name] = (cut.number, stream.position), self.host.monotonic()
            return False
        slip, size = None if found is None else found - end, spans.length(from_wire(cut.spans))

        def changes(stream: StoredStream) -> dict[str, Any]:
            unaligned = [*stream.unaligned, size] if slip is None else []
            pause = len(unaligned) >= _UNALIGNED_BLOCKS and sum(unaligned[1:]) > _BEHIND_BITS
            # A search that follows one in vain belongs to the same run.
            earlier_runs = stream.searched[:-1] if stream.unaligned else stream.searched
            return {
                "wants_parities": False,
                "in_doubt": slip is None,
                "searched": [*_within_reach(earlier_runs, end), end + REACH_BITS],
                "offset": stream.offset + (slip or 0),
                "slips": stream.slips + bool(slip),
                "losses": [*stream.losses, (cut.number, slip)][-2 * MOST_CUTS :],
                "unaligned": [] if pause else unaligned,
                "paused_for": peer.openings if pause else 0,
            }

        below = end - _BEHIND_BITS if found is None else found
        self.drop_block(
            view, from_wire(cut.spans), below, Charge(syndromes=ALL_PARITIES), loss_reason(slip), changes
        )
        return True

    def _search(self, stream: StoredStream, parities: bytes, end: int) -> int | None:
        """The position near `end` at which the block with these parities ends."""
        if not (held := spans.intersection(stream.held, [(end - _BEHIND_BITS, end + REACH_BITS)])):
            return None
        first = held[0][0]
        bits = np.zeros(held[-1][1] - first, np.uint8)
        for piece in self.pieces(stream, held):
            if isinstance(piece.content, Key):
                bits[piece.start - first : piece.end - first] = piece.content.to_bits()
        found = alignment.search(Key(packed=np.packbits(bits), length=bits.size), parities)
        return None if found is None else first + found


def _within_reach(searched: Sequence[int], end: int) -> list[int]:
    """Without the runs of searches that read only bits which are now erased. The latest always stays."""
    return [*(reach for reach in searched[:-1] if reach > end - _BEHIND_BITS), *searched[-1:]]
