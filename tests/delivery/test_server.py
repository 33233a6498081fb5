import base64
import http.client
import logging
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
import requests
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from harness.nodes import eventually
from qrecon_common.base.errors import InputError
from qrecon_common.service.delivery import connection
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.service.delivery.server import DeliveryServer
from qrecon_common.transport.identity import read_certificates, read_private_key

UNKNOWN = "550e8400-e29b-41d4-a716-446655440000"


def refusal(response):
    assert response.headers["content-type"] == "application/json"
    return response.status_code, response.json()["message"]


def naming(keys):
    return {"key_IDs": [{"key_ID": key["key_ID"]} for key in keys]}


def client_context(side):
    context = ssl.create_default_context(cafile=side.ca)
    context.load_cert_chain(*side.credentials())
    return context


def test_every_form_of_request_delivers_and_no_key_is_logged(link, caplog):
    caplog.set_level(logging.DEBUG)
    alice, bob = link
    forms = [
        ("GET", {}, [32]),
        ("GET", {"params": {"number": 2, "size": 8192}}, [1024, 1024]),
        ("POST", {}, [32]),
        ("POST", {"params": {"size": 128}, "json": {"size": None}}, [16]),
        ("POST", {"json": {"number": "2", "size": 64.0, "extension_mandatory": [], "vendor": 1}}, [8, 8]),
        ("POST", {"json": {"extension_optional": [{"route": "x"}], "additional_slave_SAE_IDs": []}}, [32]),
    ]
    for method, options, sizes in forms:
        response = alice.call("enc_keys", method, **options)
        assert response.headers["cache-control"] == "no-store"
        keys = response.json()["keys"]
        secrets = [base64.b64decode(key["key"]) for key in keys]
        assert list(map(len, secrets)) == sizes
        query = {"key_ID": [key["key_ID"] for key in keys]}
        request = {"params": query} if method == "GET" else {"json": naming(keys)}
        assert bob.call("dec_keys", method, **request).json() == {"keys": keys}
        assert refusal(bob.call("dec_keys", method, **request))[0] == 400
        for text in (keys[0]["key"], secrets[0].hex(), repr(secrets[0])):
            assert text not in caplog.text
    assert "issued 2 x 8192 bits to alice-app for bob-app" in caplog.text


def test_bad_requests_get_a_reason_and_spend_nothing(link):
    alice, _ = link
    cases = [
        ("enc_keys?size=257", "GET", {}, "multiple of 8"),
        ("enc_keys?size=0", "GET", {}, "size must be from 8"),
        ("enc_keys?size=65544", "GET", {}, "to 65536"),
        ("enc_keys?number=0", "GET", {}, "from 1 to 128"),
        ("enc_keys?number=129", "GET", {}, "from 1 to 128"),
        ("enc_keys?number=many", "GET", {}, "whole number"),
        ("enc_keys", "POST", {"json": {"number": True}}, "whole number"),
        ("enc_keys", "POST", {"data": '{"size": NaN}'}, "whole number"),
        ("enc_keys", "POST", {"json": {"extension_mandatory": [{"route": "x"}]}}, "extension_mandatory"),
        ("enc_keys", "POST", {"json": {"additional_slave_SAE_IDs": ["x"]}}, "one slave"),
        ("enc_keys", "POST", {"data": b"\xff{"}, "not valid JSON"),
        ("enc_keys", "POST", {"data": "[" * 50_000}, "not valid JSON"),
        ("enc_keys", "POST", {"json": [1]}, "JSON object"),
        ("enc_keys", "POST", {"data": iter([b" " * 40_000] * 2)}, "longer than"),
        ("enc_keys", "GET", {"remote": "nobody"}, "remote_applications"),
        ("status", "GET", {"remote": "alice-app"}, "remote_applications"),
        ("dec_keys", "GET", {}, "name the keys"),
        ("dec_keys", "POST", {"json": {"key_IDs": [UNKNOWN]}}, "name the keys"),
        ("dec_keys", "POST", {"json": naming([{"key_ID": UNKNOWN}] * 129)}, "from 1 to 128"),
        ("dec_keys?key_ID=zzz", "GET", {}, "must be a UUID"),
        (f"dec_keys?key_ID={UNKNOWN}", "GET", {}, "not found"),
        ("enc_keys", "DELETE", {}, "GET or POST"),
        ("enc_keys/more", "GET", {}, "GET or POST"),
    ]
    with requests.Session() as session:
        for route, method, options, reason in cases:
            status, message = refusal(alice.call(route, method, session=session, **options))
            assert (status, reason in message) == (400, True), message
    assert alice.call("enc_keys", "HEAD").status_code == 400
    assert refusal(alice.call("enc_keys?number=128&size=65536"))[0] == 503
    assert alice.call("status").json()["stored_key_count"] == 1000
    alice.key_store.close()
    assert refusal(alice.call("status"))[0] == 503


def test_only_a_listed_certificate_of_this_node_gets_in(link):
    alice, bob = link
    for credentials in (None, bob.credentials()):
        with pytest.raises(requests.ConnectionError):
            alice.call("enc_keys", cert=credentials)
    for route in ("status", "enc_keys", f"dec_keys?key_ID={UNKNOWN}"):
        assert refusal(alice.call(route, cert=alice.credentials("unlisted")))[0] == 401
    assert alice.key_store.issuable_keys() == 1000


def test_the_common_name_counts_only_without_dns_names(link, tmp_path):
    alice, _ = link
    key = alice.credentials()[1]
    now = datetime.now(UTC)

    def status_as(*dns_names):
        builder = x509.CertificateBuilder(
            issuer_name=read_certificates(alice.ca)[0].subject,
            subject_name=x509.Name.from_rfc4514_string("CN=second"),
            public_key=read_private_key(key).public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - timedelta(hours=1),
            not_valid_after=now + timedelta(hours=1),
        )
        if dns_names:
            builder = builder.add_extension(x509.SubjectAlternativeName(map(x509.DNSName, dns_names)), False)
        certificate = builder.sign(read_private_key(alice.folder / "ca.key"), hashes.SHA256())
        (tmp_path / "own.pem").write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
        return alice.call("status", cert=(str(tmp_path / "own.pem"), key))

    assert status_as().json()["master_SAE_ID"] == "second sae/2"
    assert status_as("elsewhere").status_code == 401
    assert status_as("second", "alice-app").status_code == 401


def test_a_key_reaches_only_the_application_it_was_meant_for(link):
    alice, bob = link
    keys = alice.call("enc_keys", remote="second%20sae%2F2").json()["keys"]
    assert refusal(bob.call("dec_keys", "POST", json=naming(keys)))[0] == 401
    assert bob.call("dec_keys", "POST", json=naming(keys), cert=bob.credentials("second")).json() == {
        "keys": keys
    }


def test_open_connections_keep_their_own_identities(link):
    alice, _ = link
    with requests.Session() as first, requests.Session() as second:
        for session, name, sae in [(first, "app", "alice-app"), (second, "second", "second sae/2")] * 2:
            status = alice.call("status", session=session, cert=alice.credentials(name)).json()
            assert status["master_SAE_ID"] == sae


def test_both_ends_ask_at_once_and_racing_collectors_get_a_key_once(link):
    def ask(turn):
        return turn % 2, link[turn % 2].call("enc_keys?number=3").json()["keys"]

    def fetch(batch):
        return link[1 - batch[0]].call("dec_keys", "POST", json=naming(batch[1]))

    with ThreadPoolExecutor(8) as pool:
        batches = list(pool.map(ask, range(20)))
        replies = list(pool.map(fetch, [batch for batch in batches for _ in range(2)]))
    assert len({key["key"] for _, keys in batches for key in keys}) == 60
    assert [reply.json()["keys"] for reply in replies if reply.ok] == [keys for _, keys in batches]


def test_silent_and_surplus_connections_are_dropped(link, monkeypatch):
    alice, _ = link

    def connect():
        raw = socket.create_connection(("127.0.0.1", alice.port), timeout=20)
        return client_context(alice).wrap_socket(raw, server_hostname="localhost")

    with monkeypatch.context() as patch:
        patch.setattr(connection, "IDLE_SECONDS", 0.05)
        with connect() as silent:
            assert silent.recv(1) == b""
    monkeypatch.setattr(connection, "MAX_CONNECTIONS", 1)
    with connect(), pytest.raises(requests.ConnectionError):
        alice.call("status")


def test_a_connection_stays_open_for_a_minute_after_a_reply(link):
    alice, _ = link
    with requests.Session() as session:
        for _ in range(2):
            assert alice.call("enc_keys", "POST", session=session).ok
        (held,) = alice.server._running[0].server_state.connections
        eventually(lambda: held.timeout_keep_alive_task)
        for timer in (held.timeout_keep_alive_task, held._timer):
            assert 45 < timer.when() - held.loop.time() <= 60


def test_a_trailing_slash_and_the_standards_words_for_a_missing_key(link):
    alice, bob = link
    assert alice.call("status/").json() == alice.call("status").json()
    keys = alice.call("enc_keys/?number=2").json()["keys"]
    assert bob.call("dec_keys/", "POST", json=naming(keys)).json() == {"keys": keys}
    again = bob.call("dec_keys", "POST", json=naming(keys))
    assert refusal(again) == (400, "one or more keys specified are not found on KME")
    assert f"{keys[0]['key_ID']} is not found: it was already" in again.json()["details"][0]["reason"]


def test_a_port_is_held_from_start_to_stop(link, caplog):
    alice, _ = link
    rival = DeliveryServer(alice.key_store, **alice.settings)
    with pytest.raises(InputError, match=f"cannot listen on 127.0.0.1:{alice.port}"):
        rival.start()
    with closing(http.client.HTTPSConnection("localhost", alice.port, context=client_context(alice))) as idle:
        idle.request("GET", "/api/v1/keys/bob-app/status")
        assert b"stored_key_count" in idle.getresponse().read()
        alice.server.stop()
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    rival.start()
    try:
        assert alice.call("status").ok
    finally:
        rival.stop()


def test_bad_settings_are_named(sides):
    alice, bob = sides
    with closing(KeyStore(alice.key_store_path, "alice")) as key_store:
        for change, message in [
            ({"role": "bob"}, "belongs to alice"),
            ({"listen": "8443"}, "not host:port"),
            ({"key": bob.settings["key"]}, "does not match"),
            ({"applications": {"app": "one", "APP": "two"}}, "only in case"),
        ]:
            with pytest.raises(InputError, match=message):
                DeliveryServer(key_store, **alice.settings | change)


def test_a_missing_extra_is_named():
    code = """if True:
        import sys
        sys.modules["uvicorn"] = sys.modules["starlette"] = None
        from qrecon_common.service.delivery.server import DeliveryServer
        from qrecon_common.base.errors import InputError
        names = "role listen ca certificate key applications remote_applications".split()
        try:
            DeliveryServer(None, **dict.fromkeys(names))
        except InputError as error:
            print(error)
    """
    assert "qrecon[etsi]" in subprocess.check_output([sys.executable, "-c", code], text=True)
