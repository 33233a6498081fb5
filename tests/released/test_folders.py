"""Today's nodes take up the folders that each release left."""

from contextlib import closing

import pytest

from harness.nodes import eventually
from harness.released import (
    COMMITS,
    SECOND,
    as_released,
    call_delivery,
    recorded_key,
    recorded_options,
    recording,
    unpack_folders,
)
from qrecon import ConflictError, StateError
from qrecon_common.store import Store
from qrecon_common.store.tables.pool import new_batch

ROLES = ["alice", "bob"]
#: The stalled blocks that end in a secret. Only 1536c2b has the last two, which are records.
AMPLIFIED = {"seeding", "sifting", "estimating"}


def halves(held, key_id):
    return [recorded_key(entry) for entry in held["keys"][key_id]["keys"]]


def free_segments(store):
    rows = store.database.rows("SELECT name FROM pool WHERE job IS NULL ORDER BY position").fetchall()
    return [(name.hex(), store.pool.find(name, 0).secret.hex()) for (name,) in rows]


def stocked(pair, key_id):
    """Bob's report, once the block's secret is in both key stores."""
    for node in pair.nodes:
        status = node.client.wait(key_id, timeout=200)
        assert status["state"] != "failed", status["detail"]
        eventually(lambda node=node: node.client.status(key_id)["state"] == "acknowledged")
    alice, bob = (node.client.report(key_id) for node in pair.nodes)
    assert (alice["amplification"], alice["leakage"]) == (bob["amplification"], bob["leakage"])
    return bob


def account_of(node):
    return node.client.ledger(), node.client.status()


@pytest.fixture(scope="module", params=COMMITS)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def held(release):
    """What the release's nodes were given, and what they said they held."""
    return recording("folders", release)


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory, release):
    """The running pair, and what each node said of itself before it could reach the other."""
    with unpack_folders(tmp_path_factory.mktemp("upgraded"), release) as pair:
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
def test_the_pool_holds_the_same_segments_in_the_same_order(tmp_path, release, held, role):
    with unpack_folders(tmp_path, release):
        store = Store(tmp_path / role, role)
        with closing(store.database):
            assert free_segments(store) == list(held[role]["pool"].items())


@pytest.mark.parametrize("role", ROLES)
def test_the_ledger_is_unchanged(upgraded, held, role):
    (ledger, status), recorded = upgraded[1][role], held[role]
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
def test_reports_and_released_keys_are_unchanged(pair, held, role):
    client, recorded = getattr(pair, role).client, held[role]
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
def test_bits_that_have_leaked_are_still_refused(pair, held, key_id):
    for node, key in zip(pair.nodes, halves(held, key_id), strict=True):
        with pytest.raises(ConflictError):
            node.client.submit("again", key)


@pytest.mark.parametrize("key_id", ["waiting on alice", "waiting on bob", "decoding", "committed"])
def test_an_unfinished_key_is_finished(pair, held, key_id):
    # A node that already has its half takes this for a client's retry.
    pair.submit(key_id, halves(held, key_id), **recorded_options(held["keys"][key_id]["options"]))
    report = pair.assert_reconciled(key_id, halves(held, key_id))
    for role in ROLES:
        for entry in held[role]["ledger"]:
            if entry["key_id"] == key_id:
                assert all(report["leakage"][category] >= bits for category, bits in entry["leakage"].items())


def test_the_vaults_deliver_each_remaining_key_once(pair, held):
    running = {entry["key_id"] for entry in held["bob"]["ledger"] if entry["state"] == "running"}
    secrets = [stocked(pair, key_id)["amplification"]["secret_bits"] for key_id in running & AMPLIFIED]
    delivered, fresh = [], 0
    for issuer, collector in (pair.nodes, pair.nodes[::-1]):
        recorded = held["vault"][issuer.folder.name]
        count = call_delivery(issuer, "status").json()["stored_key_count"]
        fresh += count - recorded["stored_key_count"]
        issued = call_delivery(issuer, "enc_keys", number=count).json()["keys"]
        for key in recorded["uncollected"] + issued:
            assert call_delivery(collector, "dec_keys", key_ID=key["key_ID"]).json() == {"keys": [key]}
        for key in recorded["collected"] + recorded["uncollected"]:
            assert call_delivery(collector, "dec_keys", key_ID=key["key_ID"]).status_code == 400
        delivered += recorded["collected"] + recorded["uncollected"] + issued
    assert fresh == sum((bits - 128) // 256 for bits in secrets) > 0
    assert len({key["key"] for key in delivered}) == len(delivered)


# The tests below add to the stock, so they come after the one that counts it.


def test_a_failed_key_can_be_retried_and_keeps_its_charges(pair, held):
    # Bob's bits were too noisy, so the mended key is Alice's own.
    key = halves(held, "failed")[0]
    pair.submit("mended", (key, key), retry_of="failed")
    earlier = pair.assert_reconciled("mended", (key, key))["leakage"]["earlier_attempts"]
    assert earlier >= max(held[role]["reports"]["failed"]["leaked_bits"] for role in ROLES) > 0


def test_1536c2b_goes_on_with_its_source_and_its_amplified_retry(pair, held, release):
    if release != SECOND:
        pytest.skip("83d5bb0 took no records")
    for key_id in ("sifting", "estimating"):
        leakage = stocked(pair, key_id)["leakage"]
        for role in ROLES:
            (entry,) = (each for each in held[role]["ledger"] if each["key_id"] == key_id)
            assert entry["state"] == "running"
            assert all(leakage[category] >= bits for category, bits in entry["leakage"].items())
    # The blocks before these two have used up the recorded pool.
    batch = new_batch(2)
    for node in pair.nodes:
        node.client.add_pool(batch)
        node.client.submit_records("configured", node.folder / "block.qrec")
    assert stocked(pair, "configured")["amplification"]["secret_bits"] > 0
    pair.submit(
        "upright",
        halves(held, "inverted"),
        retry_of="inverted",
        **recorded_options(held["keys"]["inverted"]["options"]),
    )
    earlier = stocked(pair, "upright")["leakage"]["earlier_attempts"]
    assert earlier >= max(held[role]["reports"]["inverted"]["leaked_bits"] for role in ROLES) > 0
