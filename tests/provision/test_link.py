import errno
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from qrecon.provision import init_link, issue_application, link, renew_certificates
from qrecon_common.base.errors import InputError
from qrecon_common.base.files import write_private
from qrecon_common.config.loading import load_config
from qrecon_common.transport.identity import load_identity, load_trust


def snapshot(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def nodes(tmp_path):
    return [load_config(folder) for folder in init_link(tmp_path / "link", pool_keys=4)]


def test_folders_are_private_and_share_only_the_pool(nodes):
    alice, bob = (snapshot(node.folder) for node in nodes)
    for node in nodes:
        for path in [node.folder, *node.folder.rglob("*")]:
            assert stat.S_IMODE(path.stat().st_mode) == (0o700 if path.is_dir() else 0o600)
    assert len(alice["pool/initial.pool"]) == 16 + 4 * 64
    common = {name for name, content in alice.items() if content in bob.values()}
    assert common == {"pool/initial.pool", "tls/ca.pem", "tls/peer-ca.pem"}
    assert alice["tls/peer-ca.pem"] == bob["tls/ca.pem"] != alice["tls/ca.pem"]


def connects(node, trusted, certificate, key):
    """Whether a gRPC server with `node`'s certificate that trusts `trusted` accepts this client."""
    identity = load_identity(node.tls.ca, node.tls.certificate, node.tls.key)
    server = grpc.server(ThreadPoolExecutor(1))
    server.add_registered_method_handlers(
        "t", {"Echo": grpc.unary_unary_rpc_method_handler(lambda data, _: data)}
    )
    credentials = grpc.ssl_server_credentials(
        [(identity.key, identity.certificate)], load_trust(trusted), True
    )
    port = server.add_secure_port("127.0.0.1:0", credentials)
    server.start()
    client = grpc.ssl_channel_credentials(identity.ca, key.read_bytes(), certificate.read_bytes())
    options = [("grpc.ssl_target_name_override", node.tls.name), ("grpc.enable_http_proxy", 0)]
    try:
        with grpc.secure_channel(f"127.0.0.1:{port}", client, options) as channel:
            return channel.unary_unary("/t/Echo")(b"x", timeout=20) == b"x"
    except grpc.RpcError:
        return False
    finally:
        server.stop(None)


def test_each_ca_opens_only_its_own_listener_even_after_renewal(nodes, tmp_path):
    alice, bob = nodes
    renew_certificates(bob.folder)
    assert connects(alice, alice.tls.peer_ca, bob.tls.certificate, bob.tls.key)
    assert connects(bob, bob.tls.peer_ca, alice.tls.certificate, alice.tls.key)
    assert connects(alice, alice.tls.ca, alice.tls.client_certificate, alice.tls.client_key)
    minted = issue_application(bob.folder, alice.tls.client_names[0], tmp_path)
    assert not connects(alice, alice.tls.ca, minted.certificate, minted.key)


@pytest.mark.parametrize(
    ("host", "listen", "address"),
    [
        ("localhost", "127.0.0.1:7000", "localhost:7000"),
        ("[::1]", "[::1]:7000", "[::1]:7000"),
        ("Alice.example.org", "0.0.0.0:7000", "alice.example.org:7000"),
        ("192.0.2.7", "0.0.0.0:7000", "192.0.2.7:7000"),
        ("2001:db8::7", "[::]:7000", "[2001:db8::7]:7000"),
    ],
)
def test_addresses(tmp_path, host, listen, address):
    alice, bob = map(load_config, init_link(tmp_path, alice_host=host, base_port=7000, pool_keys=1))
    assert (alice.peer.listen, bob.peer.address) == (listen, address)
    listeners = [alice.local, alice.metrics, alice.delivery, bob.peer, bob.local, bob.metrics, bob.delivery]
    assert [each.listen for each in listeners] == [f"127.0.0.1:{port}" for port in range(7001, 7008)]


def test_ports_settings_and_delivery(tmp_path):
    settings = {"reconcile": {"profile": "fast"}, "metrics": {"listen": ""}}
    folders = init_link(
        tmp_path, ports=[9, 8, 7, 6, 5, 4, 3, 2], delivery=True, settings=settings, pool_keys=0
    )
    alice, bob = map(load_config, folders)
    assert (alice.peer.address, bob.delivery.listen, bob.metrics.listen) == ("127.0.0.1:5", "127.0.0.1:2", "")
    assert alice.reconcile.profile == bob.reconcile.profile == "fast"
    assert bob.delivery.enabled
    assert (bob.delivery.applications, bob.delivery.remote_applications) == (
        {"bob-app": "bob-app"},
        ("alice-app",),
    )


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        *[
            ({"bob_host": host}, "not a host")
            for host in ("", "bob:80", "a b", "300.1.1.1", 'x"', "http://x")
        ],
        ({"alice_host": "0.0.0.0"}, "every interface"),
        ({"base_port": 65530}, "65528"),
        ({"ports": [1, 2]}, "8 ports"),
        ({"ports": [1, 2, 3, 4] * 2}, "differ"),
        ({"pool_keys": -1}, "pool"),
        ({"settings": {"limits": {"idle_second": 1}}}, "did you mean idle_seconds"),
        ({"settings": {"tls": {"key": "../key"}}}, "tls/"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, options, expected):
    with pytest.raises(InputError, match=expected):
        init_link(tmp_path / "link", **options)
    assert not os.listdir(tmp_path)


def test_empty_folders_are_used_and_others_never_overwritten(tmp_path):
    (tmp_path / "bob").mkdir()
    (tmp_path / "bob" / "notes").write_text("mine")
    with pytest.raises(InputError, match="bob already exists"):
        init_link(tmp_path)
    assert os.listdir(tmp_path) == ["bob"]
    (tmp_path / "bob" / "notes").unlink()
    assert load_config(init_link(tmp_path, pool_keys=1)[1]).role == "bob"


@pytest.mark.parametrize("writes", [0, 5, 11, 21])
def test_a_full_disk_leaves_nothing_behind(tmp_path, monkeypatch, writes):
    allowed = iter(range(writes))

    def write(path, content):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_private(path, content)

    monkeypatch.setattr(link, "write_private", write)
    (tmp_path / "bob").mkdir()
    with pytest.raises(InputError, match="No space"):
        init_link(tmp_path, pool_keys=1)
    assert list(tmp_path.rglob("*")) == [tmp_path / "bob"]


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    def chunks():
        yield b"new"
        raise KeyboardInterrupt

    write_private(tmp_path / "file", b"old")
    with pytest.raises(KeyboardInterrupt):
        write_private(tmp_path / "file", chunks())
    assert snapshot(tmp_path) == {"file": b"old"}


def test_renewal_changes_only_the_leaves(tmp_path):
    folder, _ = init_link(tmp_path, alice_host="alice.example.org", pool_keys=1)
    tls, before = load_config(folder).tls, snapshot(folder)
    old = load_identity(tls.ca, tls.certificate, tls.key)
    tls.client_key.unlink()
    expiry = renew_certificates(folder, days=1000)
    changed = {name for name, content in snapshot(folder).items() if content != before[name]}
    assert changed == {"tls/node.pem", "tls/testbed.pem", "tls/testbed.key", "tls/app.pem"}
    new = load_identity(tls.ca, tls.certificate, tls.key)
    assert new.names == old.names == ("alice.qrecon", "alice.example.org", "localhost")
    assert new.expires == expiry[tls.certificate] > old.expires
    assert load_identity(tls.ca, tls.client_certificate, tls.client_key).names == tls.client_names
    (folder / "tls" / "ca.key").unlink()
    with pytest.raises(InputError, match=r"CA key .* is missing"):
        renew_certificates(folder)


def test_applications(nodes, tmp_path):
    alice, _ = nodes
    application = issue_application(alice.folder, "vpn-1", tmp_path / "out")
    assert load_identity(application.ca, application.certificate, application.key).names == ("vpn-1",)
    assert not application.registered
    for name, expected in [("vpn-1", "exists"), ("../x", "cannot name"), ("Testbed.alice.qrecon", "testbed")]:
        with pytest.raises(InputError, match=expected):
            issue_application(alice.folder, name, tmp_path / "out")


def test_a_new_link_chooses_its_profile_by_itself(nodes):
    assert [node.reconcile.profile for node in nodes] == ["auto", "auto"]
