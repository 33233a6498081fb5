"""Alice checks Bob's terms against her own key and limits."""

from qrecon_alice.schemes import moves_of
from qrecon_common.base.errors import InputError
from qrecon_common.config.options import AUTO, Options, timings_fit
from qrecon_common.protocol.effects import Move
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.older import version_1
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.peer.versions import features_for
from qrecon_common.protocol.results import MASTERS
from qrecon_common.protocol.schemes import scheme_name
from qrecon_common.protocol.stages.negotiate import Table, agree
from qrecon_common.v1 import peer_pb2 as wire


class Moves(BaseMoves[Table]):
    def vet(self, request: wire.Request) -> None:
        """Check Start and prepare Accept. A Start that Alice refuses leaves no record, so Bob may try
        again."""
        block, start = self.block, request.start
        require(request.HasField("start") and start.key_id == block.key_id, "Start was due for this offer")
        require(
            start.offered == (b"" if version_1.is_spoken(start) else block.capabilities),
            "Start repeats another offer",
        )
        self.storage.mac_keys.note_named(start.segment)
        self._accept = accept = wire.Accept(
            options=block.options.to_proto(),
            leak_budget=block.config.reconcile.leak_budget,
            frames_in_flight=block.config.limits.frames_in_flight,
        )
        if not version_1.is_spoken(start):
            accept.earlier.CopyFrom(block.earlier.to_proto())
            accept.deliver_test_keys = block.config.delivery.test_keys
        if block.alignment.total:
            accept.alignment.CopyFrom(block.alignment.to_proto())
        if "master" in start.features:
            accept.master = MASTERS[block.config.delivery.master]
        if block.options.profile == AUTO and "lean" not in start.features:
            accept.options.ClearField("profile")
        options = self._shared_options(start)
        least_leak = moves_of(scheme_name(options)).negotiate(accept, options, start.key_bits, self.storage)
        if least_leak > (allowed := int(accept.leak_budget * start.key_bits)):
            raise StopKey(wire.CAUSE_BUDGET, amount=least_leak, allowed=allowed)
        self.storage.mac_keys.find(start.segment)
        agree(start, accept)

    def _shared_options(self, start: wire.Start) -> Options:
        """The two sides' options merged. Raises StopKey, with the cause, if their blocks do not match."""
        block = self.block
        if not features_for(block.options) <= set(start.features):
            raise StopKey(wire.CAUSE_VERSION, outdated=wire.ROLE_BOB)
        if (start.options.records, start.options.HasField("source")) != (
            block.options.records,
            bool(block.options.source),
        ):
            raise StopKey(wire.CAUSE_SOURCE)
        if not block.options.records and start.key_bits != block.key_bits:
            raise StopKey(wire.CAUSE_LENGTH, amount=block.key_bits, theirs=start.key_bits)
        try:
            bobs = Options.from_proto(start.options)
            options = bobs.merged_with(block.options)
        except InputError:
            raise StopKey(wire.CAUSE_OPTIONS) from None
        if bobs.source != block.options.source:
            raise StopKey(wire.CAUSE_SOURCE)
        if bobs.amplification != block.options.amplification or start.deliver != block.delivers:
            raise StopKey(wire.CAUSE_AMPLIFICATION)
        if bobs.retry_of != block.options.retry_of:
            raise StopKey(wire.CAUSE_RETRY)
        if not timings_fit(block.options, bobs):
            raise StopKey(wire.CAUSE_TIMING)
        if options.records and not options.timing:
            self._check_extents(start)
        return options

    def _check_extents(self, start: wire.Start) -> None:
        """Alice must be able to find the round of each of Bob's records among her own."""
        hers, his = self.block.extent, start.extent
        if hers.indexed and not his.indexed:
            raise StopKey(wire.CAUSE_INDEX)
        if not hers.indexed and (his.last_index >= hers.rows if his.indexed else his.rows != hers.rows):
            raise StopKey(
                wire.CAUSE_ROWS, amount=his.last_index + 1 if his.indexed else his.rows, allowed=hers.rows
            )

    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        yield from ()
        return wire.Reply(accept=self._accept)
