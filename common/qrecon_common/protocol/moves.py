"""How a party plays a stage. Its moves are the class `Moves` in its own stages/NAME.py."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from qrecon_common.config.options import Options
from qrecon_common.config.settings import Config
from qrecon_common.protocol.effects import Move, Notes
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.machine import ProtocolState, Stage
from qrecon_common.v1 import peer_pb2 as wire

Played = TypeVar("Played", bound=Stage)


@dataclass(kw_only=True)
class Block:
    """What one party knows of a block."""

    session: bytes
    key_id: str
    #: For records that were not sifted when this was read, their number.
    key_bits: int
    extent: wire.Extent
    options: Options
    #: What Alice offered with it.
    capabilities: bytes
    #: This node's charges for the keys of which this one is a retry.
    earlier: Charge
    earlier_epsilon: float
    config: Config
    protocol: ProtocolState = field(default_factory=ProtocolState)
    #: The rest is Bob's: by frame; what his blocks share; and what he set aside for this one.
    notes: dict[int, Notes] = field(default_factory=dict)
    link: Any = None
    mac_key: bytes = b""
    refill_keys: int = 0
    auto_profile: str = "balanced"

    @property
    def delivers(self) -> bool:
        return self.options.amplifies and self.config.delivery.enabled


class BaseMoves(Generic[Played]):
    """Each move is a generator of effects. StopKey ends the block, and PeerError drops the stream."""

    def __init__(self, block: Block, stage: Played) -> None:
        self.block, self.stage, self.terms = block, stage, stage.terms

    @property
    def eager(self) -> bool:
        """Whether `advance` has anything to do."""
        return False

    @property
    def bits_ahead(self) -> int:
        """The bits that Bob has asked about and not yet worked through."""
        return 0

    def begin(self) -> Move[None]:
        """When the stage starts, and again after a restart, from wherever the stage then stands."""
        yield from ()

    def advance(self) -> Move[None]:
        """Take up more work."""
        yield from ()

    def vet(self, message: Any) -> Move[None]:
        """Check the peer's new message against what only this party knows, before the table takes it."""
        yield from ()

    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        """Alice's reply to a request that the table has taken."""
        raise NotImplementedError

    def answered(self, number: int, reply: wire.Reply) -> Move[None]:
        """Once the table has taken a reply."""
        yield from ()
