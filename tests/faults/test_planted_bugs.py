"""Each bug is planted in the product, and the simulator must name the invariant that it breaks."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from faults import exhaustive, schedules, workload
from faults.invariants import Violation
from qrecon_alice.node.session import AliceSession
from qrecon_alice.stages import authenticate as alices_authenticate
from qrecon_alice.stages import reconcile as alices_reconcile
from qrecon_bob.node.session import BobSession
from qrecon_bob.stages import authenticate as bobs_authenticate
from qrecon_common.engine.engine import Engine
from qrecon_common.store.tables.blocks import Blocks
from qrecon_common.store.tables.pool import Pool


def before_flush(patch, act):
    flush = Engine.flush

    def hasty(engine):
        if engine._party:
            act(engine)
        flush(engine)

    patch(Engine, "flush", hasty)


def send_before_the_commit(patch):
    def send(engine):
        if engine._connection:
            engine._connection.send(engine.party.outbox)
            engine.party.outbox.clear()

    before_flush(patch, send)


def accept_before_the_commit(patch):
    def answer(engine):
        while engine._answers:
            engine._answers.pop()[1]()

    before_flush(patch, answer)


def free_a_spent_mac_key(patch):
    def release(pool, block):
        pool._database.write("UPDATE pool SET job = NULL, signed = 0 WHERE job = ?", block)
        pool.reload()

    patch(Pool, "release", release)


def leave_verdicts_uncharged(patch):
    charge = Blocks.charge
    patch(
        Blocks, "charge", lambda blocks, at, before, now: charge(blocks, at, before, now._replace(verdicts=0))
    )


def never_resend(patch):
    patch(BobSession, "resend", lambda session: None)


def never_replay(patch):
    patch(AliceSession, "replay", lambda session: None)


def skip_the_mac_check(patch):
    for module in (alices_authenticate, bobs_authenticate):
        patch(module, "hmac", SimpleNamespace(compare_digest=lambda *_: True))


def skip_the_hash_check(patch):
    answer = alices_reconcile.Moves.answer

    def agreeable(moves, number, request):
        reply = yield from answer(moves, number, request)
        if reply.HasField("equal"):
            reply.equal = True
        return reply

    patch(alices_reconcile.Moves, "answer", agreeable)


def record_a_request_twice(patch):
    def resend(session):
        for place in session.protocol.unanswered:
            session.record(session.store.transcripts.exchange(session.number, place))

    patch(BobSession, "resend", resend)


BUGS = {
    send_before_the_commit: "ledger shows|did not|two different messages",
    accept_before_the_commit: "which was accepted",
    leave_verdicts_uncharged: "0 bits of verdicts",
    never_resend: "never ended",
    never_replay: "did not release|internal error",
    skip_the_mac_check: "that alice did not",
    skip_the_hash_check: "that alice did not",
    record_a_request_twice: "internal error",
}


@pytest.mark.parametrize("plant", BUGS)
def test_random_schedules_find(plant, monkeypatch):
    plant(monkeypatch.setattr)
    with pytest.raises(Violation, match=BUGS[plant]):
        for seed in range(1000):
            schedules.run(seed)


@pytest.mark.parametrize(
    ("plant", "fault"),
    [
        (send_before_the_commit, "commit fails"),
        (accept_before_the_commit, "commit fails"),
        (never_resend, "cut"),
    ],
)
def test_the_search_finds_what_only_a_fault_reveals(plant, fault, monkeypatch):
    plant(monkeypatch.setattr)
    search = exhaustive.Search(workload.small_case(), prompt=True).run(1, [fault])
    assert next(search).ends
    with pytest.raises(Violation, match=BUGS[plant]) as found:
        next(search)
    assert fault in found.value.__notes__[0]


def test_the_search_finds_a_mac_key_that_serves_twice(monkeypatch):
    free_a_spent_mac_key(monkeypatch.setattr)
    pairs = zip(*(workload.submissions("two-frames", number) for number in (1, 2)), strict=True)
    steps = tuple((first, replace(second, after=first.submits)) for first, second in pairs)
    with pytest.raises(Violation, match="two transcripts with one one-time key"):
        next(exhaustive.Search(workload.Workload(steps, frozenset())).run(0))
