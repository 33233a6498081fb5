"""What Alice's stages ask of a scheme."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

from qrecon_common.config.options import Options
from qrecon_common.protocol.effects import Move
from qrecon_common.protocol.schemes.base import BaseScheme
from qrecon_common.protocol.storage import Storage
from qrecon_common.v1 import peer_pb2 as wire

Played = TypeVar("Played", bound=BaseScheme[Any])


class SchemeMoves(ABC, Generic[Played]):
    def __init__(self, scheme: Played, storage: Storage) -> None:
        self.scheme, self.storage = scheme, storage

    @staticmethod
    @abstractmethod
    def negotiate(accept: wire.Accept, options: Options, key_bits: int, storage: Storage) -> int:
        """Fill in the scheme's fields of `accept`, or raise StopKey to refuse the block.

        Returns the fewest bits that correcting the key must disclose, which Alice's budget has to allow.
        """

    @abstractmethod
    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        """The reply to one of the scheme's requests, which its rule has taken and charged."""
