"""The base of what a party does in a stage. Its moves are the class `Moves` in its own stages/NAME.py.

A stage's table (machine.py) says which messages are allowed, and the moves choose which to send. A move is
a generator that yields effects (effects.py), which the engine carries out.
"""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from qrecon_common.config.options import Options
from qrecon_common.config.settings import Config
from qrecon_common.protocol.effects import Move
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.machine import ProtocolState, Stage
from qrecon_common.protocol.storage import Notes, Storage
from qrecon_common.v1 import peer_pb2 as wire

Played = TypeVar("Played", bound=Stage)


@dataclass(kw_only=True)
class Block:
    """What one party knows of a block."""

    #: The name by which the two nodes' envelopes refer to the block.
    session: bytes
    key_id: str
    #: The key's length. For records that had not been sifted when the session began, the number of rounds.
    key_bits: int
    #: For records: how many rows there are, and which columns. Empty for a sifted key.
    extent: wire.Extent
    options: Options
    #: The protocol version and features that Alice offered with the block, serialised.
    capabilities: bytes
    #: The leakage and the spent epsilon of the failed blocks of which this one is a retry.
    earlier: Charge
    earlier_epsilon: float
    #: What checking its alignment in a stream disclosed. It is valid only until the terms are agreed.
    alignment: Charge
    config: Config
    protocol: ProtocolState = field(default_factory=ProtocolState)
    storage: Storage
    #: What this party alone knows of each frame, for its report. Only Bob has any.
    notes: dict[int, Notes] = field(default_factory=dict)

    @property
    def delivers(self) -> bool:
        return self.options.amplifies and self.config.delivery.enabled


class BaseMoves(Generic[Played]):
    """Each move is a generator of effects. StopKey ends the block, and PeerError drops the connection."""

    def __init__(self, block: Block, stage: Played) -> None:
        self.block, self.stage, self.terms, self.storage = block, stage, stage.terms, block.storage

    @property
    def eager(self) -> bool:
        """Whether `advance` has anything to do. Bob calls it for as long as this holds."""
        return False

    @property
    def bits_ahead(self) -> int:
        """The bits that Bob has asked about and not yet worked through."""
        return 0

    def begin(self) -> Move[None]:
        """The move made when the stage starts, and again after a restart, wherever the stage then stands."""
        yield from ()

    def advance(self) -> Move[None]:
        """The move that takes up more work, such as opening another frame."""
        yield from ()

    def vet(self, message: Any) -> None:
        """Check the peer's new message against what only this party knows, before the table takes it."""

    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        """Alice's reply to a request that the table has taken."""
        raise NotImplementedError

    def answered(self, number: int, reply: wire.Reply) -> Move[None]:
        """The move made once the table has taken a reply in frame `number`."""
        yield from ()
