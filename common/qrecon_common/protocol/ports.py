"""What the protocol logic needs from outside, and what it hands back.

A session writes to its Journal and appends to Effects. Whoever runs it must make the journal durable
before sending anything: that is "charge, then send".
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from qrecon_common.bits import Key
from qrecon_common.protocol.ledger import Charge
from qrecon_common.v1.peer_pb2 import Envelope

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


class Journal(Protocol):
    """One key's durable record."""

    def sifted(self, offset: int, bits: int) -> Key:
        """Part of this side's interleaved key."""

    def keep_corrected(self, offset: int, frame: Key) -> None: ...

    def verified_key(self, stretches: Sequence[Stretch]) -> Key:
        """These parts of the reconciled key, in the order in which the bits were submitted."""

    def record(self, exchange: Exchange, charge: Charge) -> None: ...

    def record_reply(self, frame: int, step: int, reply: bytes) -> None: ...

    def exchange(self, frame: int, step: int) -> Exchange | None: ...

    def exchanges(self) -> Iterator[Exchange]:
        """In order of frame, then step."""

    def segment(self, name: bytes) -> bytes | None:
        """A pool segment's secret, unless it is spent or unknown."""

    def knows_batch(self, name: bytes) -> bool:
        """Whether the pool has ever held this segment's batch."""


class Task(NamedTuple):
    """`work` may run on any thread. Its result goes to `then`, on the thread that runs the protocol."""

    session: bytes
    work: Callable[[], Any]
    then: Callable[[Any], None]


@dataclass(kw_only=True)
class Effects:
    outbox: list[Envelope] = field(default_factory=list)
    tasks: list[Task] = field(default_factory=list)
