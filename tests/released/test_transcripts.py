"""Today's Alice answers the first release's Bob exactly as that release's Alice did."""

import os
from contextlib import contextmanager

import pytest

from harness import documented
from harness.released import as_released, recorded_key, recorded_options, recording
from harness.table import Table
from qrecon.simulation import simulate_keys
from qrecon_common.v1 import peer_pb2 as wire

TRANSCRIPTS = recording("transcripts")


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
    table, session = Table(), bytes.fromhex(recorded["session"])
    table.alice.store.pool.add(bytes.fromhex(recorded["pool"]), replace=True)
    options = recorded_options(recorded["options"])
    job = table.alice.submit("key", recorded_key(recorded["keys"][0]), **options)
    table.alice.store.jobs.update(job.number, session=session)
    table.reconnect()
    assert [(each.session, each.offer) for each in sent_by_alice(table)] == [(session, "key")]
    for exchange in recorded["exchanges"]:
        place = {"session": session, "frame": exchange["frame"], "step": exchange["step"]}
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
        charged = table.alice.job("key").charged
        assert as_released(charged._asdict(), exchange["charged"]) == exchange["charged"]
        assert charged.total == sum(exchange["charged"].values())
    return table


@pytest.mark.parametrize("restarting", [False, True], ids=["straight", "restarting"])
@pytest.mark.parametrize("name", TRANSCRIPTS)
def test_her_replies_charges_report_and_key_are_the_recorded_ones(name, restarting):
    recorded = TRANSCRIPTS[name]
    alice = replay(recorded, restarting=restarting).alice
    expected = {field: value for field, value in recorded["report"].items() if field != "seconds"}
    # The logarithms behind it may differ in their last place between machines.
    expected["efficiency"] = pytest.approx(expected["efficiency"], rel=1e-12)
    assert as_released(alice.report("key"), expected) == expected
    assert alice.key("key") == recorded_key(recorded["released"])
    assert alice.store.pool.available() == len(recorded["refill"])


def test_she_refills_her_pool_with_the_recorded_segments():
    recorded = TRANSCRIPTS["refill"]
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
            0, each["frame"], each["step"], bytes.fromhex(each["request"]), bytes.fromhex(each["reply"])
        )
        for each in recorded["exchanges"]
    )
    segment = documented.segments(bytes.fromhex(recorded["pool"]))[exchanges[0].request.start.segment]
    tags = exchanges[-1].request.commit.mac, exchanges[-1].reply.mac
    assert tags == documented.tags(segment, bytes.fromhex(recorded["session"]), exchanges)
