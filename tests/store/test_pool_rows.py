"""The pool gives back each MAC key as it was added, wherever the key lies in the store's rows."""

import random
from contextlib import closing

import pytest

from harness import documented
from harness.table import stored_mac_keys
from qrecon_common.store import Store

#: The secrets of this many consecutive positions share a row. The first position is 1.
ROW = 127


def add(store, count, seed=0):
    store.pool.add(batch := random.Random(seed).randbytes(16 + 64 * count))
    return list(documented.segments(batch).items())


def use(store, name):
    store.pool.spend(name, 1)
    store.pool.release(1)


def test_batches_that_start_and_end_anywhere_in_a_row_keep_every_key():
    store, added = Store(None, "bob"), []
    for seed, count in enumerate([5, ROW, ROW - 6, 1, 2 * ROW + 3]):
        added += add(store, count, seed)
    assert stored_mac_keys(store) == added
    assert {store.pool.find(name, 1).epsilon for name, _ in added} == {0}


@pytest.mark.parametrize("kept", [ROW - 1, ROW, 2 * ROW - 1, 2 * ROW])
def test_spent_keys_are_erased_around_one_that_stays(kept):
    store = Store(None, "alice")
    added = add(store, 2 * ROW + 2)
    last = added.pop(kept - 1)
    for name, _ in added:
        use(store, name)
    assert stored_mac_keys(store) == [last]
    (row,) = (padded for (padded,) in store.database.rows("SELECT padded FROM pool_secrets"))
    assert row.strip(b"\0") == last[1].strip(b"\0")


def test_two_keys_never_reserve_the_same_mac_key():
    store = Store(None, "bob")
    names = [name for name, _ in add(store, 2)]
    assert [store.pool.reserve(block) for block in (1, 2)] == names
    assert store.pool.find(names[0], 2) is None


def test_a_pool_file_goes_only_once_its_keys_are_committed(tmp_path):
    store, folder = Store(tmp_path, "alice"), tmp_path / "new"
    folder.mkdir()
    (folder / "a.pool").write_bytes(batch := random.Random(1).randbytes(16 + 64))
    with closing(store.database):
        store.pool.take_files(folder)
        store.rollback()
        assert dict(stored_mac_keys(store)) == documented.segments(batch)
