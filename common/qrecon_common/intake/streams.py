"""What a testbed does to a stream: open it, append to it, acknowledge its blocks, and cancel it.

Each function runs on the engine's thread.
"""

import hmac
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from qrecon_common.base.bits import Key
from qrecon_common.base.errors import ConflictError, InputError, LimitError, StateError
from qrecon_common.base.records import MAX_INDEX, Records
from qrecon_common.base.stream_piece import Piece
from qrecon_common.base.tags import TagRounds
from qrecon_common.config.options import Options
from qrecon_common.config.streams import block_id, block_size, round_period
from qrecon_common.engine.party import Party
from qrecon_common.engine.streams import MOST_STREAMS
from qrecon_common.intake.tags import check_tag_options
from qrecon_common.store.tables.streams import StoredStream
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1.options_pb2 import StreamSettings

#: A stream's first input is recognised by a keyed hash of so many bytes, which are too many to search.
_RECOGNISED_BYTES = 128
#: Each span takes a row with a page of padding, so a request with many gaps must not be stored at one go.
_SPANS_AT_ONCE = 256
#: Input is skipped as written before if it is of one of the tagger's last so many runs.
_REMEMBERED_RUNS = 256


def open_stream(
    party: Party[Any], name: str, settings: StreamSettings, *, reconnecting: bool = False
) -> None:
    streams, most = party.streams, party.config.limits.max_key_bits
    if not settings.options.records and block_size(settings) > most:
        raise InputError(
            f"a block may have {most:,} bits, by [limits] max_key_bits; give a smaller --block-bits"
        )
    if settings.options.HasField("timing"):
        check_tag_options(Options.from_proto(settings.options), party.config.role)
    stream = streams.stored.get(name) or _new_stream(party, name, settings)
    if stream.cancelled:
        raise ConflictError(f"the stream {name!r} was cancelled; begin one under a new name, on both sides")
    if stream.position and _kind(stream.settings) != _kind(settings):
        raise ConflictError(f"the stream {name!r} holds {_kind(stream.settings)}, not {_kind(settings)}")
    if not (reconnecting and stream.openings):
        stream = replace(stream, openings=stream.openings + 1, paused_for=0)
    # A writer that has no records yet cannot know this, and must not unsay it for those in the buffer.
    settings.marks_clicks |= stream.settings.marks_clicks and bool(stream.held)
    streams.save(stream, settings=settings)


def _kind(settings: StreamSettings) -> str:
    if not settings.options.records:
        return "sifted bits"
    if settings.options.HasField("timing"):
        return f"time tags in rounds of {float(round_period(settings)):g} ps"
    return "records with an index" if settings.indexed else "records without an index"


def _new_stream(party: Party[Any], name: str, settings: StreamSettings) -> StoredStream:
    if party.store.blocks.any_named(block_id(name, "")):
        raise ConflictError(
            f"the ledger has blocks such as {block_id(name, 0)!r}; choose another name for the stream"
        )
    if len(views := party.streams.views) >= MOST_STREAMS:
        spent = (
            name
            for name, view in views.items()
            if (view.finished or view.stream.cancelled) and not view.blocks
        )
        if (oldest := next(spent, None)) is None:
            raise LimitError(f"the node has {MOST_STREAMS} unfinished streams, its limit; cancel one")
        party.streams.forget(oldest)
    return StoredStream(name=name, settings=settings)


def append(party: Party[Any], name: str, pieces: Sequence[Piece], *, end: bool = False) -> bool:
    """Store the pieces, but for what the stream has had before. It changes nothing if it raises.

    Returns whether it took them all. If not, call it again with the same once the buffer has room.
    """
    stream = party.streams.require(name)
    if stream.cancelled:
        raise StateError(f"the stream {name!r} was cancelled")
    if pieces and party.store.database.free_bytes() < party.config.limits.min_free_disk_bytes:
        raise LimitError("the node's disk is too full for more input, counting [limits] min_free_disk_bytes")
    if any(piece.end > MAX_INDEX + 1 for piece in pieces):
        raise InputError("a position in a stream must be below 2^56")
    for piece in pieces:
        if piece.start == stream.first_position and stream.first_digest:
            _check_same_start(party, stream, piece)
    stored = 0
    for piece in pieces:
        if not stream.position:
            stream = replace(stream, first_position=piece.start, first_digest=_digest(party, piece))
        if piece.end > stream.position:
            for part in _without_silences(
                piece.part(stream.position, piece.end), block_size(stream.settings)
            ):
                if stored == _SPANS_AT_ONCE:
                    party.streams.save(stream, ended=False)
                    return False
                stream, stored = party.store.streams.append(stream, part, party.host.time()), stored + 1
            stream = replace(stream, position=piece.end, ended=False)
    if end and not stream.ended:
        stream = replace(stream, ended=True, ends=stream.ends + 1)
    party.streams.save(stream)
    return True


def place_run(party: Party[Any], name: str, piece: api.TagPiece) -> int:
    """The shift from a piece's rounds to the stream's positions. Each run of the tagger keeps the one it
    gets.

    After a restart its clock has gone back, and for how long it stood is unknown. Its tags then follow at
    once, after a gap of one position, which no block spans.
    """
    stream = party.streams.require(name)
    runs = dict(stream.runs)
    if piece.run not in runs:
        goes_on = stream.runs and piece.start + stream.runs[-1][1] >= stream.position - 1
        runs[piece.run] = stream.runs[-1][1] if goes_on else stream.position + bool(stream.runs) - piece.start
        party.streams.save(stream, runs=list(runs.items())[-_REMEMBERED_RUNS:])
    return runs[piece.run]


def _digest(party: Party[Any], piece: Piece) -> str:
    """Empty if the piece is too short."""
    if isinstance(content := piece.content, TagRounds):
        return ""
    start = content.packed[: content.length // 8] if isinstance(content, Key) else content.codes
    if start.size < _RECOGNISED_BYTES:
        return ""
    secret = party.store.database.recall("fingerprint_key")
    return hmac.digest(secret, b"stream" + start[:_RECOGNISED_BYTES].tobytes(), "sha256").hex()


def _check_same_start(party: Party[Any], stream: StoredStream, piece: Piece) -> None:
    """Input that is written again is skipped. Another file under the same name must not vanish in that
    way."""
    if _digest(party, piece) not in ("", stream.first_digest):
        raise ConflictError(
            f"the stream {stream.name!r} began with other input than this. To append this after what it has, "
            f"give it the position {stream.position}; or use a new name"
        )


def _without_silences(piece: Piece, longest: int) -> Iterator[Piece]:
    """Leave out each stretch of over `longest` rounds that has no row, since its blocks would be empty."""
    if not isinstance(piece.content, Records) or (index := piece.content.index) is None:
        yield piece
        return
    edges = np.concatenate([[piece.start - 1], index.astype(np.int64), [piece.end]])
    silences = [(int(edges[at]) + 1, int(edges[at + 1])) for at in np.flatnonzero(np.diff(edges) > longest)]
    for (_, start), (end, _) in pairwise([(0, piece.start), *silences, (piece.end, 0)]):
        if start < end:
            yield piece.part(start, end)


def acknowledge(party: Party[Any], name: str, blocks: int) -> None:
    stream, view = party.streams.require(name), party.streams.views[name]
    if blocks > min(view.unfinished, default=stream.blocks):
        raise StateError(f"fewer than {blocks:,} blocks of the stream {name!r} have ended")
    for number, block in view.blocks.items():
        # One that goes to key delivery is erased when it gets there.
        if number < blocks and block.state == api.KEY_STATE_DONE and not block.deliver:
            party.acknowledge(block)
    party.streams.save(stream, acknowledged=max(blocks, stream.acknowledged))


def cancel(party: Party[Any], name: str) -> None:
    """Released keys stay until they are acknowledged, and so do blocks that the peer may have released."""
    party.streams.require(name)
    view = party.streams.views[name]
    for block in view.blocks.values():
        if not block.ended and not party.store.pool.has_spent(block.number):
            party.cancel(block.key_id)
    stream = party.streams.require(name)
    dropped = stream.dropped + view.status(0).lag
    party.streams.save(
        party.store.streams.erase_below(stream, stream.position), cancelled=True, dropped=dropped
    )
