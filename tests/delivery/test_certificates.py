"""Who gets through the handshake, and what the operator is told."""

import os
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
import requests
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from harness.nodes import run_cli
from qrecon.provision import init_link, issue_application, renew_certificates
from qrecon.provision.authority import Authority
from qrecon_common.base.errors import InputError
from qrecon_common.config.loading import load_config
from qrecon_common.service.delivery import issued, tls
from qrecon_common.service.runtime.key_delivery import KeyDelivery
from qrecon_common.transport.identity import private_key_pem, read_certificates, read_private_key

PEM = serialization.Encoding.PEM


def signed(side, path, authority, *, hours=1, usage=x509.OID_CLIENT_AUTH):
    """Credentials for the side's application, from `authority`."""
    key, now = side.credentials()[1], datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=alice-app")
    dates = now - timedelta(days=1), now + timedelta(hours=hours)
    builder = x509.CertificateBuilder(
        authority.certificate.subject, name, read_private_key(key).public_key(), 1, *dates
    )
    builder = builder.add_extension(x509.ExtendedKeyUsage([usage]), False)
    path.write_bytes(builder.sign(authority.key, hashes.SHA256()).public_bytes(PEM))
    return str(path), key


def test_each_refusal_is_logged_with_its_reason_once_a_minute(link, tmp_path, caplog):
    alice, bob = link
    own = Authority(certificate=read_certificates(alice.ca)[0], key=read_private_key(alice.folder / "ca.key"))
    cases = {
        "another CA": bob.credentials(),
        "has expired": signed(alice, tmp_path / "old", own, hours=-1),
        "clientAuth": signed(alice, tmp_path / "server", own, usage=x509.OID_SERVER_AUTH),
        "no certificate": None,
    }
    for credentials in 3 * list(cases.values()):
        with pytest.raises(requests.ConnectionError):
            alice.call("status", cert=credentials)
    assert alice.call("status").ok
    for reason, line in zip(cases, caplog.messages, strict=True):
        assert reason in line


def test_unlogged_refusals_are_counted_in_the_next_line(monkeypatch, caplog):
    refusals = tls._Refusals()
    for now in (0, 1, 59, 60):
        with monkeypatch.context() as patch:
            patch.setattr(tls.time, "monotonic", lambda now=now: now)
            refusals.note("why")
    assert [line.partition(": ")[2] for line in caplog.messages] == [
        "why",
        "why (2 more since the last such line)",
    ]


def test_the_applications_own_ca_opens_delivery(sides, tmp_path):
    alice, _ = sides
    config, theirs = load_config(alice.folder.parent), Authority.create("applications")
    (tmp_path / "apps.pem").write_bytes(theirs.pem)
    delivery = replace(config.delivery, listen=alice.settings["listen"], application_ca="apps.pem")
    with ExitStack() as cleanup:
        KeyDelivery(replace(config, folder=tmp_path, delivery=delivery), cleanup)
        assert alice.call("status", cert=signed(alice, tmp_path / "theirs", theirs)).ok
        assert alice.call("status").ok
        with pytest.raises(requests.ConnectionError):
            alice.call("status", cert=signed(alice, tmp_path / "other", Authority.create("other")))


def test_a_signing_request_gives_its_key_and_not_its_name(link, tmp_path):
    alice, _ = link
    key = rsa.generate_private_key(65537, 2048)
    builder = x509.CertificateSigningRequestBuilder(x509.Name.from_rfc4514_string("CN=testbed.alice.qrecon"))
    request = builder.sign(key, hashes.SHA256())
    (tmp_path / "key").write_bytes(private_key_pem(key))
    (path := tmp_path / "request").write_bytes(request.public_bytes(PEM))
    run_cli("issue", alice.folder.parent, "second", "--out", tmp_path / "out", "--request", path)
    assert sorted(os.listdir(tmp_path / "out")) == ["second-ca.pem", "second.pem"]
    status = alice.call("status", cert=(str(tmp_path / "out/second.pem"), str(tmp_path / "key")))
    assert status.json()["master_SAE_ID"] == "second sae/2"
    der = request.public_bytes(serialization.Encoding.DER)
    weak = builder.sign(rsa.generate_private_key(65537, 1024), hashes.SHA256()).public_bytes(PEM)
    for content, reason in [
        (der.replace(b"testbed", b"altered"), "signature"),
        (b"", "not a signing"),
        (weak, "2048"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=reason):
            issue_application(alice.folder.parent, "second", tmp_path / "none", request=path)
    assert not (tmp_path / "none").exists()


def test_a_listed_application_is_warned_about_until_it_is_reissued(tmp_path, monkeypatch):
    monkeypatch.setattr(issued, "_REREAD_SECONDS", 0)
    settings = {"delivery": {"applications": {"VPN": "vpn"}}}
    folder, _ = init_link(tmp_path / "link", delivery=True, pool_keys=1, settings=settings)
    certificates = issued.IssuedCertificates(load_config(folder))
    issue_application(folder, "unlisted", tmp_path, days=1)
    assert certificates.warnings() == []
    end = read_certificates(issue_application(folder, "vpn", tmp_path, days=29).certificate)[
        0
    ].not_valid_after_utc
    assert certificates.earliest_expiry() == end
    (warning,) = certificates.warnings()
    assert f"vpn's certificate ends on {end:%Y-%m-%d}" in warning
    issue_application(folder, "vpn", tmp_path / "again", days=31)
    assert certificates.warnings() == []


def test_renewal_adds_the_delivery_host_and_further_names_for_good(tmp_path):
    folder, _ = init_link(tmp_path / "link", delivery=True, pool_keys=1)
    config, path = load_config(folder), folder / "config.toml"
    path.write_text(path.read_text().replace(config.delivery.listen, "192.0.2.7:443"))
    run_cli("renew", folder, "--name", "KME.example.org", "--name", "2001:db8::7")
    renew_certificates(folder)
    extensions = read_certificates(config.tls.certificate)[0].extensions
    names = [
        str(each.value) for each in extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    ]
    assert (names[0], names[-3:]) == ("alice.qrecon", ["192.0.2.7", "kme.example.org", "2001:db8::7"])
    for name, reason in [
        ("host:443", "not a host"),
        ("0.0.0.0", "every interface"),
        ("alice-app", "application"),
    ]:
        with pytest.raises(InputError, match=reason):
            renew_certificates(folder, names=[name])
