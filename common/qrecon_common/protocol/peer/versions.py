"""Agreeing on a protocol version and features, before any message is parsed strictly.

Alice's offer carries her capabilities where version 1 ignores them. Bob's Start repeats them, which puts them
under the MAC. Someone could still strip them from the offer, so she also marks the session's name, which
every version authenticates.
"""

from qrecon_common.base.errors import PeerError
from qrecon_common.config.options import Options
from qrecon_common.config.timing import TAGS
from qrecon_common.protocol.peer.messages import parse
from qrecon_common.security.models import all_models
from qrecon_common.security.models.base import NO_DETECTOR_MEMORY, RECEIVERS
from qrecon_common.security.models.passive_receiver import EQUAL_TIMING
from qrecon_common.v1 import peer_pb2 as wire

VERSION = 3
_FEATURES = ("retry", "test-key", "records", "lean", "master", "screening", TAGS, "batches")
FEATURES = tuple(dict.fromkeys([*_FEATURES, *(model.FEATURE for model in all_models())]))
CAPABILITIES = wire.Capabilities(version=VERSION, features=FEATURES).SerializeToString()
SESSION_BYTES = 16
_MAX_CAPABILITIES_BYTES = 1024
#: Key delivery uses a session's first four bytes and its last, so those stay random.
_MARK, _MARKED = b"qrecon", slice(4, 10)


def session_name(random: bytes) -> bytes:
    """The name of a session that is offered with capabilities."""
    name = bytearray(random)
    name[_MARKED] = _MARK
    return bytes(name)


def in_common(session: bytes, offered: bytes) -> wire.Capabilities:
    """What this node shares with the one that made an offer."""
    if not offered and session[_MARKED] == _MARK:
        raise PeerError("an offer was stripped of its capabilities")
    theirs = parse(wire.Capabilities, offered, strict=False)
    if len(offered) > _MAX_CAPABILITIES_BYTES or (offered and theirs.version < 2):
        raise PeerError("an offer's capabilities are out of range")
    features = [feature for feature in FEATURES if feature in theirs.features]
    return wire.Capabilities(version=min(max(theirs.version, 1), VERSION), features=features)


def features_for(options: Options) -> set[str]:
    """The features without which a key with these options cannot run."""
    source = options.source
    uses = {
        "retry": options.retry_of,
        "test-key": options.test_key,
        "records": options.records,
        "screening": source and source.assume,
        RECEIVERS: source and (source.more or NO_DETECTOR_MEMORY in source.assume),
        TAGS: options.timing or (source and EQUAL_TIMING in source.assume),
        "lean": options.profile == "lean",
    }
    of_model = {source.model.FEATURE} if source else set()
    return {name for name, used in uses.items() if used} | of_model
