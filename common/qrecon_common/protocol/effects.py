"""What a party's move may wait for. A move is a generator: it yields an effect, and is resumed with its
result.

The engine carries the effects out, so a simulator can put its own workers, link and random source in their
place. What needs no waiting, such as reading the block's bits, is a call on its storage (storage.py).
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from qrecon_common.base.bits import Key
from qrecon_common.protocol.storage import Stretch
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

Result = TypeVar("Result")
Move = Generator[Any, Any, Result]
#: Work on fewer bits than this is done at once, since a hand-over to a worker would cost more than it saves.
QUICK_BITS = 1 << 16


class Send(NamedTuple):
    """Charge and record Bob's next request in a frame. It leaves once that is durable."""

    frame: int
    request: wire.Request
    #: The other frames that the request serves. Bob's notes on them are stored with it.
    others: Sequence[int] = ()


class Compute(NamedTuple):
    """Gives the result of `work`, which runs on a worker. Other moves go on meanwhile."""

    work: Callable[[], Any]
    #: The work is so short that it runs at once, on the engine's own thread.
    quick: bool = False
    #: Is called with the seconds that the work took on a worker.
    timed: Callable[[float], None] = lambda _: None


class Random(NamedTuple):
    """Gives bytes from the operating system's random source."""

    size: int


@dataclass(frozen=True, kw_only=True)
class Finish:
    """End a block that ran its course. This is stored in one transaction with what led to it."""

    report: Report
    verified: Sequence[Stretch] = ()
    #: None without amplification: the verified frames are then the result.
    secret: Key | None = None
    #: A new batch of MAC keys for the authentication pool.
    refill: bytes = field(default=b"", repr=False)
    #: A Stop to send to the peer, if the last exchange has not told it that the block is over.
    told: wire.Stop | None = None

    @property
    def released_bits(self) -> int:
        return self.report.verified_bits if self.secret is None else self.secret.length
