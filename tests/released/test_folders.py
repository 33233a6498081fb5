"""Today's nodes take up the folders that the first release left."""

from contextlib import closing

import pytest

from harness.nodes import eventually
from harness.released import (
    as_released,
    call_delivery,
    recorded_key,
    recorded_options,
    recording,
    unpack_folders,
)
from qrecon import ConflictError, StateError
from qrecon_common.store import Store

RECORDED = recording("folders")
ROLES = ["alice", "bob"]


def halves(key_id):
    return [recorded_key(entry) for entry in RECORDED["keys"][key_id]["keys"]]


def free_segments(store):
    rows = store.database.rows("SELECT name FROM pool WHERE job IS NULL ORDER BY position").fetchall()
    return [(name.hex(), store.pool.find(name, 0).secret.hex()) for (name,) in rows]


def account_of(node):
    return node.client.ledger(), node.client.status()


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    """The running pair, and what each node said of itself before it could reach the other."""
    with unpack_folders(tmp_path_factory.mktemp("upgraded")) as pair:
        alone = {"bob": account_of(pair.bob.start())}
        pair.bob.stop()
        alone["alice"] = account_of(pair.alice.start())
        pair.bob.start()
        eventually(lambda: all(node.client.status()["peer_connected"] for node in pair.nodes))
        yield pair, alone


@pytest.fixture
def pair(upgraded):
    return upgraded[0]


@pytest.mark.parametrize("role", ROLES)
def test_the_pool_holds_the_same_segments_in_the_same_order(tmp_path, role):
    with unpack_folders(tmp_path):
        store = Store(tmp_path / role, role)
        with closing(store.database):
            assert free_segments(store) == list(RECORDED[role]["pool"].items())


@pytest.mark.parametrize("role", ROLES)
def test_the_ledger_is_unchanged(upgraded, role):
    (ledger, status), recorded = upgraded[1][role], RECORDED[role]
    # An unfinished key's detail says how the link is now.
    expected = [
        {
            name: value
            for name, value in entry.items()
            if name != "detail" or entry["key_id"] in recorded["reports"]
        }
        for entry in recorded["ledger"]
    ]
    assert {entry["state"] for entry in expected} == {"done", "failed", "acknowledged", "waiting", "running"}
    assert as_released(ledger, expected) == expected
    assert status["pool_keys"] == recorded["pool_keys"]


@pytest.mark.parametrize("role", ROLES)
def test_reports_and_released_keys_are_unchanged(pair, role):
    client, recorded = getattr(pair, role).client, RECORDED[role]
    for key_id, report in recorded["reports"].items():
        assert as_released(client.report(key_id), report) == report
    assert {"plain", "refilling"} <= set(recorded["released"])
    for key_id, key in recorded["released"].items():
        result = client.fetch(key_id)
        assert (result.bits, result.packed.hex()) == (key["bits"], key["hex"])
    for key_id, why in (("failed", "not released"), ("acknowledged", "erased")):
        with pytest.raises(StateError, match=why):
            client.fetch(key_id)


@pytest.mark.parametrize("key_id", ["plain", "failed", "acknowledged"])
def test_bits_that_have_leaked_are_still_refused(pair, key_id):
    for node, key in zip(pair.nodes, halves(key_id), strict=True):
        with pytest.raises(ConflictError):
            node.client.submit("again", key)


@pytest.mark.parametrize("key_id", ["waiting on alice", "waiting on bob", "decoding", "committed"])
def test_an_unfinished_key_is_finished(pair, key_id):
    # A node that already has its half takes this for a client's retry.
    pair.submit(key_id, halves(key_id), **recorded_options(RECORDED["keys"][key_id]["options"]))
    report = pair.assert_reconciled(key_id, halves(key_id))
    for role in ROLES:
        for entry in RECORDED[role]["ledger"]:
            if entry["key_id"] == key_id:
                assert all(report["leakage"][category] >= bits for category, bits in entry["leakage"].items())


def test_the_vaults_deliver_each_remaining_key_once(pair):
    for node in pair.nodes:
        eventually(lambda node=node: node.client.status("seeding")["state"] == "acknowledged")
    seeded = pair.bob.client.report("seeding")["amplification"]
    assert seeded == pair.alice.client.report("seeding")["amplification"]
    delivered, fresh = [], 0
    for issuer, collector in (pair.nodes, pair.nodes[::-1]):
        recorded = RECORDED["vault"][issuer.folder.name]
        count = call_delivery(issuer, "status").json()["stored_key_count"]
        fresh += count - recorded["stored_key_count"]
        issued = call_delivery(issuer, "enc_keys", number=count).json()["keys"]
        for key in recorded["uncollected"] + issued:
            assert call_delivery(collector, "dec_keys", key_ID=key["key_ID"]).json() == {"keys": [key]}
        for key in recorded["collected"] + recorded["uncollected"]:
            assert call_delivery(collector, "dec_keys", key_ID=key["key_ID"]).status_code == 400
        delivered += recorded["collected"] + recorded["uncollected"] + issued
    assert fresh == (seeded["secret_bits"] - 128) // 256 > 0
    assert len({key["key"] for key in delivered}) == len(delivered)
