"""What Bob does only for an Alice of an earlier release."""

from collections.abc import Collection

from qrecon_common.protocol.effects import Move
from qrecon_common.protocol.moves import Block
from qrecon_common.protocol.stages.conclusion import corrected_errors, release_nothing
from qrecon_common.v1 import peer_pb2 as wire


def nearest_profile(profile: str, features: Collection[str]) -> str:
    """The profile, or the next leanest if she does not know it."""
    return "efficient" if profile == "lean" and "lean" not in features else profile


def abandon_without_close(block: Block) -> Move[None]:
    """End a key that releases nothing with a Stop, which spends nothing, where Alice cannot take Close."""
    stage, errors = block.protocol.stage, corrected_errors(block)
    if stage.given.is_withheld(errors):
        # The Stop tells her something of the errors, and their whole count is charged for that.
        stage.charged = stage.charged.plus(stage.given.error_count)
    yield from release_nothing(block, errors, wire.Stop(cause=wire.CAUSE_GONE))
