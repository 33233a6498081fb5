"""The frames into which the reconcile stage cuts a key, under any scheme."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

from qrecon_common.config.options import MIN_KEY_BITS
from qrecon_common.protocol.machine import Frame
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.results import StageResult
from qrecon_common.protocol.schemes.choices import MAX_BATCH_FRAMES
from qrecon_common.v1 import peer_pb2 as wire

#: The most frames in a block, and the most requests in a frame before Bob must abandon it. They bound what
#: a peer can make a block cost in memory and on disk.
MAX_FRAMES, MAX_STEPS = 1 << 17, 128


@dataclass(kw_only=True)
class KeyFrame(Frame):
    """What both parties know of one frame. A scheme adds its own fields in a subclass."""

    #: Its number in the stage.
    number: int = 0
    #: The numbers of the frames that one Open began, if this is one of several.
    batch: range = range(0)
    #: How many of its steps travelled in another frame of a batch.
    shared_steps: int = 0
    #: The stretch of the key that the frame corrects. `bits` stays 0 if a scheme uses it for something else.
    offset: int
    bits: int = 0
    #: The ID of the frame's matrix set, if it has one.
    set_id: str = ""
    #: The hashes that Alice has answered, each with her verdict.
    verdicts: list[tuple[wire.Verify, bool]] = field(default_factory=list)
    discard: wire.Discard = wire.DISCARD_UNSPECIFIED


def shares(syndromes: bytes, frames: int) -> list[bytes]:
    """Each frame's part of the reply to a batch's Open."""
    size, spare = divmod(len(syndromes), frames)
    require(not spare, "syndromes have the wrong length")
    return [syndromes[at * size : (at + 1) * size] for at in range(frames)]


Cut = TypeVar("Cut", bound=KeyFrame)


@dataclass(kw_only=True)
class Cutter(Generic[Cut]):
    """How far the stage has cut the key, from its first bit on. A scheme reads this and never changes it."""

    given: StageResult
    #: Every frame so far by its number, and the numbers of those that have not reached a final state.
    frames: dict[int, Cut]
    open: set[int]
    #: The bits that frames have taken, which is the offset of the next frame.
    opened_bits: int = 0

    @property
    def remaining_bits(self) -> int:
        return self.given.key_bits - self.opened_bits

    @property
    def key_frames(self) -> dict[int, Cut]:
        """The frames that hold bits of the key."""
        return {number: frame for number, frame in self.frames.items() if frame.bits}

    @property
    def can_open(self) -> bool:
        room = len(self.open) < self.given.terms.accept.frames_in_flight and len(self.frames) < MAX_FRAMES
        return room and self.remaining_bits > 0

    def room_for(self, bits: int) -> int:
        """How many frames of this length may open at once, without leaving a rest too short for a frame."""
        whole, rest = divmod(self.remaining_bits, bits)
        free = self.given.terms.accept.frames_in_flight - len(self.open)
        return min(whole - (0 < rest < MIN_KEY_BITS), free, MAX_FRAMES - len(self.frames), MAX_BATCH_FRAMES)

    def checked_length(self, bits: int, *, unit: int, least: int) -> int:
        """`bits`, if the next frame may be that long: all that remains, or whole units that leave enough."""
        fits = bits % unit == 0 and least <= bits <= self.remaining_bits - MIN_KEY_BITS
        require(fits or bits == self.remaining_bits, "a frame has the wrong length")
        return bits
