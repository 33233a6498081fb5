"""Bob proposes the terms, in the highest version that both nodes speak."""

from qrecon_bob.stages.block import BobBlock
from qrecon_bob.stages.older import nearest_profile
from qrecon_common.config.options import AUTO
from qrecon_common.protocol.effects import Move, Send
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.older import version_1
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.peer.versions import features_for, in_common
from qrecon_common.protocol.results import MASTERS
from qrecon_common.protocol.stages.negotiate import Table
from qrecon_common.v1 import peer_pb2 as wire


class Moves(BaseMoves[Table]):
    block: BobBlock

    def begin(self) -> Move[None]:
        block = self.block
        if block.protocol.unanswered:
            return
        agreed = in_common(block.session, block.capabilities)
        if not features_for(block.options) <= set(agreed.features):
            raise StopKey(wire.CAUSE_VERSION, outdated=wire.ROLE_ALICE)
        chosen, default = nearest_profile(block.auto_profile, agreed.features), block.config.reconcile.profile
        start = wire.Start(
            version=agreed.version,
            key_id=block.key_id,
            key_bits=block.key_bits,
            options=block.options.to_proto(),
            default_profile=chosen if default == AUTO else nearest_profile(default, agreed.features),
            segment=block.mac_key,
            refill_segments=block.refill_keys,
            deliver=block.delivers,
        )
        if block.options.profile == AUTO:
            start.options.profile = chosen
        if "lean" in agreed.features:
            start.auto_profile = chosen
        if "master" in agreed.features:
            start.master = MASTERS[block.config.delivery.master]
        if not version_1.is_spoken(start):
            start.offered, start.features[:] = block.capabilities, agreed.features
            start.earlier.CopyFrom(block.earlier.to_proto())
            start.deliver_test_keys = block.config.delivery.test_keys
        if block.alignment.total:
            start.alignment.CopyFrom(block.alignment.to_proto())
        if block.options.records:
            his = block.extent
            marks = his.marks_clicks and "screening" in agreed.features
            start.extent.CopyFrom(
                wire.Extent(rows=his.rows, indexed=his.indexed, last_index=his.last_index, marks_clicks=marks)
            )
        if block.options.timing:
            # How many tags a key-arm detector gave in one window may tell which it was, so this is rounded
            # up.
            start.key_bits, start.extent.rows = 1 << (block.key_bits - 1).bit_length(), 0
        yield Send(0, wire.Request(start=start))
