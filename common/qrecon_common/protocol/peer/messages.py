"""Parsing and refusing the peer's messages."""

from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from qrecon_common.base.errors import PeerError

Parsed = TypeVar("Parsed", bound=Message)


def require(condition: object, fault: str) -> None:
    if not condition:
        raise PeerError(fault)


def parse(kind: type[Parsed], body: bytes, *, strict: bool = True) -> Parsed:
    """Decode a message. If `strict` it may hold no unknown field, since such a field could not be charged."""
    try:
        message = kind.FromString(body)
    except DecodeError:
        raise PeerError(f"a {kind.__name__} cannot be parsed") from None
    message.DiscardUnknownFields()
    require(
        not strict or message.ByteSize() == len(body), f"a {kind.__name__} holds unknown or repeated fields"
    )
    return message
