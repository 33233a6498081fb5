"""What the protocol logic needs from a store."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from qrecon_common.bits import Key
from qrecon_common.protocol.ledger import Charge

#: (offset, bits) in the interleaved key.
Stretch = tuple[int, int]


class Notes(NamedTuple):
    """What Bob alone knows of a frame. It goes into his report and never to Alice."""

    estimate: float
    iterations: int
    errors: int


class Exchange(NamedTuple):
    frame: int
    step: int
    request: bytes
    reply: bytes | None = None
    notes: Notes | None = None


@dataclass(frozen=True, kw_only=True)
class Segment:
    secret: bytes = field(repr=False)
    #: How many wrong tags have been checked against it. Each was one more chance at a forgery.
    failures: int
    #: How far it may be from uniform and secret: the total of the key that made it.
    epsilon: float


class Journal(Protocol):
    """One key's durable record."""

    def sifted(self, offset: int, bits: int) -> Key:
        """Part of this side's interleaved key."""

    def keep_corrected(self, offset: int, frame: Key) -> None: ...

    def verified_key(self, stretches: Sequence[Stretch]) -> Key:
        """These parts of the reconciled key, in the order in which the bits were submitted."""

    def charge(self, charge: Charge) -> None: ...

    def earlier_charges(self) -> Charge:
        """Those of the keys of which this one is a retry."""

    def record(self, exchange: Exchange, charge: Charge) -> None: ...

    def record_reply(self, frame: int, step: int, reply: bytes) -> None: ...

    def exchange(self, frame: int, step: int) -> Exchange | None: ...

    def exchanges(self) -> Iterator[Exchange]:
        """In order of frame, then step."""

    def segment(self, name: bytes) -> Segment | None:
        """A pool segment, unless it is unknown or another key has used it."""

    def mark_signed(self, name: bytes) -> None: ...

    def count_failure(self, name: bytes) -> None: ...

    def note_named(self, name: bytes) -> None: ...

    def knows_batch(self, name: bytes) -> bool:
        """Whether the pool has ever held this segment's batch."""
