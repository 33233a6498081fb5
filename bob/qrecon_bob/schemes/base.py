"""What Bob's reconcile stage asks of a scheme.

For each frame the stage calls, in this order:

    measure -> next_frame -> received -> (the Work runs) -> finished -> (the stage verifies)
                                ^              |                               |
                                +-- ask_more --+----------- repair ------------+

If `next_frame` opens a batch, `received` is called for each of its frames, and their Work runs as one task.
After a restart the moves are made anew, and `received` is called for each frame that was left open.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from qrecon_bob.qber.memory import Guess
from qrecon_bob.schemes.lost_spans import LostSpans
from qrecon_bob.schemes.outcomes import NeedRows, Outcome, Round
from qrecon_common.base.bits import Key
from qrecon_common.protocol.effects import Move
from qrecon_common.protocol.schemes.base import BaseScheme
from qrecon_common.protocol.schemes.frames import shares
from qrecon_common.protocol.stages.reconcile import Table
from qrecon_common.protocol.storage import Exchange, Kind, Notes, Storage
from qrecon_common.v1 import peer_pb2 as wire

Played = TypeVar("Played", bound=BaseScheme[Any])


@dataclass(frozen=True, kw_only=True)
class Context:
    """What the stage gives a scheme to work with."""

    stage: Table
    storage: Storage
    #: What the link's earlier keys say of the error rate.
    past: Guess
    #: The error rate above which a frame is discarded.
    threshold: float
    lost_spans: LostSpans
    #: The most bits in a batch, so that every worker gets some of the block. 0 if Alice takes no batches.
    batch_bits: int = 0
    #: Gives the most frames that the link now has room for in a batch.
    batch_room: Callable[[], int] = lambda: 1
    #: The bits of a batch's frames by number, from `read_batch` until `bits_of` takes them.
    _read: dict[int, Key] = field(default_factory=dict)

    def read_batch(self, numbers: range) -> None:
        """Fetch the bits of a batch from the store in one call."""
        first = self.stage.frames[numbers[0]]
        bits = self.storage.read_key(Kind.SIFTED, first.offset, first.bits * len(numbers))
        self._read.update(zip(numbers, bits.cut(first.bits), strict=True))

    def bits_of(self, number: int) -> Key:
        """Bob's uncorrected bits of a frame."""
        frame = self.stage.frames[number]
        return self._read.pop(number, None) or self.storage.read_key(Kind.SIFTED, frame.offset, frame.bits)

    def exchanges_of(self, number: int) -> list[Exchange]:
        """All that has been said in a frame, from the store. Of a batch's syndromes it has its own share."""
        frame, read = self.stage.frames[number], self.storage.read_transcript
        own = read(self.stage.place(number, 0), frame.steps - frame.shared_steps)
        if not frame.batch:
            return own
        [opening] = read(self.stage.place(frame.batch[0], 0), 1)
        parts = shares(wire.Reply.FromString(opening.reply or b"").syndromes, len(frame.batch))
        reply = wire.Reply(syndromes=parts[frame.batch.index(number)]).SerializeToString()
        return [opening._replace(reply=reply), *(each for each in own if each.place.step)]

    def batch_frames(self, bits: int, wanted: int) -> int:
        """How many frames of `bits` the next Open should begin, if the scheme has use for `wanted`."""
        return max(
            min(wanted, self.batch_bits // bits, self.batch_room(), self.stage.cutter.room_for(bits)), 1
        )


class Work(NamedTuple):
    """Decoding for a worker thread. `run` gives one Round for each of the frames with these numbers."""

    numbers: Sequence[int]
    run: Callable[[], Sequence[Round]]


class SchemeMoves(ABC, Generic[Played]):
    #: The length of a usual frame, and how many frames a worker decodes together. They size the window.
    frame_bits: int
    frames_at_once = 1

    def __init__(self, scheme: Played, context: Context) -> None:
        self.scheme, self.context = scheme, context

    @property
    def task_bits(self) -> int:
        """The bits that a worker's task should now have."""
        return self.frames_at_once * self.frame_bits

    @property
    def rate_is_stable(self) -> bool:
        """Whether the error rate is steady enough for the link to keep more frames in flight."""
        return False

    def may_open(self, undecoded: Mapping[int, int]) -> bool:
        """Whether to begin another frame, given the lengths of those that still need decoding, by number."""
        return True

    def measure(self) -> Move[None]:
        """Look at what is known of the key's next bits. This may mark their span as lost."""
        yield from ()

    @abstractmethod
    def next_frame(self, bits_ahead: int) -> wire.Request:
        """The first request of a new frame. `bits_ahead` are open and not yet decoded."""

    def skipped(self) -> Notes | None:
        """The stage skips the rest of a lost span, in place of a new frame. Returns notes for the report."""
        return None

    @abstractmethod
    def received(self, number: int, reply: wire.Reply) -> Move[Work | None]:
        """Take Alice's reply to one of the scheme's requests. After a restart, `reply` is empty."""

    def batch_due(self, *, busy: bool) -> bool:
        """Whether frames that `received` kept back should be decoded now. `busy`: other Work is running."""
        return False

    def take_batch(self, *, can_grow: bool) -> Work | None:
        """Work on frames that `received` kept back, or None to open another first, if the batch
        `can_grow`."""
        return None

    def ask_more(self, number: int, need: NeedRows) -> wire.Request:
        """The request for the parities that the decoder needs."""
        raise NotImplementedError

    def finished(self, number: int, outcome: Outcome) -> None:
        """Decoding of this frame is over: the stage will verify it if it is solved, or else abandon it."""

    def repair(self, number: int) -> wire.Request | None:
        """The request to make after the frame's hashes differed, or None to abandon it."""
        return None
