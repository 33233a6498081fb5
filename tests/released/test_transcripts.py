"""Today's Alice answers each release's Bob exactly as that release's Alice did."""

import os
from contextlib import contextmanager

import pytest

from harness import documented
from harness.records import submit_one
from harness.released import (
    COMMITS,
    FIRST,
    as_released,
    recorded_key,
    recorded_options,
    recorded_records,
    recording,
)
from harness.table import Table
from qrecon import Source
from qrecon.lab.simulation import simulate_keys
from qrecon_common.v1 import peer_pb2 as wire

TRANSCRIPTS = {
    f"{release} {name}": recorded
    for release in COMMITS
    for name, recorded in recording("transcripts", release).items()
}


@contextmanager
def drawing(data):
    """Meanwhile, a draw of this length from the operating system gives `data`."""
    urandom = os.urandom
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "urandom", lambda size: data if size == len(data) else urandom(size))
        yield


def sent_by_alice(table):
    """Let her work. The table's own Bob hears nothing."""
    seen = len(table.traffic)
    table.run(tamper=lambda *_: [])
    return [envelope for role, envelope in table.traffic[seen:] if role == "alice"]


def replay(recorded, *, restarting=False):
    table = Table()
    table.alice.store.pool.add(bytes.fromhex(recorded["pool"]), replace=True)
    if "earlier" in recorded:
        answer(table, "earlier", recorded["earlier"], restarting)
    answer(table, "key", recorded, restarting)
    return table


def submit(alice, key_id, recorded):
    options = recorded_options(recorded["options"])
    if "records" in recorded:
        source = Source(**recorded["source"])
        return submit_one(alice, key_id, recorded_records(recorded["records"]), source, **options)
    return alice.submit(key_id, recorded_key(recorded["keys"][0]), **options)


def answer(table, key_id, recorded, restarting):
    session, block = bytes.fromhex(recorded["session"]), submit(table.alice, key_id, recorded)
    table.alice.store.blocks.update(block.number, session=session)
    if "capabilities" in recorded:
        # Bob's Start repeats the offer, so she must have made the release's.
        table.alice.store.blocks.update(block.number, capabilities=bytes.fromhex(recorded["capabilities"]))
    table.reconnect()
    assert [(each.session, each.offer) for each in sent_by_alice(table)] == [(session, key_id)]
    for exchange in recorded["exchanges"]:
        place = {"session": session, **{name: exchange.get(name, 0) for name in ("stage", "frame", "step")}}
        request, reply = (bytes.fromhex(exchange[name]) for name in ("request", "reply"))
        table.alice.inbox.append(wire.Envelope(**place, body=request))
        with drawing(wire.Reply.FromString(reply).seed):
            assert sent_by_alice(table) == [wire.Envelope(**place, body=reply)]
        if restarting:
            table.alice.crash()
            table.reconnect()
            sent_by_alice(table)
            table.alice.inbox.append(wire.Envelope(**place, body=request))
            assert sent_by_alice(table) == [wire.Envelope(**place, body=reply)]
        charged = table.alice.block(key_id).charged
        assert as_released(charged._asdict(), exchange["charged"]) == exchange["charged"]
        assert charged.total == sum(exchange["charged"].values())


def nearly(value):
    """The logarithms behind a report's fractions may differ in their last place between machines."""
    if isinstance(value, dict):
        return {name: nearly(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(nearly, value))
    return pytest.approx(value, rel=1e-12, abs=0) if isinstance(value, float) else value


@pytest.mark.parametrize("restarting", [False, True], ids=["straight", "restarting"])
@pytest.mark.parametrize("name", TRANSCRIPTS)
def test_her_replies_charges_report_and_key_are_the_recorded_ones(name, restarting):
    recorded = TRANSCRIPTS[name]
    alice = replay(recorded, restarting=restarting).alice
    expected = {field: value for field, value in recorded["report"].items() if field != "seconds"}
    assert as_released(alice.report("key"), expected) == nearly(expected)
    assert alice.key("key") == recorded_key(recorded["released"])
    assert alice.store.pool.available() == len(recorded["refill"])


def test_she_refills_her_pool_with_the_recorded_segments():
    recorded = TRANSCRIPTS[f"{FIRST} refill"]
    table, refill = replay(recorded), recorded["refill"]
    batch = bytes.fromhex(next(iter(refill))[:32] + "".join(refill.values()))
    table.bob.store.pool.add(batch, replace=True)
    assert len(refill) == 2
    for number in range(2):
        report = table.reconcile(simulate_keys(4000, 0.02, seed=50 + number), key_id=str(number))
        assert report["verified_bits"] == 4000


@pytest.mark.parametrize("name", TRANSCRIPTS)
def test_the_recorded_tags_are_the_documented_ones(name):
    recorded = TRANSCRIPTS[name]
    exchanges = sorted(
        documented.Exchange(
            each.get("stage", 0),
            each["frame"],
            each["step"],
            bytes.fromhex(each["request"]),
            bytes.fromhex(each["reply"]),
        )
        for each in recorded["exchanges"]
    )
    segment = documented.segments(bytes.fromhex(recorded["pool"]))[exchanges[0].request.start.segment]
    tags = exchanges[-1].request.commit.mac, exchanges[-1].reply.mac
    assert tags == documented.tags(segment, bytes.fromhex(recorded["session"]), exchanges)
