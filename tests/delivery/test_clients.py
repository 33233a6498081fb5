"""Other people's ETSI GS QKD 014 and SKIP clients, unmodified."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from etsi_qkd_014_client import QKD014Client

from harness.packages import compiled_package


def doctor(side, *options):
    certificate, key = side.credentials()
    command = [Path(sys.executable).with_name("qkdsec"), "doctor", side.url, "--slave-sae-id", side.remote]
    command += ["--cert", certificate, "--key", key, "--ca-cert", side.ca, "--format", "json", *options]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    return run.returncode, {result["name"]: result for result in json.loads(run.stdout)["results"]}


def test_the_etsi_client_gets_the_same_keys_at_both_ends(link):
    alice, bob = (QKD014Client(f"localhost:{side.port}", *side.credentials(), side.ca) for side in link)
    code, status = alice.get_status("bob-app")
    assert (code, status.source_kme_id, status.target_kme_id) == (200, "alice", "bob")
    assert (status.master_sae_id, status.slave_sae_id) == ("alice-app", "bob-app")
    assert (status.key_size, status.stored_key_count) == (256, 1000)

    for master, master_id, slave, slave_id, options in [
        (alice, "alice-app", bob, "bob-app", {}),
        (bob, "bob-app", alice, "alice-app", {"number": 3, "size": 1024}),
    ]:
        _, issued = master.get_key(slave_id, **options)
        key_ids = [key.key_id for key in issued.keys]
        assert len(key_ids) == options.get("number", 1)
        _, collected = slave.get_key_with_key_IDs(master_id, key_ids)
        assert [key.key for key in collected.keys] == [key.key for key in issued.keys]
        code, error = slave.get_key_with_key_IDs(master_id, key_ids)
        assert (code, "not found" in error.message) == (400, True)


def test_the_doctor_objects_only_to_two_deliberate_refusals(link):
    """It wants a 404 for an unknown key, and an issued key a second time from the same node."""
    _, results = doctor(link[0])
    objections = {name: result["status"] for name, result in results.items() if result["status"] != "pass"}
    assert objections == {"error_contract_404": "warn", "dec_keys_roundtrip": "fail"}
    assert results["error_contract_404"]["details"] == {"http_status": 400}
    assert "not found on KME" in results["dec_keys_roundtrip"]["summary"]
    assert len(results) == 10
    assert doctor(link[0], "--no-consume")[0] == 0


def skip(side, name="app"):
    """The client closes its socket after one request, so each needs a new one."""
    skip_qkd = compiled_package("skip_qkd")
    tls = skip_qkd.MTLSConfig(side.ca, *side.credentials(name))
    return skip_qkd.SkipQKDClient(f"localhost:{side.port}", "localhost", tls)


def test_the_skip_client_gets_the_same_key_once_at_each_end(link):
    for master, slave in (link, link[::-1]):
        near, far = (skip(side).capabilities() for side in (master, slave))
        assert near["key"] and far["localSystemID"] in near["remoteSystemID"]
        for size, digits in ((None, 64), (128, 32)):
            issued = skip(master).request_key(far["localSystemID"], size)
            assert (len(issued["keyId"]), len(issued["key"])) == (32, digits)
            with pytest.raises(RuntimeError, match="401"):
                skip(slave, "second").fetch_key_by_id(issued["keyId"], near["localSystemID"])
            assert skip(slave).fetch_key_by_id(issued["keyId"], near["localSystemID"]) == issued
            with pytest.raises(RuntimeError, match="400"):
                skip(slave).fetch_key_by_id(issued["keyId"], near["localSystemID"])
        assert master.call("status").json()["stored_key_count"] == 998


def test_skip_spends_no_key_on_entropy_or_on_a_bad_request(link):
    alice, _ = link
    first, second = skip(alice).entropy(), skip(alice).entropy(129)
    assert [(each["minentropy"], len(each["randomStr"])) for each in (first, second)] == [
        (256, 64),
        (129, 34),
    ]
    assert first["randomStr"] not in second["randomStr"] + skip(alice).entropy()["randomStr"]
    for name, call, arguments, status in [
        ("app", "request_key", ["nobody"], 400),
        ("app", "request_key", ["bob-app", 7], 400),
        ("app", "fetch_key_by_id", ["xyz", "bob-app"], 400),
        ("app", "entropy", [10**9], 400),
        ("unlisted", "request_key", ["bob-app"], 401),
        ("unlisted", "capabilities", [], 401),
        ("unlisted", "entropy", [], 401),
    ]:
        with pytest.raises(RuntimeError, match=str(status)):
            getattr(skip(alice, name), call)(*arguments)
    assert alice.key_store.issuable_keys() == 1000
