"""All that a party's moves can ask of the world. A move yields an effect, and is resumed with its result."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

from qrecon_common.base.bits import Key
from qrecon_common.config.options import Options
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

Result = TypeVar("Result")
Move = Generator[Any, Any, Result]
#: (offset, bits) in the interleaved key.
Stretch = tuple[int, int]
#: Work on fewer bits than this is done at once, since a hand-over to a worker would cost more than it saves.
QUICK_BITS = 1 << 16


class Kind(IntEnum):
    """The strings of bits that a node holds for a block."""

    #: As submitted, with each span's bytes shuffled.
    SIFTED = 0
    #: Bob's decoded frames, at their places in that shuffled key.
    CORRECTED = 1
    SECRET = 2
    #: Detector records, in pages, until they are sifted.
    RECORDS = 3
    #: Alice's planes for each page of Bob's detections.
    PAIRED = 4
    #: The bits of the test basis and the sample.
    ANNOUNCED = 5
    #: The gaps between the indices of each page of records. They say nothing of a bit or a setting.
    GAPS = 6


class Place(NamedTuple):
    stage: int
    frame: int
    step: int


class Notes(NamedTuple):
    """What Bob alone knows of a frame. It goes into his report and never to Alice."""

    estimate: float
    iterations: int
    errors: int
    #: For a frame that he gave up on, the range of `estimate`. A `high` of 0.5 means "`low` or more".
    #: These two are not stored, so a restart loses them.
    low: float | None = None
    high: float | None = None


class Exchange(NamedTuple):
    place: Place
    request: bytes
    reply: bytes | None = None
    notes: Notes | None = None


class Send(NamedTuple):
    """Charge and record Bob's next request in a frame. It leaves once that is durable."""

    frame: int
    request: wire.Request


class Compute(NamedTuple):
    """Gives the result of `work`, which runs on a worker. Other moves go on meanwhile."""

    work: Callable[[], Any]
    quick: bool = False
    #: Is told the seconds that it took.
    timed: Callable[[float], None] = lambda _: None


class Random(NamedTuple):
    """Gives bytes from the operating system."""

    size: int


class ReadKey(NamedTuple):
    kind: Kind
    offset: int
    bits: int


class WriteKey(NamedTuple):
    kind: Kind
    offset: int
    key: Key
    #: The length of the string of which this is a part.
    whole_bits: int


class ReadPage(NamedTuple):
    """Gives the first `size` bytes, by default all."""

    kind: Kind
    page: int
    size: int = -1


class WritePage(NamedTuple):
    """A page that is already there is the same, and stays."""

    kind: Kind
    page: int
    data: bytes


class KeepSifted(NamedTuple):
    """Replace the block's records, or stop it if one of the `strings` holds bits that have leaked before."""

    #: With its spans shuffled.
    key: Key
    announced: Key
    strings: Sequence[Key]


class NoteAnnounced(NamedTuple):
    """So many bits of the records are public. They are no part of its key, but may be of a retry's."""

    bits: int


class Warn(NamedTuple):
    """Add to the block's warnings."""

    sentences: Sequence[str]


class Assume(NamedTuple):
    """Note the names of what the block's secret takes on trust."""

    names: Sequence[str]


class ReadVerified(NamedTuple):
    """Gives these parts of the reconciled key, in the order in which the bits were submitted."""

    stretches: Sequence[Stretch]


class ReadTranscript(NamedTuple):
    """Gives up to `most` Exchanges, in order, and stops after the one that passes `most_bytes`."""

    start: Place
    most: int
    most_bytes: float = float("inf")


class LoadMatrices(NamedTuple):
    """Gives the fixed-rate set that these options name, or stops the key."""

    options: Options


class FindMacKey(NamedTuple):
    """Gives a MacKey, or stops the key if it is unknown or another has used it."""

    name: bytes


class SpendMacKey(NamedTuple):
    """This party's tag is about to leave, after which the peer may release the key."""

    name: bytes


class CountForgery(NamedTuple):
    name: bytes


class NoteMacKey(NamedTuple):
    """Bob has named it. One far past Alice's oldest is a sign that she was restored from a backup."""

    name: bytes


@dataclass(frozen=True, kw_only=True)
class Finish:
    """End a block that ran its course. This is stored in one transaction with what led to it."""

    report: Report
    verified: Sequence[Stretch] = ()
    #: None without amplification: the verified frames are then the result.
    secret: Key | None = None
    #: A new batch for the pool.
    refill: bytes = field(default=b"", repr=False)
    told: wire.Stop | None = None

    @property
    def released_bits(self) -> int:
        return self.report.verified_bits if self.secret is None else self.secret.length
