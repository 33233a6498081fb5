"""Nodes that cannot start, or cannot reach each other, say why."""

import shutil
import socket
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from harness.nodes import NodePair, eventually, run_cli
from qrecon import Client, UnavailableError
from qrecon.lab.simulation import simulate_keys
from qrecon.provision import init_link
from qrecon_common.transport.address import split_address
from qrecon_common.transport.identity import read_certificates, read_private_key


def peer_detail(node, words):
    return eventually(lambda: words in node.client.status()["peer_detail"], 60)


def expire(node, name, after):
    """Reissue a certificate so that it ends `after` from now."""
    path = node.folder / f"tls/{name}.pem"
    old, now = read_certificates(path)[0], datetime.now(UTC)
    builder = x509.CertificateBuilder(
        old.issuer, old.subject, old.public_key(), 1, now - timedelta(9), now + after
    )
    for extension in old.extensions:
        builder = builder.add_extension(extension.value, extension.critical)
    certificate = builder.sign(read_private_key(node.folder / "tls/ca.key"), hashes.SHA256())
    path.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))


@pytest.fixture
def pair(tmp_path):
    with NodePair(tmp_path) as pair:
        yield pair


@pytest.mark.parametrize("listener", ["peer", "local", "metrics"])
def test_a_busy_port(pair, listener):
    listen = getattr(pair.alice.config, listener).listen
    with socket.create_server(split_address(listen), reuse_port=True):
        refusal = run_cli("alice", pair.alice.folder)
    assert refusal.returncode == 1
    assert f"cannot listen on {listen}" in refusal.stderr and f"[{listener}] listen" in refusal.stderr


def test_the_wrong_folder_and_an_expired_certificate(pair):
    assert "run `qrecon alice" in run_cli("bob", pair.alice.folder).stderr
    expire(pair.bob, "node", timedelta(-1))
    assert "node.pem expired on" in run_cli("bob", pair.bob.folder).stderr


def test_an_absent_peer_and_a_second_process(pair):
    with (
        Client(pair.bob.folder, connect_seconds=0) as client,
        pytest.raises(UnavailableError, match="not running"),
    ):
        client.status()
    keys = simulate_keys(5000, 0.02, seed=1)
    expire(pair.bob, "node", timedelta(3))
    pair.bob.start().client.submit("early", keys[1])
    peer_detail(pair.bob, f"nothing listens at {pair.alice.config.peer.listen}")
    assert any("qrecon renew" in warning for warning in pair.bob.client.status()["warnings"])
    refusal = run_cli("fetch", pair.bob.folder, "--id", "early", "--out", pair.bob.folder / "key.bin")
    assert refusal.returncode == 1 and "the peer is not connected: nothing listens" in refusal.stderr
    assert "another qrecon process is using" in run_cli("bob", pair.bob.folder).stderr
    pair.alice.start().client.submit("early", keys[0])
    pair.assert_reconciled("early", keys)


def test_a_peer_from_another_link(pair, tmp_path):
    stranger, _ = init_link(tmp_path / "other")
    pair.alice.client.close()
    shutil.copy(pair.alice.folder / "tls/peer-ca.pem", stranger / "tls")
    shutil.copytree(stranger / "tls", pair.alice.folder / "tls", dirs_exist_ok=True)
    pair.alice.client = Client(pair.alice.folder, connect_seconds=60)
    for node in pair.nodes:
        node.start()
    peer_detail(pair.bob, f"the certificate of {pair.alice.config.peer.listen} is wrong")
    peer_detail(pair.alice, "certificate")


def test_a_peer_with_another_name(pair):
    pair.bob.edit_config('peer_name = "alice.qrecon"', 'peer_name = "carol.qrecon"')
    for node in pair.nodes:
        node.start()
    peer_detail(pair.bob, "not for the expected name")
    assert not pair.alice.client.status()["peer_connected"]
