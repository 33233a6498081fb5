"""Alice's node: she serves Bob's connection, and while he has none open, calls Wake to make him dial."""

from collections.abc import Iterator
from functools import partial

import grpc

from qrecon_alice.node.cutter import AliceCutter
from qrecon_alice.node.party import AliceParty
from qrecon_common.base import threads
from qrecon_common.base.errors import LimitError, PeerError, UnavailableError
from qrecon_common.engine.connection import Connection
from qrecon_common.engine.loop import Loop
from qrecon_common.service.runtime.node import Node
from qrecon_common.transport.backoff import Backoff
from qrecon_common.transport.status import error_for
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1 import peer_pb2_grpc

_WAKE_SECONDS = 10.0
#: How long a closed connection has to carry its reason to Bob.
_LAST_WORD_SECONDS = 1.0


class AliceService(peer_pb2_grpc.AliceServiceServicer):
    def __init__(self, loop: Loop) -> None:
        self._loop = loop

    def Reconcile(
        self, requests: Iterator[wire.ReconcileRequest], context: grpc.ServicerContext
    ) -> Iterator[wire.ReconcileResponse]:
        def cancel_soon() -> None:
            try:
                threads.after(_LAST_WORD_SECONDS, context.cancel)
            except LimitError:
                context.cancel()

        connection = Connection(cancel_soon)
        try:
            threads.start("reader", partial(self._read, connection, requests))
        except LimitError as error:
            self._loop.hang_up(Connection(), str(error))
            raise UnavailableError(f"Alice says: {error}") from None
        context.add_callback(lambda: self._loop.hang_up(connection, "the connection from Bob ended"))
        for batch in connection.batches():
            yield wire.ReconcileResponse(envelopes=batch)
        raise (PeerError if connection.at_fault else UnavailableError)(
            f"Alice says: {connection.closed_because}"
        )

    def _read(self, connection: Connection, requests: Iterator[wire.ReconcileRequest]) -> None:
        try:
            self._loop.converse(connection, (request.envelopes for request in requests))
        except grpc.RpcError:
            pass
        finally:
            self._loop.hang_up(connection, "the connection from Bob ended")


class AliceNode(Node):
    PARTY, CUTTER = AliceParty, AliceCutter

    def add_peer_service(self, server: grpc.Server) -> str:
        peer_pb2_grpc.add_AliceServiceServicer_to_server(AliceService(self.loop), server)
        return wire.DESCRIPTOR.services_by_name["AliceService"].full_name

    def reach_peer(self) -> None:
        backoff = Backoff()
        while not self.stopping.wait(backoff.next() if self.loop.engine.faults.link else 0.5):
            if not self.loop.engine.faults.link:
                backoff.reset()
                continue
            try:
                with self.peer_channel() as channel:
                    peer_pb2_grpc.BobServiceStub(channel).Wake(wire.WakeRequest(), timeout=_WAKE_SECONDS)
            except grpc.RpcError as failure:
                self.loop.hang_up(Connection(), str(error_for(failure, self.config.peer.address)))
