"""A relay between two nodes that holds both their credentials, and so sees and can change every message."""

import threading
from concurrent.futures import ThreadPoolExecutor

import grpc

from qrecon_common.transport.connections import open_channel
from qrecon_common.transport.identity import load_identity, load_trust
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1 import peer_pb2_grpc


def identity_of(config):
    return load_identity(config.tls.ca, config.tls.certificate, config.tls.key)


def channel_as_bob(pair):
    tls = pair.bob.config.tls
    return open_channel(
        pair.alice.config.peer.listen, identity_of(pair.bob.config), load_trust(tls.peer_ca), tls.peer_name
    )


class Relay(peer_pb2_grpc.AliceServiceServicer):
    """Make it before the pair starts. `tamper(role, envelope)` returns what to pass on."""

    def __init__(self, pair):
        self.traffic = []
        self.tamper = lambda role, envelope: [envelope]
        self._pair, self._lock = pair, threading.Lock()
        alice = pair.alice.config
        identity = identity_of(alice)
        credentials = grpc.ssl_server_credentials(
            [(identity.key, identity.certificate)], load_trust(alice.tls.peer_ca), True
        )
        self._server = grpc.server(ThreadPoolExecutor(8))
        peer_pb2_grpc.add_AliceServiceServicer_to_server(self, self._server)
        port = self._server.add_secure_port("127.0.0.1:0", credentials)
        pair.bob.edit_config(f'address = "{alice.peer.listen}"', f'address = "127.0.0.1:{port}"')
        self._server.start()

    def Reconcile(self, requests, context):
        with channel_as_bob(self._pair) as channel:
            onward = (
                wire.ReconcileRequest(envelopes=self._pass("bob", each)) for each in _until_broken(requests)
            )
            call = peer_pb2_grpc.AliceServiceStub(channel).Reconcile(onward)
            context.add_callback(call.cancel)
            for response in _until_broken(call):
                yield wire.ReconcileResponse(envelopes=self._pass("alice", response))

    def _pass(self, role, batch):
        passed = []
        with self._lock:
            for envelope in batch.envelopes:
                self.traffic.append((role, wire.Envelope.FromString(envelope.SerializeToString())))
                passed += self.tamper(role, envelope)
        return passed

    def reset(self, tamper=lambda role, envelope: [envelope]):
        with self._lock:
            self.traffic, self.tamper = [], tamper

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._server.stop(0).wait()


def _until_broken(messages):
    try:
        yield from messages
    except grpc.RpcError:
        return
