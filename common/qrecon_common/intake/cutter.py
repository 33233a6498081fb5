"""Making blocks of the streams' buffers. Alice's cutter chooses each block, and Bob's follows.

A cutter runs beside the engine. It decides from the engine's snapshot, and submits a block to its own node as
a testbed would, so the block is screened and fingerprinted like any other. The transaction that admits the
block also erases its input from the buffer. A crash therefore leaves each bit in exactly one of the two.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qrecon_common.base import spans
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import ConflictError, InputError, NotFoundError, QreconError, StateError
from qrecon_common.base.records import Records
from qrecon_common.base.spans import Spans
from qrecon_common.base.stream_piece import Piece
from qrecon_common.base.tags import TagRounds
from qrecon_common.codes.library import SetLibrary
from qrecon_common.config.streams import block_id, block_options
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.party import Party
from qrecon_common.engine.stream_view import StreamView
from qrecon_common.intake.keys import Upload
from qrecon_common.intake.records import RecordsUpload
from qrecon_common.intake.tags import TagsUpload
from qrecon_common.protocol.ledger import Charge
from qrecon_common.store import Store, StoredBlock
from qrecon_common.store.tables.streams import StoredStream
from qrecon_common.v1 import peer_pb2 as wire

#: The stored pieces that one turn of the engine reads: a mebibyte or two.
_PIECES_AT_ONCE = 8
#: After a failure that may pass, such as a full disk, a stream is left alone for this long.
_RETRY_SECONDS = 1.0
_OVERTAKEN = "the stream changed while a block of it was being made"
_log = logging.getLogger("qrecon")
#: Gives a stream's further changes for a block that is made or dropped, from its state in that transaction.
Changes = Callable[[StoredStream], dict[str, Any]]


class Cutter:
    def __init__(self, loop: Loop) -> None:
        self.loop, self.config, self.host = loop, loop.engine.config, loop.engine.host
        self._library = SetLibrary(self.config.folder / "matrices")
        self._retry_at: dict[str, float] = {}

    def step(self) -> bool:
        """Give each stream one turn. Returns whether any of them moved on."""
        return sum(map(self._turn, self.loop.engine.snapshot.streams)) > 0

    def advance(self, view: StreamView, peer: wire.StreamState) -> bool:
        """Take the stream's next step, if one is due, and return whether it was."""
        raise NotImplementedError

    def _turn(self, name: str) -> bool:
        view = self.loop.engine.snapshot.streams.get(name)
        if not (view and view.peer) or self.host.monotonic() < self._retry_at.get(name, 0):
            return False
        try:
            moved = not view.paused and (self._match_ends(view, view.peer) or self.advance(view, view.peer))
            obstacle = ""
        except QreconError as error:
            moved, obstacle = False, str(error)
        except Exception as error:
            _log.exception("internal error", extra={"fields": {"stream": name}})
            moved, obstacle = (
                False,
                f"an internal error ({type(error).__name__}) holds it up; the log has more",
            )
        self._retry_at[name] = self.host.monotonic() + _RETRY_SECONDS if obstacle else 0
        if obstacle != view.obstacle:
            self.loop.call(lambda party: party.streams.note_obstacle(name, obstacle))
        return moved

    def _match_ends(self, view: StreamView, peer: wire.StreamState) -> bool:
        """Once both sides' input is used up, the next belongs together, however many parts each came in."""
        stream, spent = view.stream, not peer.held if view.role == "alice" else peer.floor == peer.position
        if not (stream.ended and not stream.held and peer.ended and spent and peer.ends > stream.ends):
            return False
        self.change(view, lambda _: {"ends": peer.ends})
        return True

    def change(self, view: StreamView, changes: Changes) -> None:
        self.loop.call(lambda party: party.streams.save(now := _current(party, view), **changes(now)))

    def pieces(self, stream: StoredStream, wanted: Spans) -> Iterator[Piece]:
        """The buffer's content at these positions, which it must hold."""

        def read(start: int, end: int, store: Store) -> list[Piece]:
            return store.streams.read(stream, start, end, _PIECES_AT_ONCE)

        for start, end in wanted:
            while start < end:
                if not (pieces := self.loop.read(partial(read, start, end))) or pieces[0].start > start:
                    raise StateError(_OVERTAKEN)
                yield from (piece.part(start, end) for piece in pieces)
                start = pieces[-1].end

    def bits(self, stream: StoredStream, wanted: Spans) -> Key:
        return Key.joined(
            [piece.content for piece in self.pieces(stream, wanted) if isinstance(piece.content, Key)]
        )

    def submit(
        self,
        view: StreamView,
        taken: Spans,
        key: Key | None,
        charge: Charge,
        changes: Changes,
        *,
        size: int = 0,
        lock: wire.Lock | None = None,
    ) -> str:
        """Make the next block of these positions, whose bits are `key` unless they are records.

        For time tags, `size` is that of Alice's cut, and `lock` the clock that earlier blocks left.
        Returns why the node refuses the block, in which case nothing has changed, or "".
        """
        stream, used = view.stream, spans.length(taken)
        key_id, options = block_id(stream.name, stream.blocks), block_options(stream.settings, size or used)

        def admitted(party: Party[Any], block: StoredBlock) -> None:
            party.store.blocks.charge(block.number, Charge(), charge)
            self._consume(party, stream.name, taken[-1][1], changes, used=used, blocks=1)
            if party.streams.require(stream.name).cancelled:
                party.cancel(key_id)

        try:
            if key is not None:
                upload = Upload(key_id, used, options, self._library)
                upload.admission.on_admitted = admitted
                upload.receive(self.loop, [key.packed.tobytes()])
                return ""
            if stream.tags:
                tags = TagsUpload(key_id, options, self.config, self._library)
                tags.admission.on_admitted = admitted
                tags.extent.MergeFrom(wire.Extent(lock=lock))
                contents = (piece.content for piece in self.pieces(stream, taken))
                tags.receive(self.loop, (each.tags for each in contents if isinstance(each, TagRounds)))
                return ""
            indexed, marks = stream.settings.indexed, stream.settings.marks_clicks
            records = RecordsUpload(
                key_id, options, self.config, self._library, indexed=indexed, marks_clicks=marks
            )
            records.admission.on_admitted = admitted
            records.receive(
                self.loop, (_counted_from(taken[0][0], each) for each in self.pieces(stream, taken))
            )
        except (InputError, ConflictError, NotFoundError) as error:
            return str(error)
        return ""

    def drop_block(
        self, view: StreamView, taken: Spans, below: int, charge: Charge, reason: str, changes: Changes
    ) -> None:
        """Enter the next block, of the positions `taken`, as failed, and erase the buffer up to `below`."""
        stream, key_id = view.stream, block_id(view.stream.name, view.stream.blocks)
        bits = 0 if stream.records else spans.length(taken)

        def drop(party: Party[Any]) -> None:
            _current(party, view)
            party.note_dropped(key_id, block_options(stream.settings, 1), charge, reason)
            # The peer may have taken the block in, and the two ledgers should give it one length.
            party.store.blocks.update(
                party.store.blocks.require(key_id).number, key_bits=bits, discarded_bits=bits
            )
            self._consume(party, stream.name, below, changes, used=0, blocks=1)

        self.loop.call(drop)

    def drop_input(self, view: StreamView, below: int) -> bool:
        """Erase the buffer up to a position, since the peer will never use it. Returns whether it held
        any."""
        if not view.stream.held or view.stream.held[0][0] >= below:
            return False
        self.loop.call(
            lambda party: self._consume(party, view.stream.name, below, lambda _: {}, used=0, blocks=0)
        )
        return True

    def _consume(
        self, party: Party[Any], name: str, below: int, changes: Changes, *, used: int, blocks: int
    ) -> None:
        before = party.streams.require(name)
        stream = party.store.streams.erase_below(before, below)
        dropped = stream.dropped + max(spans.length(before.held) - spans.length(stream.held) - used, 0)
        party.streams.save(stream, blocks=stream.blocks + blocks, dropped=dropped, **changes(stream))


def _current(party: Party[Any], view: StreamView) -> StoredStream:
    """The stream as it is now. A view may be a block behind, after a commit that stood but seemed to fail."""
    stream = party.streams.require(view.stream.name)
    if (stream.blocks, stream.ends) != (view.stream.blocks, view.stream.ends):
        raise StateError(_OVERTAKEN)
    return stream


def _counted_from(first_round: int, piece: Piece) -> Records:
    """A block numbers its rounds from 0, as records without an index do."""
    records = piece.content
    assert isinstance(records, Records)
    return (
        records if records.index is None else replace(records, index=records.index - np.uint64(first_round))
    )
