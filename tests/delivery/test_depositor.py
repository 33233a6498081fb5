"""Secrets on their way from the store to the key store."""

import hashlib
import random
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from harness.table import Table
from qrecon import Amplification
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.errors import NotFoundError, QreconError
from qrecon_common.protocol.storage import Kind
from qrecon_common.service.api.status import node_status
from qrecon_common.service.delivery.depositor import Depositor, blocks_of
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.v1.report_pb2 import Report

PARTIES = {"master": "sender", "slave": "receiver"}
SESSION = bytes(range(16))


@pytest.fixture
def table(tmp_path):
    """Each seat has released "first" and "second", and has yet to deposit them."""
    table = Table(delivery={"enabled": True, "listen": "127.0.0.1:1"})
    for seed, key_id in enumerate(("first", "second")):
        table.submit(
            key_id, simulate_keys(4096, 0.01, seed), amplification=Amplification(min_entropy_bits=4000)
        )
        table.run()
    with closing(KeyStore(tmp_path / "a", "alice")) as alice, closing(KeyStore(tmp_path / "b", "bob")) as bob:
        for seat, key_store in zip(table.seats, (alice, bob), strict=True):
            seat.key_store, seat.depositor = key_store, Depositor(key_store, seat.config.delivery)
        yield table


def move(seat):
    seat.store.database.commit()
    seat.depositor.move(seat.party)
    return seat.state("first"), seat.state("second")


def test_the_cut_is_the_documented_one():
    """Nodes that cut a secret differently would not know each other's key IDs."""
    for size in (0, 48, 2**24):
        assert blocks_of(SESSION, size) == [(SESSION, 0, size)]
    name = hashlib.sha256(b"qrecon block" + SESSION + bytes.fromhex("0000000001000000")).digest()[:16]
    assert blocks_of(SESSION, 2**24 + 1) == [(SESSION, 0, 2**24), (name, 2**24, 2**24 + 1)]
    assert len({block.block_id for block in blocks_of(SESSION, 2**27)}) == 8


def test_a_secret_of_over_2_to_the_27_bits_is_delivered_and_holds_up_no_other(table):
    secret = random.Random(1).randbytes(2**24 + 16 + 2 * 8192)
    for seat in table.seats:
        store, block = seat.store, seat.block("first")
        report = Report.FromString(store.blocks.report(block))
        report.amplification.secret_bits = 8 * len(secret)
        store.blocks.keep_report(block, report.SerializeToString())
        store.pieces.erase(block.number)
        store.pieces.put_whole(block.number, Kind.SECRET, secret)
        assert move(seat) == ("done", "acknowledged")
        assert move(seat) == ("acknowledged", "acknowledged")
        assert not seat.depositor.warnings
        assert seat.key_store.stored_bits() > 2**27
        seat.key_store.withdraw(block.session)
    for issuer, collector, share in (
        (*table.seats, secret[-16_384:-8192]),
        (*table.seats[::-1], secret[-8192:]),
    ):
        (key,) = issuer.key_store.issue(**PARTIES, number=1, size_bits=65_536)
        assert key.secret == share
        assert collector.key_store.collect([key.key_id], **PARTIES) == [key]


@pytest.mark.parametrize("cause", ["was erased while", "DecodeError"])
def test_a_secret_that_fails_is_named_holds_up_no_other_and_can_be_cleared(table, cause, caplog):
    alice, bob = table.seats
    report = bob.store.blocks.report(block := bob.block("first"))
    if cause == "DecodeError":
        bob.store.blocks.keep_report(block, report[:-1])
    else:
        bob.store.pieces.erase(block.number)
    assert move(alice) == ("acknowledged", "acknowledged")
    assert move(bob) == ("done", "acknowledged")
    (warning,) = bob.depositor.warnings
    assert all(words in warning for words in ("'first'", cause, "cancel --withdraw"))
    move(bob)
    assert len([record for record in caplog.records if record.exc_info]) == (cause == "DecodeError")
    caplog.clear()
    orphan = alice.key_store.issue(**PARTIES, number=1, size_bits=256)[0]
    with pytest.raises(NotFoundError):
        bob.key_store.collect([orphan.key_id], **PARTIES)

    stock = alice.key_store.stock
    alice.party.cancel("first")
    move(alice)
    assert alice.key_store.stock == stock
    alice.party.cancel("first", withdraw=True)
    bob.party.cancel("first")
    for seat in table.seats:
        assert move(seat) == ("acknowledged", "acknowledged")
        assert "withdrawn" in seat.status("first").detail
        assert not seat.depositor.warnings
    keys = alice.key_store.issue(**PARTIES, number=alice.key_store.issuable_keys(), size_bits=256)
    assert bob.key_store.collect([key.key_id for key in keys], **PARTIES) == keys


def test_secrets_that_are_left_when_delivery_is_turned_off_are_named_until_cancelled(table):
    bob = table.bob
    bob.config = replace(bob.config, delivery=replace(bob.config.delivery, enabled=False))
    bob.crash()

    def warnings():
        return str(node_status(bob.engine.snapshot, bob.config, datetime.now(UTC)).warnings)

    for key_id in ("first", "second"):
        assert key_id in warnings() and "cannot go to key delivery" in warnings()
        bob.call(lambda party, key_id=key_id: party.cancel(key_id))
    assert "key delivery" not in warnings()


def test_the_bits_of_a_withdrawn_secret_never_serve_again(table):
    table.bob.party.cancel("first")
    for options in ({}, {"retry_of": "first"}):
        with pytest.raises(QreconError, match="first"):
            table.bob.submit("again", simulate_keys(4096, 0.01, 0)[1], **options)
