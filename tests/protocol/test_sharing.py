"""No key waits for the whole of a much longer one. Each test goes by the order in which keys end."""

from functools import cache

import pytest

from harness.table import Table
from qrecon.simulation import simulate_keys
from qrecon_bob import party, window
from qrecon_common.node import length_classes

LONG, SHORT = 1 << 23, 20_000


@pytest.fixture(autouse=True)
def narrow_window(monkeypatch):
    """One frame for each worker, whatever the clock says, so that these keys are many windows long."""
    monkeypatch.setattr(window, "MOST_BITS_AHEAD", 0)


@cache
def keys(bits, seed):
    return simulate_keys(bits, 0.01, seed)


def ending_order(table):
    jobs = table.bob.store.jobs.latest(100)
    assert {table.bob.state(job.key_id) for job in jobs} == {"done"}
    return [job.key_id for job in sorted(jobs, key=lambda job: job.summary.ended_at)]


def opened_bits(table, key_id):
    session = table.bob.party.sessions.get(table.bob.job(key_id).session)
    return getattr(session.protocol.stage, "opened_bits", 0) if session else 0


def run_until_opened(table, key_id, bits):
    while opened_bits(table, key_id) < bits:
        assert table.step()


@pytest.mark.parametrize(
    ("limits", "options"),
    [({}, {}), ({"frames_in_flight": 1}, {}), ({}, {"scheme": "paper"})],
    ids=["usual", "one frame in flight", "fixed rate"],
)
def test_short_keys_end_before_a_long_one_has_opened_its_last_frame(limits, options):
    table, bits = Table(limits=limits, reconcile={"threads": 1}), (1 << 21) + 8 if options else LONG
    table.submit("long", keys(bits, 0), profile=None if options else "fast", **options)
    run_until_opened(table, "long", bits // 8)
    for number in (1, 2):
        table.submit(f"short {number}", keys(SHORT, number), profile="fast")
    while not (table.bob.job("short 1").ended and table.bob.job("short 2").ended):
        assert table.step()
    assert 0 < opened_bits(table, "long") < bits
    assert table.agreed("short 1")["verified_bits"] == table.agreed("short 2")["verified_bits"] == SHORT


def test_a_short_key_passes_long_ones_that_run_and_that_wait(monkeypatch):
    monkeypatch.setattr(party, "_MOST_RUNNING_BITS", LONG // 2)
    table = Table(reconcile={"threads": 1})
    for number in range(3):
        table.submit(f"long {number}", keys(LONG // 2, number), profile="fast")
    run_until_opened(table, "long 0", 1)
    assert table.bob.state("long 2") == "waiting"
    table.submit("short", keys(SHORT, 9))
    table.run()
    assert ending_order(table) == ["short", "long 0", "long 1", "long 2"]


@pytest.mark.parametrize("frames_in_flight", [1, 128])
def test_a_backlog_of_short_keys_does_not_hold_up_a_long_one(monkeypatch, frames_in_flight):
    monkeypatch.setattr(length_classes, "LONGEST_BITS", (SHORT, 1 << 24, 1 << 27))
    monkeypatch.setattr(party, "_MOST_RUNNING_KEYS", 4)
    table = Table(pool_keys=30, limits={"frames_in_flight": frames_in_flight}, reconcile={"threads": 1})
    for number in range(24):
        table.submit(f"short {number}", keys(SHORT, number), profile="fast")
    table.submit("long", keys(1 << 19, 99), profile="fast")
    table.run()
    assert ending_order(table).index("long") < 16
