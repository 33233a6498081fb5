"""How version 1 of the peer protocol differs from the later ones.

It has no features and no numbers for its stages. It also lacks the requests Skip and Close, so its Bob
authenticates even a key that releases nothing, and a later Bob stops such a key instead.
"""

from qrecon_common.protocol.storage import Place
from qrecon_common.v1 import peer_pb2 as wire


def is_spoken(start: wire.Start) -> bool:
    return start.version == 1


def numbers_under_mac(place: Place) -> tuple[int, ...]:
    """An exchange's place as the MAC takes it. Version 1 has only stage 0, and leaves that number out.

    Negotiation has the number 0 in every version, so its one exchange is taken in the same way.
    """
    return place if place.stage else place[1:]
