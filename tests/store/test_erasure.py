"""What was erased is in none of the store's files."""

import random

from qrecon_common.protocol.storage import Exchange, Kind, Place
from qrecon_common.store import Store
from qrecon_common.store.tables.pool import new_batch


def traces(folder, secrets):
    """How many of `secrets` have 16 bytes in a row in the files."""
    data = b"".join(path.read_bytes() for path in folder.glob("store*"))
    stored = {data[start : start + 8] for start in range(0, len(data), 8)}
    return sum(any(secret[at : at + 8] in stored for at in range(len(secret) - 7)) for secret in secrets)


def test_short_secrets_erased_in_random_order_leave_nothing(tmp_path):
    store, chance, held, erased = Store(tmp_path, "bob"), random.Random(1), {}, []
    for first in range(0, 1200, 8):
        for block in chance.sample(range(first, first + 8), 8):
            held[block] = chance.randbytes(chance.randrange(100, 3000))
            store.pieces.put_whole(block, Kind.SECRET, held[block])
        for block in chance.sample(sorted(held), max(len(held) - 40, 0)):
            store.pieces.erase(block)
            erased.append(held.pop(block))
        store.database.commit()
        if first % 200 == 192:
            assert traces(tmp_path, erased[-200:]) == 0
    assert (traces(tmp_path, held.values()), traces(tmp_path, erased), len(erased)) == (40, 0, 1160)
    store.database.close()


def test_what_is_public_is_dropped_cheaply_and_secrets_beside_it_are_still_overwritten(tmp_path):
    store, chance = Store(tmp_path, "bob"), random.Random(2)
    records, secret, gaps, request = (chance.randbytes(100_000) for _ in range(4))
    for kind, data in ((Kind.RECORDS, records), (Kind.GAPS, gaps), (Kind.SECRET, secret)):
        store.pieces.put(1, kind, 0, data)
    store.transcripts.record(1, Exchange(Place(0, 0, 0), request))
    store.database.commit()
    store.transcripts.forget(1)
    store.pieces.erase_kinds(1, [Kind.GAPS, Kind.RECORDS])
    store.database.commit()
    assert [traces(tmp_path, [each]) for each in (records, secret, gaps, request)] == [0, 1, 1, 1]

    # The secret's pages are freed, used again and freed again, all in one transaction.
    store.pieces.erase(1)
    store.transcripts.record(2, Exchange(Place(0, 0, 0), request * 5))
    store.transcripts.forget(2)
    store.database.commit()
    assert traces(tmp_path, [secret]) == 0
    store.database.close()


def test_a_spent_or_replaced_mac_key_leaves_the_file_and_the_log(tmp_path):
    store, batch = Store(tmp_path, "bob"), new_batch(300)
    segments = [batch[start : start + 64] for start in range(16, len(batch), 64)]
    store.pool.add(batch)
    store.database.commit()
    for block in range(140):
        name = store.pool.reserve(block)
        assert store.pool.find(name, block).secret == segments[block]
        store.pool.spend(name, block)
        store.database.commit()
        store.pool.release(block)
        store.database.commit()
        if block in (0, 1, 126, 139):
            assert (traces(tmp_path, segments[: block + 1]), traces(tmp_path, segments)) == (0, 299 - block)
    store.pool.add(new_batch(1), replace=True)
    store.database.commit()
    assert traces(tmp_path, segments) == 0
    store.database.close()


def test_a_postponed_write_back_still_erases_and_keeps_the_log_short(tmp_path):
    store, secret = Store(tmp_path, "bob"), random.Random(3).randbytes(1000)
    store.database.limit_log(100_000)
    for block in range(12):
        store.pieces.put(block, Kind.SECRET, 0, bytes(50_000) if block else secret)
        with store.database.writing_back_last():
            store.database.commit()
        assert (tmp_path / "store.sqlite3-wal").stat().st_size < 250_000
    store.pieces.erase(0)
    with store.database.writing_back_last():
        store.database.commit()
        assert traces(tmp_path, [secret]) == 1
    assert traces(tmp_path, [secret]) == 0
    store.database.close()
