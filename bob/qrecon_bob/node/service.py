"""Bob's node: he dials Alice, and dials again whenever the connection ends."""

import itertools
import threading
import time
from functools import partial

import grpc

from qrecon_bob.node.cutter import BobCutter
from qrecon_bob.node.party import BobParty
from qrecon_bob.schemes.rate_adaptive.decoding import warm_decoder
from qrecon_common.base import threads
from qrecon_common.base.errors import LimitError, UnavailableError
from qrecon_common.config.settings import Config
from qrecon_common.engine.connection import Connection
from qrecon_common.engine.engine import Engine
from qrecon_common.engine.warming import warm_common
from qrecon_common.service.runtime.node import Node
from qrecon_common.transport.backoff import Backoff
from qrecon_common.transport.status import error_for
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1 import peer_pb2_grpc

#: A connection that lasted this long was working, so the next is dialled without backing off.
_SOUND_SECONDS = 0.5
#: Opening a connection takes a round trip each for TCP, TLS and the gRPC call. The link's delay is first
#: estimated from that.
_OPENING_ROUND_TRIPS = 3


class BobService(peer_pb2_grpc.BobServiceServicer):
    def __init__(self, engine: Engine, woken: threading.Event) -> None:
        self._engine, self._woken = engine, woken

    def Wake(self, request: wire.WakeRequest, context: grpc.ServicerContext) -> wire.WakeResponse:
        """Bob can give no reason when he ends a connection. So he gives it here, and Alice's status shows
        it."""
        self._woken.set()
        if refusal := self._engine.refusal:
            raise UnavailableError(f"Bob says: {refusal}")
        return wire.WakeResponse()


class BobNode(Node):
    PARTY, CUTTER = BobParty, BobCutter

    def __init__(self, config: Config) -> None:
        self._woken = threading.Event()
        super().__init__(config)

    def add_peer_service(self, server: grpc.Server) -> str:
        peer_pb2_grpc.add_BobServiceServicer_to_server(BobService(self.loop.engine, self._woken), server)
        return wire.DESCRIPTOR.services_by_name["BobService"].full_name

    def compile_kernels(self) -> None:
        warm_decoder()
        warm_common(backwards=True)

    def reach_peer(self) -> None:
        backoff = Backoff()
        while not self.stopping.is_set():
            self._woken.clear()
            began, connection = time.monotonic(), Connection()
            if refusal := self.loop.engine.refusal:
                self.loop.hang_up(connection, refusal)
            else:
                self._converse(connection)
            if time.monotonic() > began + _SOUND_SECONDS and not connection.at_fault:
                backoff.reset()
            self._woken.wait(backoff.next())

    def _converse(self, connection: Connection) -> None:
        address, reason = self.config.peer.address, "Alice ended the connection"
        began = time.monotonic()
        try:
            # A server that takes the call and says nothing would otherwise hold it for good.
            greeted = threads.after(
                self.config.limits.idle_seconds, partial(connection.close, f"{address} does not answer")
            )
        except LimitError as error:
            self.loop.hang_up(connection, str(error))
            return
        channel = self.peer_channel()
        requests = (wire.ReconcileRequest(envelopes=batch) for batch in connection.batches())
        # If gRPC cannot start this call's threads, closing the channel would hang. So the node exits instead.
        call = peer_pb2_grpc.AliceServiceStub(channel).Reconcile(requests)
        connection.hang_up = call.cancel
        with channel:
            try:
                first = list(itertools.islice(call, 1))
                greeted()
                connection.delay = (time.monotonic() - began) / _OPENING_ROUND_TRIPS
                self.loop.converse(connection, (each.envelopes for each in itertools.chain(first, call)))
            except grpc.RpcError as failure:
                reason = str(error_for(failure, address))
            finally:
                greeted()
                self.loop.hang_up(connection, reason)
