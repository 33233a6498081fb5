"""Where a block stands on one node. `Party.enter` is the one place that changes it."""

from enum import Enum
from functools import cached_property

from qrecon_common.v1 import local_pb2 as api

#: The detail of an acknowledged block whose secret was cancelled on its way to key delivery, or in it.
WITHDRAWN = "it was withdrawn from key delivery"
#: The details of a block that waits as all blocks do. Any other detail of an unfinished block is a fault.
FOR_KERNELS = "waiting for the node to load its kernels"
FOR_ITS_TURN, FOR_THE_PEER = "waiting for its turn", "waiting for the other side's key"
ROUTINE_WAITS = FOR_KERNELS, FOR_ITS_TURN, FOR_THE_PEER
#: How the node's warning starts when its kernels cannot be loaded.
KERNEL_FAILURE = "the kernels failed to load"


class BlockState(Enum):
    UPLOADING = "uploading"
    WAITING = "waiting"
    #: Bob has sent Start.
    NEGOTIATING = "negotiating"
    RUNNING = "running"
    #: This party has sent its authentication tag, so the peer may have released the key.
    COMMITTED = "committed"
    #: The peer's tag was right too, so nothing that it says can stop the key.
    CONFIRMED = "confirmed"
    #: Committed, and then held up by a fault of this node's own until its next start.
    SUSPENDED = "suspended"
    DONE = "done"
    ACKNOWLEDGED = "acknowledged"
    FAILED = "failed"
    CANCELLED = "cancelled"
    EXPIRED = "expired"

    @cached_property
    def public(self) -> api.KeyState:
        """The KeyState that the API shows and the store keeps. From negotiating to suspended, it is
        RUNNING.
        """
        name = "UNSPECIFIED" if self is BlockState.UPLOADING else self.name
        return getattr(api, f"KEY_STATE_{name}", api.KEY_STATE_RUNNING)

    @classmethod
    def stored_as(cls, public: api.KeyState) -> "BlockState":
        """The state of a stored block that has no session to say more."""
        return cls[api.KeyState.Name(public).removeprefix("KEY_STATE_")] if public else cls.UPLOADING


#: A state that is not listed is final.
TRANSITIONS = {
    BlockState(state): tuple(map(BlockState, following.split()))
    for state, following in {
        "uploading": "waiting",
        "waiting": "negotiating running failed cancelled expired",
        "negotiating": "waiting running failed cancelled",
        "running": "committed confirmed failed cancelled",
        "committed": "confirmed suspended failed",
        "confirmed": "suspended done failed",
        "done": "acknowledged",
    }.items()
}
