"""What Bob knows of a block beyond what Alice does."""

from dataclasses import dataclass

from qrecon_bob.stages.link import Link
from qrecon_common.protocol.moves import Block


@dataclass(kw_only=True)
class BobBlock(Block):
    link: Link
    #: These three are chosen when the block starts, and go into Start. After that the terms hold them.
    #: They are the name of its one-time MAC key, how many MAC keys its secret is to give to the pool, and
    #: the profile that "auto" stands for.
    mac_key: bytes = b""
    refill_keys: int = 0
    auto_profile: str = "balanced"
