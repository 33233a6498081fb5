"""What secrecy rests on and an honest run never shows: one-time keys, fresh seeds and full charges."""

import os
import random
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from harness import documented
from harness.table import Table
from harness.traffic import kind, once
from qrecon import Amplification
from qrecon.lab.simulation import simulate_keys
from qrecon.provision import init_link
from qrecon_common.base.errors import PeerError
from qrecon_common.crypto import mac_keys as pool
from qrecon_common.protocol.stages import amplify, authenticate
from qrecon_common.store import Store
from qrecon_common.store.tables.pool import new_batch
from qrecon_common.v1 import peer_pb2 as wire

AMPLIFIED = {"amplification": Amplification(min_entropy_bits=3900)}


def keys(seed):
    return simulate_keys(4003, 0.02, seed)


def table_with_pool(count, **sections):
    """A table, and the segments that are its whole pool."""
    table, batch = Table(**sections), random.Random(count).randbytes(16 + 64 * count)
    for seat in table.seats:
        seat.store.pool.add(batch, replace=True)
        seat.store.database.commit()
    return table, documented.segments(batch)


def signing_segment(table, key_id, segments):
    """The name of a key's segment, having checked that both its tags are the documented ones."""
    session, exchanges = documented.transcript(table.traffic, key_id)
    name, last = exchanges[0].request.start.segment, exchanges[-1]
    assert (last.request.commit.mac, last.reply.mac) == documented.tags(segments[name], session, exchanges)
    return name


@pytest.fixture
def drawn(monkeypatch):
    """Everything that the operating system's random source gives during the test."""
    given, urandom = bytearray(), os.urandom

    def record(size):
        given.extend(data := urandom(size))
        return data

    monkeypatch.setattr(os, "urandom", record)
    return given


def test_the_reference_poly1305_gives_the_vector_of_rfc_8439():
    key = bytes.fromhex("85d6be7857556d337f4452fe42d506a80103808afb0db2fd4abff6af4149f51b")
    tag = documented.poly1305(key, b"Cryptographic Forum Research Group")
    assert tag.hex() == "a8061dc1305136c6c22b8baf0c0127a9"


@pytest.mark.parametrize("options", [{}, AMPLIFIED], ids=["plain", "amplified"])
def test_each_key_is_signed_as_documented_with_a_segment_of_its_own(options):
    table, segments = table_with_pool(3)
    for number in range(3):
        table.submit(str(number), keys(number), **options)
    table.run()
    assert {signing_segment(table, str(number), segments) for number in range(3)} == set(segments)
    assert [seat.store.pool.available() for seat in table.seats] == [0, 0]


def test_the_tags_cover_overlapping_frames_in_the_documented_order():
    table, segments = table_with_pool(1)
    table.reconcile(simulate_keys(30_000, 0.01, seed=1), scheme="paper", matrices=1)
    places = [(sent.frame, sent.step) for role, sent in table.traffic if role == "bob"]
    assert places != sorted(places)
    signing_segment(table, "key", segments)


def test_the_tags_cover_a_transcript_that_is_read_in_several_parts(monkeypatch):
    monkeypatch.setattr(authenticate, "_EXCHANGES_AT_ONCE", 2)
    table, segments = table_with_pool(1)
    table.reconcile(keys(1), **AMPLIFIED)
    signing_segment(table, "key", segments)


def test_bobs_own_tag_sent_back_does_not_pass_for_alices():
    table = Table()

    def reflect(_, reply):
        reply.mac = documented.transcript(table.traffic, "key")[1][-1].request.commit.mac

    table.submit("key", keys(1))
    with pytest.raises(PeerError):
        table.run(tamper=once("alice", "mac", reflect))
    assert table.bob.state("key") == "running"


def test_every_one_time_key_of_a_new_pool_is_drawn_afresh(drawn, tmp_path):
    folders = init_link(tmp_path, pool_keys=20)
    (installed,) = {path.read_bytes() for folder in folders for path in folder.glob("pool/*.pool")}
    segments = {}
    for batch in (installed, new_batch(20), new_batch(20)):
        segments |= documented.segments(batch)
    halves = {segment[at : at + 32] for segment in segments.values() for at in (0, 32)}
    assert len(halves) == 120
    assert all(half in drawn for half in halves)


def test_a_pool_file_is_taken_in_once_and_leaves_no_copy(tmp_path):
    path, batch = tmp_path / "pool/first.pool", new_batch(3)
    path.parent.mkdir()
    for _ in range(2):
        path.write_bytes(batch)
        store = Store(tmp_path, "alice")
        with closing(store.database):
            assert store.pool.available() == 3
        assert not path.exists()


def test_sessions_and_seeds_are_drawn_afresh_for_the_same_bits(drawn):
    runs = []
    for _ in range(2):
        table = Table()
        table.submit("key", keys(1), **AMPLIFIED)
        table.run_until("bob", "verify")
        drawn_early = bytes(drawn)
        table.run()
        session, exchanges = documented.transcript(table.traffic, "key")
        seed = b"".join(each.reply.seed for each in exchanges)
        assert session[:4] in drawn_early and session[10:] in drawn_early
        assert len(seed) == 501 and seed in drawn[len(drawn_early) :]
        (point,) = [each.request.verify.seed for each in exchanges if each.request.HasField("verify")]
        runs.append((session, seed, point, table.bob.key("key")))
    assert all(first != second for first, second in zip(*runs, strict=True))


def test_no_piece_of_a_long_seed_repeats_another():
    table, bits = Table(), (1 << 20) + 1024
    table.submit(
        "key", simulate_keys(bits, 0.005, seed=1), amplification=Amplification(min_entropy_bits=bits / 2)
    )
    table.run_until("bob", "commit")
    exchanges = documented.transcript(table.traffic, "key")[1]
    first, second = [each.reply.seed for each in exchanges if each.request.HasField("seed")]
    assert (len(first), len(second)) == (1 << 17, 128)
    assert second[:16] not in first


def test_the_hash_takes_a_seed_in_pieces_as_it_came(monkeypatch):
    monkeypatch.setattr(amplify, "_PIECE_BITS", 1024)
    table = Table()
    table.reconcile(keys(1), **AMPLIFIED)
    exchanges = documented.transcript(table.traffic, "key")[1]
    assert sum(each.request.HasField("seed") for each in exchanges) == 4
    _, secret = documented.refill_and_secret(keys(1)[0].to_bits(), exchanges)
    assert np.array_equal(table.bob.key("key").to_bits(), secret)


@pytest.mark.parametrize("refill_keys", [2, 100], ids=["as asked", "all that fits"])
def test_the_refill_and_the_secret_are_the_documented_parts_of_the_hash(refill_keys):
    table, _ = table_with_pool(1, auth={"refill_keys": refill_keys})
    table.reconcile(keys(1), **AMPLIFIED)
    exchanges = documented.transcript(table.traffic, "key")[1]
    batch, secret = documented.refill_and_secret(keys(1)[0].to_bits(), exchanges)
    refill = documented.segments(batch)
    assert len(refill) == min(refill_keys, exchanges[-1].request.commit.amplified_bits // 512) >= 2
    for seat in table.seats:
        released = seat.key("key")
        assert np.array_equal(released.to_bits(), secret)
        assert not any(batch[at : at + 6] in released.packed.tobytes() for at in range(len(batch) - 5))
        assert seat.store.pool.available() == len(refill)
    for number, name in enumerate(refill, 2):
        table.reconcile(keys(number), key_id=str(number))
        assert signing_segment(table, str(number), refill) == name


def assert_charged_as_documented(table, *steps):
    exchanges = documented.transcript(table.traffic, "key")[1]
    assert set(steps) <= {each.request.WhichOneof("kind") for each in exchanges}
    expected = documented.charges(exchanges)
    assert expected["syndromes"] == sum(
        8 * len(each.reply.syndromes) for each in exchanges if each.reply_bytes
    )
    for seat in table.seats:
        assert Counter(seat.report("key")["leakage"]) == expected
        assert seat.block("key").charged.total == seat.report("key")["leaked_bits"] == expected.total()


def test_more_rows_are_charged_as_documented():
    table = Table()
    table.reconcile(simulate_keys(4003, 0.05, seed=1), qber_hint=0.01)
    assert_charged_as_documented(table, "open", "more", "verify", "commit")


@pytest.mark.parametrize("profile", ["lean", "balanced"])
@pytest.mark.parametrize(("qber", "step"), [(0.08, "abandon"), (0.3, "skip")])
def test_a_discarded_frame_is_charged_as_documented(qber, step, profile):
    table = Table(reconcile={"leak_budget": 0.8 if step == "skip" else 0.3})
    table.reconcile(simulate_keys(4003, qber, seed=1), profile=profile)
    assert_charged_as_documented(table, "probe", step)


def test_repairs_are_charged_as_documented():
    def spoil(role, envelope):
        if kind(role, envelope) == "verify":
            envelope.body = wire.Request(verify=wire.Verify(seed=1, tag=1)).SerializeToString()
        return [envelope]

    table = Table()
    table.submit("key", simulate_keys(12_000, 0.03, seed=1))
    table.run(tamper=spoil)
    assert [kind(*sent) for sent in table.traffic].count("repair") == 3
    assert_charged_as_documented(table, "repair", "abandon")


def forge_commit(table, key_id):
    """Keep Alice's last verdict from Bob, who so signs nothing, and guess his tag."""

    def intercept(role, envelope):
        if kind(role, envelope) != "equal":
            return [envelope]
        leaked = table.alice.block(key_id).charged.total + (4003).bit_length()
        body = wire.Request(commit=wire.Commit(leaked_bits=leaked, mac=bytes(16))).SerializeToString()
        table.alice.inbox.append(
            wire.Envelope(session=envelope.session, stage=wire.STAGE_AUTHENTICATE, body=body)
        )
        return []

    table.run(tamper=intercept)
    assert "failed authentication" in table.alice.block(key_id).detail


def test_alice_counts_every_guess_at_a_segment_that_she_later_accepts():
    table, segments = table_with_pool(1)
    for number in range(3):
        table.submit(str(number), keys(number))
        forge_commit(table, str(number))
        table.alice.crash()
        table.reconnect()
    table.reconcile(keys(3))
    signing_segment(table, "key", segments)
    assert table.alice.report("key")["authentication"]["forgery_bound"] == 4 * 2**-70


def test_alice_judges_no_tag_if_the_tries_ran_out_while_she_computed_hers(monkeypatch):
    monkeypatch.setattr(authenticate, "QUICK_BITS", 0)
    monkeypatch.setattr(pool, "MAX_TAG_CHECKS", 1)
    table, (name,) = table_with_pool(1)
    table.submit("key", keys(1))
    table.run_until("bob", "commit")
    commit = table.alice.inbox.popleft()
    commit.body = commit.body[:-16] + bytes(16)
    table.alice.party.receive(commit)
    table.alice.store.pool.count_failure(name)
    table.run()
    assert "already spent" in table.alice.block("key").detail
    assert table.alice.store.pool.find(name, 0).failures == 1


def test_bob_counts_every_guess_at_alices_tag_across_restarts():
    table = Table()
    table.submit("key", keys(1))
    for _ in range(3):
        with pytest.raises(PeerError):
            table.run(tamper=once("alice", "mac", lambda _, reply: setattr(reply, "mac", bytes(16))))
        table.bob.work()
        table.bob.crash()
        table.reconnect()
    table.run()
    assert table.agreed("key")["authentication"]["forgery_bound"] == 4 * 2**-70
