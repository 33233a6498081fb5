"""Who may call what, and what a caller who keeps to no limit gets."""

import threading

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from harness.nodes import NodePair, eventually
from harness.relay import channel_as_bob
from qrecon.lab.simulation import simulate_keys
from qrecon.provision import init_link
from qrecon_common.v1 import local_pb2, local_pb2_grpc, peer_pb2, peer_pb2_grpc

SERVING = health_pb2.HealthCheckResponse.SERVING


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Both nodes trust both CAs on both listeners, so that only names keep their holders out."""
    root = tmp_path_factory.mktemp("link")
    init_link(root / "strangers")
    with NodePair(root, settings={"limits": {"idle_seconds": 1, "max_key_bits": 2**24}}) as pair:
        both = b"".join((node.folder / "tls/ca.pem").read_bytes() for node in pair.nodes)
        for node in pair.nodes:
            for name in ("ca.pem", "peer-ca.pem"):
                (node.folder / "tls" / name).write_bytes(both)
        yield pair.start()


def dial(node, listener, holder):
    """`holder` is the path of a certificate and key without their suffix, None, or "plaintext"."""
    address, options = getattr(node.config, listener).listen, [("grpc.enable_http_proxy", 0)]
    if holder == "plaintext":
        return grpc.insecure_channel(address, options)
    own = [holder.with_suffix(suffix).read_bytes() for suffix in (".key", ".pem")] if holder else []
    return grpc.secure_channel(
        address, grpc.ssl_channel_credentials(node.config.tls.ca.read_bytes(), *own), options
    )


def first_call(node, listener, channel):
    if listener == "local":
        return local_pb2_grpc.LocalServiceStub(channel).GetStatus(local_pb2.GetStatusRequest(), timeout=30)
    if node.config.role == "bob":
        return peer_pb2_grpc.BobServiceStub(channel).Wake(peer_pb2.WakeRequest(), timeout=30)
    return next(
        peer_pb2_grpc.AliceServiceStub(channel).Reconcile(iter([peer_pb2.ReconcileRequest()]), timeout=30)
    )


@pytest.mark.parametrize("listener", ["peer", "local"])
@pytest.mark.parametrize("side", [0, 1], ids=["alice", "bob"])
def test_only_the_right_certificate_opens_a_listener(pair, side, listener):
    node, other = pair.nodes[side], pair.nodes[1 - side]
    strangers = node.folder.parent / "strangers"
    pool = node.client.status()["pool_keys"]
    refused = {
        "plaintext": "UNAVAILABLE",
        None: "UNAVAILABLE",
        strangers / other.folder.name / "tls/node": "UNAVAILABLE",
        strangers / node.folder.name / "tls/testbed": "UNAVAILABLE",
        other.folder / "tls/testbed": "PERMISSION_DENIED",
        node.folder / "tls/app": "PERMISSION_DENIED",
        other.folder / "tls/node"
        if listener == "local"
        else node.folder / "tls/testbed": "PERMISSION_DENIED",
    }
    for holder, code in refused.items():
        with dial(node, listener, holder) as channel, pytest.raises(grpc.RpcError) as refusal:
            first_call(node, listener, channel)
        assert refusal.value.code().name == code, holder
    assert node.client.status()["pool_keys"] == pool


def test_health_on_both_listeners_and_reflection_on_the_local_one(pair):
    for node, other in (pair.nodes, pair.nodes[::-1]):
        for listener, holder in (("peer", other.folder / "tls/node"), ("local", node.folder / "tls/testbed")):
            with dial(node, listener, holder) as channel:
                assert (
                    health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status
                    == SERVING
                )
                listing = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(
                    iter([reflection_pb2.ServerReflectionRequest(list_services="")])
                )
                if listener == "local":
                    names = [each.name for each in next(listing).list_services_response.service]
                    assert "qrecon.v1.LocalService" in names
                else:
                    assert listing.code() == grpc.StatusCode.UNIMPLEMENTED


def test_the_local_api_is_not_served_on_the_peer_listener(pair):
    with channel_as_bob(pair) as channel, pytest.raises(grpc.RpcError) as refusal:
        first_call(pair.alice, "local", channel)
    assert refusal.value.code() == grpc.StatusCode.UNIMPLEMENTED


def header(bits, key_id="raw"):
    return local_pb2.SubmitRequest(header=local_pb2.SubmitHeader(key_id=key_id, key_bits=bits))


@pytest.mark.parametrize(
    ("parts", "code"),
    [
        ([], "INVALID_ARGUMENT"),
        ([local_pb2.SubmitRequest(chunk=bytes(32))], "INVALID_ARGUMENT"),
        ([header(256), header(256)], "INVALID_ARGUMENT"),
        ([header(256, "two\nlines"), local_pb2.SubmitRequest(chunk=bytes(32))], "INVALID_ARGUMENT"),
        ([header(2**63)], "INVALID_ARGUMENT"),
        ([header(2**25)], "RESOURCE_EXHAUSTED"),
        ([header(2**24), local_pb2.SubmitRequest(chunk=bytes(5 << 20))], "RESOURCE_EXHAUSTED"),
    ],
    ids=["nothing", "no header", "two headers", "a bad ID", "absurd", "past the limit", "a huge message"],
)
def test_a_bad_submission_is_refused(pair, parts, code):
    with (
        dial(pair.alice, "local", pair.alice.folder / "tls/testbed") as channel,
        pytest.raises(grpc.RpcError) as refusal,
    ):
        local_pb2_grpc.LocalServiceStub(channel).Submit(iter(parts), timeout=60)
    assert refusal.value.code().name == code
    eventually(lambda: pair.alice.client.status()["queued_keys"] == 0)


def test_an_upload_that_goes_quiet_is_dropped(pair):
    over = threading.Event()

    def parts():
        yield header(2**24)
        over.wait(100)

    with dial(pair.alice, "local", pair.alice.folder / "tls/testbed") as channel:
        call = local_pb2_grpc.LocalServiceStub(channel).Submit.future(parts())
        assert call.exception(60).code() == grpc.StatusCode.CANCELLED
    over.set()
    eventually(lambda: pair.alice.client.status()["queued_keys"] == 0)


@pytest.mark.parametrize("body", [b"\xff" * 9, bytes(5 << 20)], ids=["garbage", "a huge message"])
def test_bytes_that_are_no_batch_end_the_stream_and_nothing_else(pair, body):
    with channel_as_bob(pair) as channel, pytest.raises(grpc.RpcError):
        list(channel.stream_stream("/qrecon.v1.AliceService/Reconcile")(iter([b"", body]), timeout=60))
    keys = simulate_keys(1000, 0.02, seed=len(body))
    pair.submit(f"after {len(body)}", keys)
    pair.assert_reconciled(f"after {len(body)}", keys)
