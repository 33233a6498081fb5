"""One stream as a node sees it at one moment, and all that follows from that. Any thread may read a view."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from qrecon_common.base import spans
from qrecon_common.codes.alignment import REACH_BITS
from qrecon_common.config import streams as settings
from qrecon_common.engine.stream_failures import MOST_FAULTY_BLOCKS
from qrecon_common.protocol.peer.streams import MOST_BLOCKS, MOST_SPANS, to_wire
from qrecon_common.store import StoredBlock
from qrecon_common.store.tables.streams import Buffer, Cut, StoredStream
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1 import peer_pb2 as wire

#: A buffer takes this many bits, or two blocks and the reach of a search if that is more. So many may also be
#: in blocks that are unfinished or wait for their reader, or three blocks if that is more.
_BUFFERED_BITS = 1 << 26
#: A buffer of records takes this many bytes: about 5 x 10^7 detections with their indices.
_BUFFERED_RECORD_BYTES = 1 << 28
#: Pieces with gaps between them each take a row of about 16 KiB.
_BUFFERED_ROWS = 4096
NO_ALIGNMENT = (
    "the two sides' bits no longer match at any shift of up to 2^20 bits. Either they are unrelated, far too "
    "noisy or shifted by more. Mend the link and open the stream again, or cancel it and begin one under "
    "a new name"
)


@dataclass(frozen=True, kw_only=True)
class StreamView:
    role: str
    stream: StoredStream
    buffer: Buffer
    #: This node's secrets go to key delivery.
    delivers: bool
    #: The stream's blocks that are unfinished, or done and not acknowledged, by number.
    blocks: dict[int, StoredBlock]
    #: What the peer last said of it, on the present connection.
    peer: wire.StreamState | None
    #: The streams that only the peer has, which may be this one under a mistyped name.
    others: Sequence[str] = ()
    #: Why this node last failed to take in a block, such as a full disk.
    obstacle: str = ""

    @cached_property
    def unfinished(self) -> list[int]:
        return sorted(number for number, block in self.blocks.items() if not block.ended)

    @cached_property
    def block_size(self) -> int:
        alike = self.peer and self.peer.settings.options.records == self.stream.records
        return settings.block_size(
            self.stream.settings, *([self.peer.settings] if self.peer and alike else [])
        )

    @property
    def full(self) -> bool:
        most_bits = max(_BUFFERED_BITS, 2 * self.block_size + 4 * REACH_BITS)
        most = _BUFFERED_RECORD_BYTES if self.stream.records else most_bits // 8
        return self.buffer.size >= most or self.crowded

    @property
    def crowded(self) -> bool:
        """Whether the buffer is full of small pieces."""
        return self.buffer.rows >= _BUFFERED_ROWS

    @property
    def backed_up(self) -> bool:
        """Whether a new block must wait for older ones to end, or to be acknowledged."""
        bits = sum(block.key_bits for block in self.blocks.values())
        return len(self.blocks) >= MOST_BLOCKS or (len(self.blocks) >= 3 and bits >= _BUFFERED_BITS)

    @property
    def open_cuts(self) -> list[Cut]:
        """At Alice, the blocks that Bob has yet to make."""
        return [cut for cut in self.stream.cuts if self.peer is None or cut.number >= self.peer.blocks]

    @property
    def finished(self) -> bool:
        return self.stream.ended and not self.stream.held and not self.unfinished

    @property
    def both_have_ended(self) -> bool:
        """Whether this side's excess may go. A peer that ended only an earlier input may yet write the
        next."""
        if not (self.stream.ended and self.peer and self.peer.ended):
            return False
        return self.peer.ends >= self.stream.ends or self.peer.position == self.state.position

    @cached_property
    def paused(self) -> str:
        """Why no block is made until someone acts, or ""."""
        if self.stream.cancelled:
            return "it was cancelled"
        if (peer := self.peer) is None or self.finished:
            return ""
        if peer.cancelled:
            return "the other side has cancelled it; cancel it here too"
        hers, his = (self.state, peer) if self.role == "alice" else (peer, self.state)
        reason = settings.disagreement(hers.settings, his.settings)
        amplifies = hers.settings.options.HasField("source") or hers.settings.HasField("min_entropy_per_bit")
        if amplifies and hers.delivers != his.delivers:
            reason = reason or "only one node has [delivery] enabled"
        if reason:
            return f"{reason}; make the two sides alike, and open it again"
        # Only Alice knows which of her blocks Bob must have made by now.
        cuts, made = self.stream.cuts, self.stream.blocks
        if self.role == "alice" and not (cuts[0].number if cuts else made) <= peer.blocks <= made:
            return (
                "the nodes count its blocks differently, as after a restore; begin a stream under a new name"
            )
        if 0 < hers.paused_for == his.openings:
            slipped = (
                "Check that both sides number the rounds alike, or mend" if self.stream.records else "Mend"
            )
            latest = f" The latest: {self.stream.failure}." if self.stream.failure else ""
            return (
                f"{MOST_FAULTY_BLOCKS} blocks in a row were refused, or their two sides were "
                f"unrelated.{latest} "
                f"{slipped} what their reports name, and open the stream again"
            )
        return NO_ALIGNMENT if 0 < his.paused_for == hers.openings else ""

    @cached_property
    def state(self) -> wire.StreamState:
        """What to tell the peer."""
        stream = self.stream
        state = wire.StreamState(
            name=stream.name,
            settings=stream.settings,
            delivers=self.delivers,
            position=max(stream.position - stream.offset, 0),
            ended=stream.ended,
            ends=stream.ends,
            full=self.full,
            cancelled=stream.cancelled,
            blocks=stream.blocks,
            unfinished=self.unfinished,
            openings=stream.openings,
            paused_for=stream.paused_for,
        )
        if self.role == "alice":
            needed = [span for cut in self.open_cuts for span in cut.spans] or stream.held
            state.floor = needed[0][0] if needed else stream.position
            for number, taken, parities in self.open_cuts:
                state.cuts.add(number=number, spans=to_wire(taken), parities=bytes.fromhex(parities))
            return state
        # What he keeps below her floor is only for searches, and must not crowd out the rest.
        held = spans.starting_at(
            spans.shifted(stream.held, -stream.offset), self.peer.floor if self.peer else 0
        )
        if stream.in_doubt and stream.ended:
            # He may have lost bits, so his last ones may belong further on. Alice must cut that far too.
            held = spans.extended(held, (state.position, state.position + REACH_BITS))
            state.position += REACH_BITS
        state.held.extend(to_wire(held[:MOST_SPANS]))
        if len(held) > MOST_SPANS:
            state.position, state.ended, state.full = held[MOST_SPANS - 1][1], False, True
        state.wants_parities, state.slips = stream.wants_parities, stream.slips
        state.losses.extend(wire.Loss(number=number, slip=slip) for number, slip in stream.losses)
        return state

    def status(self, now: float) -> api.StreamStatus:
        """`now` is the date."""
        stream = self.stream
        times = [
            self.buffer.written_at or now,
            *(self.blocks[number].submitted_at for number in self.unfinished),
        ]
        return api.StreamStatus(
            name=stream.name,
            records=stream.records,
            position=stream.position,
            lag=spans.length(stream.held),
            lag_seconds=max(now - min(times), 0),
            dropped=stream.dropped,
            blocks=stream.blocks,
            ended_blocks=min(self.unfinished, default=stream.blocks),
            acknowledged_blocks=stream.acknowledged,
            slips=max(stream.slips, self.peer.slips if self.peer else 0),
            full=self.full,
            finished=self.finished,
            # The blocks that both nodes have made still run to their end, and a reader should get them first.
            paused=""
            if self.peer and min(self.unfinished, default=self.peer.blocks) < self.peer.blocks
            else self.paused,
            detail="" if self.paused or self.finished else self._waits_for(),
        )

    def _waits_for(self) -> str:
        if self.peer is None:
            others = f"; it has {', '.join(map(repr, self.others[:4]))}" if self.others else ""
            causes = "it has not opened this stream, is down, or runs an older release"
            return f"waiting for the other side: {causes}{others}"
        if self.obstacle:
            return self.obstacle
        if self.backed_up and not self.unfinished:
            return "waiting for its released keys to be read and acknowledged"
        if self.stream.wants_parities or self.peer.wants_parities:
            return "looking for the alignment of the two sides' bits"
        if self.stream.failures > 1:
            return f"the last {self.stream.failures:,} blocks gave no key. The latest: {self.stream.failure}"
        if self.peer.position >= self.state.position:
            return ""
        if not self.peer.ended:
            return "waiting for the other side's input"
        if self.full or (self.stream.ended and not self.both_have_ended):
            return "the other side's input ended earlier; write more there, or cancel the stream here"
        return ""
