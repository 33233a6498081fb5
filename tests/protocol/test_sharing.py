"""No key waits for the whole of a much longer one. Each test goes by the order in which keys end."""

import threading
from functools import cache

import pytest

from harness import records
from harness.nodes import eventually
from harness.table import Table
from qrecon import Amplification, inprocess
from qrecon.lab.simulation import simulate_keys
from qrecon_bob.node import party
from qrecon_bob.schemes.rate_adaptive.planning import Planner
from qrecon_bob.stages import window
from qrecon_common.config.options import Options, state_name
from qrecon_common.engine import length_classes
from qrecon_common.intake.keys import Upload
from qrecon_common.intake.records import RecordsUpload
from qrecon_common.protocol.stages import amplify, estimate, sift
from qrecon_common.store.tables.pool import new_batch

LONG, SHORT = 1 << 23, 20_000


@pytest.fixture(autouse=True)
def narrow_window(monkeypatch):
    """One frame for each worker, whatever the clock says, so that these keys are many windows long."""
    monkeypatch.setattr(window, "MOST_BITS_AHEAD", 0)
    monkeypatch.setattr(Planner, "batch_bits", 0)


@cache
def keys(bits, seed):
    return simulate_keys(bits, 0.01, seed)


def ending_order(table):
    blocks = table.bob.store.blocks.latest(100)
    assert {table.bob.state(block.key_id) for block in blocks} == {"done"}
    return [block.key_id for block in sorted(blocks, key=lambda block: block.summary.ended_at)]


def opened_bits(table, key_id):
    session = table.bob.party.sessions.get(table.bob.block(key_id).session)
    cutter = session and getattr(session.protocol.stage, "cutter", None)
    return cutter.opened_bits if cutter else 0


def run_until_opened(table, key_id, bits):
    while opened_bits(table, key_id) < bits:
        assert table.step()


@pytest.mark.parametrize("frames_in_flight", [1, 128])
def test_short_keys_end_before_a_long_one_has_opened_its_last_frame(frames_in_flight):
    table = Table(limits={"frames_in_flight": frames_in_flight}, reconcile={"threads": 1})
    table.submit("long", keys(LONG, 0), profile="fast")
    run_until_opened(table, "long", LONG // 8)
    for number in (1, 2):
        table.submit(f"short {number}", keys(SHORT, number), profile="fast")
    while not (table.bob.block("short 1").ended and table.bob.block("short 2").ended):
        assert table.step()
    assert 0 < opened_bits(table, "long") < LONG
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


@pytest.mark.parametrize(
    ("owner", "name"),
    [(amplify, "toeplitz_hash"), (sift.Table, "_strings"), (estimate, "examine")],
    ids=["amplifying", "sifting", "screening"],
)
def test_work_on_a_whole_long_block_keeps_no_thread_from_a_short_key(monkeypatch, owner, name):
    """On real threads, with one worker. The long block's work is held until the short key has ended."""
    monkeypatch.setattr(length_classes, "LONGEST_BITS", (SHORT, SHORT, 1 << 27))
    monkeypatch.setattr(estimate, "QUICK_BITS", 0)
    work, held, free = getattr(owner, name), threading.Event(), threading.Event()

    def held_once(*arguments):
        if not held.is_set():
            held.set()
            free.wait()
        return work(*arguments)

    def state(loop, key_id):
        return state_name(loop.read(lambda store: store.blocks.require(key_id).state))

    monkeypatch.setattr(owner, name, held_once)
    (sides, source), pool = records.simulated("bbm92", detections=100_000), new_batch(1)
    bound = Options(amplification=Amplification(min_entropy_bits=SHORT // 2))
    with inprocess._loops({"threads": 1}, lambda _: None) as loops:
        try:
            for loop, side in zip(loops, sides, strict=True):
                loop.call(lambda party: party.store.pool.add(pool))
                options = Options(records=True, source=source, test_key=True, profile="fast")
                RecordsUpload("long", options, loop.engine.config, None, indexed=True).receive(loop, [side])
            assert held.wait(120)
            for loop, key in zip(loops, keys(SHORT, 1), strict=True):
                Upload("short", SHORT, bound, None).receive(loop, [key.packed.tobytes()])
            eventually(lambda: state(loops[1], "short") == "done", 60)
            assert state(loops[1], "long") == "running"
        finally:
            free.set()
        eventually(lambda: state(loops[1], "long") == "done")
