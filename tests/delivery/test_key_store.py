import hmac
import random
import sqlite3
import struct
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from qrecon_common.base.errors import (
    AccessError,
    ConflictError,
    InputError,
    LimitError,
    NotFoundError,
    UnavailableError,
)
from qrecon_common.service.delivery.key_id import MAX_BLOCK_BYTES, MAX_KEY_BYTES, KeyId
from qrecon_common.service.delivery.key_store import KeyStore

PARTIES = {"master": "sender", "slave": "receiver"}


@pytest.fixture
def key_stores(tmp_path):
    with (
        closing(KeyStore(tmp_path / "alice.db", "alice")) as alice,
        closing(KeyStore(tmp_path / "bob.db", "bob")) as bob,
    ):
        yield alice, bob


def block(size, seed=0):
    rng = random.Random(f"{size} {seed}")
    return rng.randbytes(16), rng.randbytes(size)


def fill(key_stores, *blocks):
    """Deposit in opposite orders on the two sides."""
    for key_store, order in zip(key_stores, (blocks, blocks[::-1]), strict=True):
        for each in order:
            key_store.deposit(*each)


def issue(key_store, number=1, size_bits=256):
    return key_store.issue(**PARTIES, number=number, size_bits=size_bits)


def collect(key_store, keys, **parties):
    return key_store.collect([key.key_id for key in keys], **PARTIES | parties)


def test_a_small_block_is_delivered_whole_but_for_its_tag_key(key_stores):
    alice, bob = key_stores
    block_id, secret = block(16 + 9 * 32 + 5)
    fill(key_stores, (block_id, secret))
    assert alice.stored_bits() == bob.stored_bits() == 9 * 256
    from_alice, from_bob = (issue(key_store, key_store.issuable_keys()) for key_store in key_stores)
    assert {len(from_alice), len(from_bob)} == {4, 5}
    assert b"".join(key.secret for key in from_alice + from_bob) == secret[21:]
    assert collect(bob, from_alice[::-1]) == from_alice[::-1]
    assert collect(alice, from_bob) == from_bob
    assert alice.stored_bits() == bob.stored_bits() == 0
    assert repr(from_bob[0].secret) not in repr(from_bob)


def test_mixed_sizes_from_many_threads_never_overlap(key_stores):
    blocks = [block(size) for size in (0, 47, 48, 300, 301, 5000, 60_000)]
    fill(key_stores, *blocks)

    def exchange(seed):
        rng = random.Random(seed)
        keys = issue(key_stores[seed % 2], rng.randint(1, 3), 8 * rng.choice([8, 17, 32, 100, 500]))
        rng.shuffle(keys)
        assert collect(key_stores[1 - seed % 2], keys) == keys
        return keys

    with ThreadPoolExecutor(6) as pool:
        keys = [key for batch in pool.map(exchange, range(40)) for key in batch]
    material = b"".join(secret for _, secret in blocks)
    used = [
        spot for key in keys for spot in range(material.index(key.secret), len(material))[: len(key.secret)]
    ]
    assert len(used) == len(set(used))


def test_a_used_block_never_comes_back(key_stores, tmp_path):
    alice, bob = key_stores
    fill(key_stores, block(80))
    collect(alice, issue(bob))
    issue(alice)
    alice.close()
    with closing(KeyStore(tmp_path / "alice.db", "alice")) as reopened:
        reopened.deposit(*block(80))
        assert reopened.stored_bits() == 0
        with pytest.raises(ConflictError, match="another secret"):
            reopened.deposit(block(80)[0], bytes(80))


def test_a_key_is_collected_once_on_the_other_side_by_its_application(key_stores):
    alice, bob = key_stores
    fill(key_stores, block(1000))
    keys = issue(alice, 3)[1:2]
    for key_store, parties in [(alice, {}), (bob, {"master": "other"}), (bob, {"slave": "other"})]:
        with pytest.raises(NotFoundError):
            collect(key_store, keys, **parties)
    with pytest.raises(NotFoundError):
        collect(bob, keys, master="senderr", slave="eceiver")
    with pytest.raises(AccessError, match="another application"):
        collect(bob, keys, slave="other", other_slaves=["receiver"])
    assert collect(bob, keys) == keys
    with pytest.raises(NotFoundError):
        collect(bob, keys)


def test_every_bit_of_a_key_id_matters(key_stores):
    alice, bob = key_stores
    fill(key_stores, block(1000))
    (key,) = issue(alice)
    assert uuid.UUID(key.key_id).version == 4
    for bit in range(128):
        with pytest.raises(NotFoundError):
            bob.collect([str(uuid.UUID(int=uuid.UUID(key.key_id).int ^ 1 << bit))], **PARTIES)
    assert bob.collect([key.key_id.upper()], **PARTIES)[0].secret == key.secret


def test_the_tag_is_53_bits_of_the_documented_hmac(key_stores):
    block_id, secret = block(80)
    fill(key_stores, (block_id, secret))
    message = block_id + struct.pack(">III6sI8s", 0, 32, 6, b"sender", 8, b"receiver")
    digest = hmac.digest(secret[:16], message, "sha256")
    assert KeyId.parse(issue(key_stores[0])[0].key_id).tag == int.from_bytes(digest) >> 256 - 53


@pytest.mark.parametrize("last_byte", range(4))
def test_the_block_ids_last_bit_says_who_has_an_odd_key(key_stores, last_byte):
    """Nodes that split a block differently would issue the same key."""
    fill(key_stores, (bytes(15) + bytes([last_byte]), block(48)[1]))
    assert [each.issuable_keys() for each in key_stores] == [last_byte % 2, 1 - last_byte % 2]


def test_no_key_is_collected_from_the_share_that_this_side_issues(key_stores, tmp_path):
    with closing(KeyStore(tmp_path / "copy.db", "alice")) as copy:
        fill((key_stores[0], copy), block(1000))
        with pytest.raises(NotFoundError):
            collect(key_stores[0], issue(copy))


def test_a_used_block_leaves_no_tag_key(key_stores, tmp_path):
    alice, bob = key_stores
    fill(key_stores, block(80))
    tag_key = block(80)[1][:16]
    assert tag_key in (tmp_path / "alice.db").read_bytes()
    collect(alice, issue(bob))
    issue(alice)
    assert not any(tag_key in path.read_bytes() for path in tmp_path.glob("alice.db*"))


def test_the_largest_fields_fit_in_a_key_id():
    place = KeyId(prefix=b"\xff" * 4, offset=MAX_BLOCK_BYTES - 1, size=MAX_KEY_BYTES, tag=2**53 - 1)
    assert str(place) == "ffffffff-ffff-4fff-bfff-ffffffffffff"
    assert KeyId.parse(str(place)) == place


def test_blocks_whose_ids_start_alike_are_told_apart(key_stores):
    fill(key_stores, *[(bytes(15) + bytes([seed]), block(80, seed)[1]) for seed in range(3)])
    keys = issue(key_stores[0], 3)
    assert collect(key_stores[1], keys) == keys


def test_a_key_waits_for_its_block(key_stores):
    alice, bob = key_stores
    alice.deposit(*block(200))
    keys = issue(alice)
    with pytest.raises(NotFoundError, match="yet to arrive"):
        collect(bob, keys)
    bob.deposit(*block(200))
    assert collect(bob, keys) == keys


def test_requests_are_all_or_nothing(key_stores):
    alice, bob = key_stores
    fill(key_stores, block(144), block(144, 1))
    with pytest.raises(LimitError, match="for 4 of the 5"):
        issue(alice, 5)
    keys = issue(alice, 4)
    collect(bob, keys[3:])
    with pytest.raises(NotFoundError):
        collect(bob, keys)
    with pytest.raises(InputError, match="twice"):
        collect(bob, keys[:1] * 2)
    assert collect(bob, keys[:3]) == keys[:3]


def test_a_key_store_restored_from_a_copy_cannot_make_the_other_repeat_a_byte(key_stores, tmp_path):
    alice, bob = key_stores
    fill(key_stores, block(1000))
    collect(bob, issue(alice, 2, 64)[1:])
    with closing(KeyStore(tmp_path / "restored.db", "alice")) as restored:
        restored.deposit(*block(1000))
        with pytest.raises(NotFoundError):
            collect(bob, issue(restored))


def test_scraps_serve_smaller_keys(key_stores):
    alice, _ = key_stores
    fill(key_stores, block(80), block(80, 1))
    issue(alice, 2, 192)
    assert alice.issuable_keys() == 0
    assert len(issue(alice, 2, 64)) == 2


def test_delivered_bytes_are_in_no_file(key_stores, tmp_path):
    alice, bob = key_stores
    fill(key_stores, *[block(100 + 7 * seed, seed) for seed in range(30)], block(40_000))

    def on_disk(name):
        return b"".join(path.read_bytes() for path in tmp_path.glob(f"{name}.db*"))

    def traces(keys, content):
        return sum(key.secret[:16] in content or key.secret[16:] in content for key in keys)

    keys = [key for _ in range(4) for key in issue(alice, 100)]
    assert traces(keys, on_disk("alice")) == 0
    random.Random(1).shuffle(keys)
    for start in range(0, 300, 20):
        collect(bob, keys[start : start + 20])
        assert traces(keys[: start + 20], on_disk("bob")) == 0
    assert traces(keys[300:], on_disk("bob")) == 100
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}


def test_a_request_changes_little_of_a_large_block(key_stores, tmp_path):
    alice, bob = key_stores
    fill(key_stores, block(2_000_000))
    before = (tmp_path / "bob.db").read_bytes()
    keys = issue(bob, 1, 8 * MAX_KEY_BYTES)
    after = (tmp_path / "bob.db").read_bytes()
    pages = range(0, len(after), 512)
    assert 0 < sum(before[at : at + 512] != after[at : at + 512] for at in pages) < 60
    assert collect(alice, keys) == keys


def test_a_low_disk_refuses_only_new_blocks(tmp_path):
    with closing(KeyStore(tmp_path / "key_store.db", "bob")) as key_store:
        key_store.deposit(*block(80))
    with closing(KeyStore(tmp_path / "key_store.db", "bob", min_free_disk_bytes=2**62)) as key_store:
        with pytest.raises(LimitError, match="free some space"):
            key_store.deposit(*block(90))
        key_store.deposit(*block(80))
        assert len(issue(key_store)) == 1


def test_a_failed_write_leaves_the_key_store_usable(tmp_path):
    code = """if True:
        import resource, sys
        from qrecon_common.service.delivery.key_store import KeyStore
        from qrecon_common.base.errors import QreconError
        key_store = KeyStore(sys.argv[1], "alice")
        key_store.deposit(b"a" * 16, bytes(80))
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, -1))
        try:
            key_store.deposit(b"b" * 16, bytes(200_016))
        except QreconError as error:
            print("disk" in str(error), key_store.stored_bits())
        resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
        key_store.deposit(b"b" * 16, bytes(200_016))
        print(key_store.stored_bits(), {"starlette", "uvicorn"} & set(sys.modules))
    """
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "key_store.db"], text=True)
    assert output.split() == ["True", "512", "1600512", "set()"]


def test_the_wrong_file_is_refused(key_stores, tmp_path):
    def refused(name, role, message):
        with pytest.raises(InputError, match=message):
            KeyStore(tmp_path / name, role)

    with pytest.raises(ConflictError, match="another qrecon process"):
        KeyStore(tmp_path / "alice.db", "alice")
    key_stores[0].close()
    with pytest.raises(UnavailableError, match="closed"):
        key_stores[0].stored_bits()
    refused("alice.db", "bob", "belongs to alice")
    refused("alice.db", "eve", "role must be")
    refused("missing/key_store.db", "alice", "cannot open")
    (tmp_path / "text").write_text("no database " * 100)
    refused("text", "alice", "not a database")
    for name, statement in [
        ("alice.db", "PRAGMA user_version = 99"),
        ("other.db", "CREATE TABLE other (id)"),
    ]:
        with closing(sqlite3.connect(tmp_path / name)) as connection:
            connection.execute(statement)
    refused("alice.db", "alice", "has format 99")
    refused("other.db", "alice", "not a key store")


def test_a_malformed_deposit_is_refused(key_stores):
    with pytest.raises(InputError, match="16 bytes"):
        key_stores[0].deposit(b"short", bytes(100))
    with pytest.raises(InputError, match="at most"):
        key_stores[0].deposit(bytes(16), bytes(MAX_BLOCK_BYTES + 1))
