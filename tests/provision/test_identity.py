"""Certificates that a lab brings, built here without qrecon's own CA."""

from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from qrecon_common.base.errors import InputError
from qrecon_common.transport.identity import load_identity, load_trust

PEM = serialization.Encoding.PEM


class Party:
    def __init__(self, name, issuer=None, *, ca=False, days=(-1, 30), key=None, usage=None):
        self.key = key or ec.generate_private_key(ec.SECP256R1())
        self.name = x509.Name.from_rfc4514_string(f"CN={name}")
        start, end = (datetime.now(UTC) + timedelta(days=count) for count in days)
        builder = x509.CertificateBuilder(
            (issuer or self).name, self.name, self.key.public_key(), 1, start, end
        ).add_extension(x509.BasicConstraints(ca=ca, path_length=None), critical=True)
        if usage:
            builder = builder.add_extension(usage, critical=False)
        self.certificate = builder.sign((issuer or self).key, hashes.SHA256())
        self.pem = self.certificate.public_bytes(PEM)

    def secret(self, protection=None):
        form = serialization.PrivateFormat.PKCS8
        return self.key.private_bytes(PEM, form, protection or serialization.NoEncryption())


ROOT = Party("root", ca=True)
LEAF = Party("node", ROOT)
LEAF_KEY = LEAF.secret()


@pytest.fixture
def load(tmp_path):
    def load(ca=ROOT.pem, certificate=LEAF.pem, key=LEAF_KEY, name="Node"):
        for file, content in {"ca": ca, "certificate": certificate, "key": key}.items():
            if content is not None:
                (tmp_path / file).write_bytes(content)
        return load_identity(tmp_path / "ca", tmp_path / "certificate", tmp_path / "key", node_name=name)

    return load


def test_rsa_chain_against_a_bundle(load):
    middle = Party("middle", ROOT, ca=True, days=(-1, 5))
    leaf = Party("node", middle, key=rsa.generate_private_key(65537, 2048))
    lapsed = Party("root", ca=True, days=(-9, -2), key=ROOT.key)
    identity = load(Party("other", ca=True).pem + lapsed.pem + ROOT.pem, middle.pem + leaf.pem, leaf.secret())
    assert identity.certificate == leaf.pem + middle.pem
    assert identity.expires == middle.certificate.not_valid_after_utc
    assert repr(identity) == "<identity of node>"


def test_one_windows_file_for_certificate_and_key(load):
    both = (LEAF.secret() + LEAF.pem).decode().replace("\n", "\r\n").encode("utf-16")
    identity = load(certificate=both, key=both)
    assert (identity.certificate, identity.key) == (LEAF.pem, LEAF.secret())


def dated(days):
    return Party("node", ROOT, days=days, key=LEAF.key).pem


def own(issuer=ROOT, **options):
    leaf = Party("node", issuer, **options)
    return {"ca": issuer.pem, "certificate": leaf.pem, "key": leaf.secret()}


FAULTS = {
    "key .* curve brainpoolP256r1": own(key=ec.generate_private_key(ec.BrainpoolP256R1())),
    "key .* curve secp521r1": own(key=ec.generate_private_key(ec.SECP521R1())),
    "CA certificate .* curve brainpool": own(
        Party("root", ca=True, key=ec.generate_private_key(ec.BrainpoolP256R1()))
    ),
    "lacks clientAuth": own(usage=x509.ExtendedKeyUsage([x509.OID_SERVER_AUTH])),
    "lacks serverAuth": own(usage=x509.ExtendedKeyUsage([x509.OID_CLIENT_AUTH])),
    "lacks digitalSignature": own(usage=x509.KeyUsage(False, False, True, *[False] * 6)),
    "is for node, not alice.qrecon": {"name": "alice.qrecon"},
    "does not exist": {"key": None},
    "not a PEM certificate": {"certificate": LEAF.certificate.public_bytes(serialization.Encoding.DER)},
    "not a PEM private key": {"key": LEAF.pem},
    "passphrase": {"key": LEAF.secret(serialization.BestAvailableEncryption(b"word"))},
    "neither RSA nor ECDSA": {"key": Party("node", ROOT, key=ed25519.Ed25519PrivateKey.generate()).secret()},
    "does not match": {"key": ROOT.secret()},
    "certificate expired on": {"certificate": dated((-9, -2))},
    "not valid until": {"certificate": dated((2, 9))},
    "the CA certificate in .* expired": {"ca": Party("root", ca=True, days=(-9, -2), key=ROOT.key).pem},
    "not issued by a CA .*CN=root": {"ca": Party("root", ca=True).pem},
    "not issued by a CA .*CN=plain": {
        "certificate": Party("node", plain := Party("plain", ROOT), key=LEAF.key).pem + plain.pem
    },
}


@pytest.mark.parametrize("expected", FAULTS)
def test_faults_are_named(load, expected):
    with pytest.raises(InputError, match=expected):
        load(**FAULTS[expected])


def test_an_expired_peer_ca(tmp_path):
    (tmp_path / "ca").write_bytes(Party("root", ca=True, days=(-9, -2)).pem)
    with pytest.raises(InputError, match="expired on"):
        load_trust(tmp_path / "ca")
