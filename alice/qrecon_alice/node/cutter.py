"""Alice cuts a stream into blocks, from the positions that both she and Bob hold."""

from functools import partial
from typing import Any

from qrecon_common.base import spans
from qrecon_common.base.spans import Spans
from qrecon_common.codes.alignment import ALL_PARITIES, FIRST_PARITIES, WINDOW_BITS, parities_of
from qrecon_common.config.streams import block_id, block_seconds, least_block
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.party import Party
from qrecon_common.engine.stream_failures import must_pause
from qrecon_common.engine.stream_view import StreamView
from qrecon_common.intake.cutter import Changes, Cutter
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.peer.streams import MOST_CUTS, MOST_SPANS, from_wire
from qrecon_common.protocol.storage import Kind
from qrecon_common.store.tables.streams import Cut, StoredStream
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1 import peer_pb2 as wire


class AliceCutter(Cutter):
    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        #: For each stream, the first position of its next block, and since when both sides have held that.
        self._opened: dict[str, tuple[int, float]] = {}

    def advance(self, view: StreamView, peer: wire.StreamState) -> bool:
        stream, cuts = view.stream, view.open_cuts
        short = cuts and 4 * len(cuts[0].parities) == FIRST_PARITIES and cuts[0].number in view.unfinished
        if short and peer.wants_parities:
            return self.loop.call(partial(_disclose_all_parities, stream.name, cuts[0].number))
        if must_pause(stream):
            anew = {"faulty_blocks": 0, "faulty_bits": 0, "judged_from": stream.blocks}
            self.change(view, lambda _: {"paused_for": peer.openings, **anew})
            return True
        common = spans.intersection(stream.held, from_wire(peer.held))
        # No more positions can become common until a side that has stopped goes on.
        stuck = ((stream.ended or view.full) and stream.position <= peer.position) or (
            (peer.ended or peer.full) and peer.position <= stream.position
        )
        if taken := self._next_block(view, peer, common, stuck):
            ready = len(cuts) < MOST_CUTS and not view.backed_up
            return ready and self._cut(view, taken)
        if cuts:
            # Bob may yet find a slip in one of them, which would change what he holds.
            return False
        if view.both_have_ended:
            return self.drop_input(view, stream.position)
        return self.drop_input(view, common[0][0] if common and not stuck else peer.position)

    def _next_block(self, view: StreamView, peer: wire.StreamState, common: Spans, stuck: bool) -> Spans:
        """The positions of the next block, or none if it is not due."""
        stream, size, now = view.stream, view.block_size, self.host.monotonic()
        # A block of records has no gap, since its `pulses` are its span.
        usable = common[: 1 if stream.records else MOST_SPANS]
        if not usable:
            return []
        if self._opened.get(stream.name, (-1, 0))[0] != usable[0][0]:
            self._opened[stream.name] = usable[0][0], now
        aged = now >= self._opened[stream.name][1] + block_seconds(stream.settings, peer.settings)
        held, closed = spans.length(usable), stuck or len(usable) < len(common)
        # Age alone closes no block that is too short for parities.
        if held < size and not (closed or (aged and (stream.records or held >= WINDOW_BITS))):
            return []
        if held < (least := min(least_block(stream.settings, peer.settings), size)) and len(usable) == len(
            common
        ):
            return []
        # A last remainder that is too short for a block joins the one before it.
        joins = stuck and held < size + least and (stream.records or held <= self.config.limits.max_key_bits)
        return usable if joins else spans.first(usable, size)

    def _cut(self, view: StreamView, taken: Spans) -> bool:
        stream = view.stream
        key = None if stream.records else self.bits(stream, taken)
        parities = parities_of(key, FIRST_PARITIES) if key and key.length >= WINDOW_BITS else b""

        def listing(disclosed: bytes) -> Changes:
            made, cut = stream.blocks - len(view.open_cuts), Cut(stream.blocks, taken, disclosed.hex())
            return lambda now: {"cuts": [*(each for each in now.cuts if each.number >= made), cut]}

        if refusal := self.submit(view, taken, key, Charge(syndromes=8 * len(parities)), listing(parities)):

            def refused(now: StoredStream) -> dict[str, Any]:
                # A refused block's report has no length, so its bits are counted towards a pause here.
                return listing(b"")(now) | {"faulty_bits": now.faulty_bits + spans.length(taken)}

            self.drop_block(view, taken, taken[-1][1], Charge(), refusal, refused)
        return True


def _disclose_all_parities(name: str, number: int, party: Party[Any]) -> bool:
    """Once Bob has begun a block, its terms state what its parities cost, so she sends no more."""
    stream, block = party.streams.require(name), party.store.blocks.require(block_id(name, number))
    if block.state != api.KEY_STATE_WAITING or block.session in party.sessions:
        return False
    key = party.store.pieces.verified_key(block.number, Kind.SIFTED, block.key_bits, [(0, block.key_bits)])
    party.store.blocks.charge(block.number, block.charged, Charge(syndromes=ALL_PARITIES))
    parities = parities_of(key, ALL_PARITIES).hex()
    cuts = [cut._replace(parities=parities) if cut.number == number else cut for cut in stream.cuts]
    party.streams.save(stream, cuts=cuts)
    return True
