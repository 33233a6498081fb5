"""Beside a node of version 1, nothing runs that rests on version 2, and no MAC key is wasted."""

import pytest

from harness.table import Table
from harness.traffic import kind
from qrecon import Amplification
from qrecon.lab.simulation import simulate_keys
from qrecon_alice.node import party

KEYS = simulate_keys(4000, 0.02, seed=1)


@pytest.fixture(autouse=True)
def alice_offers_version_1(monkeypatch):
    monkeypatch.setattr(party, "CAPABILITIES", b"")
    monkeypatch.setattr(party, "session_name", lambda random: random)


@pytest.mark.parametrize("marker", [0, 1])
def test_a_test_key_does_not_start(marker):
    table = Table()
    for number, (seat, key) in enumerate(zip(table.seats, KEYS, strict=True)):
        seat.submit("key", key, test_key=number == marker)
    table.run()
    report = table.agreed("key")
    assert "protocol versions" in report["reason"] and report["leaked_bits"] == 0


@pytest.mark.parametrize("bound", [100, 1200], ids=["nothing", "less than a refill"])
def test_a_key_that_releases_nothing_spends_nothing(bound):
    table = Table(auth={"refill_keys": 9})
    table.submit("key", KEYS, amplification=Amplification(min_entropy_bits=bound))
    table.run()
    assert [(seat.state("key"), seat.store.pool.available()) for seat in table.seats] == [("failed", 8)] * 2
    assert not {"seed", "commit", "close"} & {kind(*sent) for sent in table.traffic}
    assert ("does not cover" if bound == 100 else "due a refill") in table.bob.block("key").detail
