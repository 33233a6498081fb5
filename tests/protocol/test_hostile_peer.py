"""A peer that holds a valid certificate, or has broken TLS, and does not keep to the rules."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

from harness.table import Table
from harness.traffic import bodies, kind, message, once, sent_bits
from qrecon import Amplification
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.errors import PeerError, StateError
from qrecon_common.v1 import peer_pb2 as wire

KEYS = simulate_keys(4000, 0.04, seed=1)
AMPLIFIED = {"amplification": Amplification(min_entropy_bits=3800)}


def flip(data, at=0):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def assert_safe(table, key=KEYS[0]):
    """No ledger is below what left, and whatever was released is right."""
    sent = sent_bits(table.traffic)
    assert table.alice.block("key").charged.syndromes >= sent["syndromes"]
    assert table.bob.block("key").charged.verification >= sent["verification"]
    released = [seat.key("key") for seat in table.seats if seat.state("key") == "done"]
    assert all(each == released[0] for each in released)
    if released and table.alice.report("key")["amplification"] is None:
        assert released[0] == key


def set_field(path, value):
    def change(_, parsed):
        *parents, name = path.split(".")
        for parent in parents:
            parsed = getattr(parsed, parent)
        setattr(parsed, name, value(getattr(parsed, name)) if callable(value) else value)

    return change


def set_envelope(name, value):
    return lambda envelope, _: setattr(envelope, name, value(getattr(envelope, name)))


BREACHES = {
    "short syndromes": ("alice", "syndromes", set_field("syndromes", lambda data: data[:-4])),
    "long syndromes": ("alice", "syndromes", set_field("syndromes", lambda data: data + bytes(4))),
    "a cut reply": ("alice", "syndromes", set_envelope("body", lambda body: body[:-3])),
    "a reply to no frame": ("alice", "syndromes", set_envelope("frame", lambda _: 2**32 - 1)),
    "a reply to a later step": ("alice", "syndromes", set_envelope("step", lambda step: step + 1)),
    "a reply of the wrong kind": ("alice", "equal", set_field("noted", True)),
    "a budget above one": ("alice", "accept", set_field("accept.leak_budget", 7.0)),
    "a short seed": ("alice", "seed", set_field("seed", b"x")),
    "a forged confirmation": ("alice", "mac", set_field("mac", flip)),
    "a cut request": ("bob", "open", set_envelope("body", lambda body: body[:-1])),
    "a hidden field": ("bob", "verify", set_envelope("body", lambda body: body + b"\xf8\x07\x01")),
    "a skipped frame": ("bob", "open", set_envelope("frame", lambda frame: frame + 1)),
    "a skipped step": ("bob", "verify", set_envelope("step", lambda step: step + 1)),
    "a frame past the end": ("bob", "open", set_field("open.bits", 2**31)),
    "a probe past the end": ("bob", "probe", set_field("probe.offset", 8)),
    "a probe of all the rows": ("bob", "probe", set_field("probe.rows", 125)),
    "a huge set": ("bob", "open", set_field("open.base_rows", 2**30)),
    "an unknown family": ("bob", "open", set_field("open.family", 99)),
    "all the rows": ("bob", "more", set_field("more.rows", 125)),
    "no new row": ("bob", "more", set_field("more.rows", 1)),
    "a seed outside the field": ("bob", "verify", set_field("verify.seed", 2**64 - 1)),
    "an early commit": ("bob", "verify", set_field("commit.mac", bytes(16))),
    "an understated leak": ("bob", "commit", set_field("commit.leaked_bits", lambda bits: bits - 1)),
    "another key's ID": ("bob", "start", set_field("start.key_id", "other")),
    "another offer": ("bob", "start", set_field("start.offered", b"")),
    "a short session": ("bob", "start", set_envelope("session", lambda name: name[:3])),
}


@pytest.mark.parametrize("breach", BREACHES)
def test_a_breach_of_the_rules_costs_the_stream_and_not_the_key(breach):
    table, tamper = Table(), once(*BREACHES[breach])
    table.submit("key", KEYS, **AMPLIFIED)
    assert len(table.run_through_faults(tamper=tamper)) == 1
    assert table.agreed("key")["verified_bits"] == 4000
    assert_safe(table)


FORGERIES = {
    "a flipped parity": ("alice", "syndromes", set_field("syndromes", flip)),
    "a false verdict": ("alice", "equal", set_field("equal", False)),
    "a chosen amplification seed": ("alice", "seed", set_field("seed", lambda seed: bytes(len(seed)))),
    "other terms": ("alice", "accept", set_field("accept.leak_budget", 0.79)),
    "another profile": ("bob", "start", set_field("start.default_profile", "fast")),
    "a larger refill": ("bob", "start", set_field("start.refill_segments", 1)),
    "another tag": ("bob", "verify", set_field("verify.tag", 1)),
    "another error count": ("bob", "commit", set_field("commit.corrected_errors", 1)),
    "a forged commit": ("bob", "commit", set_field("commit.mac", flip)),
}


@pytest.mark.parametrize("forgery", FORGERIES)
def test_an_alteration_within_the_rules_releases_nothing(forgery):
    table, tamper = Table(), once(*FORGERIES[forgery])
    table.submit("key", KEYS, **AMPLIFIED)
    table.run_through_faults(tamper=tamper)
    assert [seat.state("key") for seat in table.seats] == ["failed", "failed"]
    assert table.alice.store.pool.available() == 8
    assert_safe(table)


def test_a_failed_authentication_is_named():
    table = Table()
    table.submit("key", KEYS)
    table.run(tamper=once(*FORGERIES["a forged commit"]))
    assert all("failed authentication" in seat.block("key").detail for seat in table.seats)


def test_each_wrong_tag_counts_in_the_forgery_bound():
    table = Table()
    honest = table.reconcile(simulate_keys(4000, 0.04, seed=2), key_id="honest")["authentication"]
    table.submit("key", KEYS)
    table.run_through_faults(tamper=once(*BREACHES["a forged confirmation"]))
    assert honest == {"pool_bits_used": 512, "forgery_bound": 2**-70}
    assert table.agreed("key")["authentication"]["forgery_bound"] == 2**-69


def test_replayed_messages_cost_nothing():
    honest = Table().reconcile(KEYS)
    table = Table()
    table.submit("key", KEYS)
    table.run(tamper=lambda _, envelope: [envelope, envelope])
    assert table.agreed("key")["leakage"] == honest["leakage"]


def test_a_replayed_key_is_not_taken_for_a_new_one():
    table = Table()
    table.reconcile(KEYS)
    before, charged = list(table.traffic), table.alice.block("key").charged
    table.alice.submit("other", simulate_keys(4000, 0, seed=3)[0])
    table.alice.inbox.extend(envelope for role, envelope in before if role == "bob")
    table.run()
    assert table.alice.block("key").charged == charged
    assert table.alice.block("other").charged.total == 0
    assert sent_bits(table.traffic) == sent_bits(before)


def test_reordered_frames_are_refused_and_then_sent_again():
    table, held = Table(), []
    for seed in (2, 3):  # On a steady link, frames open together.
        table.reconcile(simulate_keys(100_000, 0.02, seed), key_id=str(seed))

    def swap(role, envelope):
        if kind(role, envelope) != "open" or len(held) > 1:
            return [envelope]
        held.append(envelope)
        return held[::-1] if len(held) == 2 else []

    keys = simulate_keys(4_000_000, 0.02, seed=4)
    table.submit("key", keys, qber_hint=0.02, profile="fast")
    assert len(table.run_through_faults(tamper=swap)) == 1
    assert table.bob.key("key") == keys[0]


def test_a_peer_that_never_stops_asking_meets_the_budget():
    table = Table(reconcile={"leak_budget": 0.5})
    table.submit("key", KEYS)
    table.run_until("bob", "open")
    table.run_until("alice", "syndromes")
    (session, stage, frame, _), opening = next(
        item for item in bodies(table.traffic, "bob").items() if item[1].HasField("open")
    )
    disclosed = sent_bits(table.traffic)["syndromes"]
    with pytest.raises(PeerError, match="leakage budget"):
        for step in range(1, 1000):
            body = wire.Request(more=wire.More(rows=opening.open.rows + step)).SerializeToString()
            table.alice.party.receive(
                wire.Envelope(session=session, stage=stage, frame=frame, step=step, body=body)
            )
            disclosed += sum(8 * len(message("alice", each).syndromes) for each in table.alice.work())
    assert 2000 - 32 < disclosed == table.alice.block("key").charged.syndromes <= 2000


def test_asking_again_for_something_else_ends_the_key():
    table = Table()
    table.submit("key", KEYS)
    table.run_until("bob", "open")
    table.run_until("alice", "syndromes")
    envelope = next(sent for role, sent in table.traffic if kind(role, sent) == "open")
    changed = message("bob", envelope)
    changed.open.rows += 1
    table.alice.party.receive(
        wire.Envelope(
            session=envelope.session,
            stage=envelope.stage,
            frame=envelope.frame,
            body=changed.SerializeToString(),
        )
    )
    assert [kind("alice", sent) for sent in table.alice.work()] == ["stop"]
    assert "broke the protocol" in table.alice.block("key").detail


def test_endless_breaches_end_the_key_on_both_sides():
    def truncate(role, envelope):
        if kind(role, envelope) == "syndromes":
            envelope.body = envelope.body[:-1]
        return [envelope]

    table = Table()
    table.submit("key", KEYS)
    assert len(table.run_through_faults(tamper=truncate)) == 5
    assert "broke the protocol" in table.agreed("key")["reason"]


def test_a_mismatched_set_gets_no_syndrome():
    table = Table()
    table.submit("key", KEYS)
    table.run(tamper=once("bob", "open", set_field("open.matrix_set_id", "0" * 64)))
    assert "matrix-set mismatch" in table.agreed("key")["reason"]
    probed = sum(each.probe.rows for each in bodies(table.traffic, "bob").values())
    assert sent_bits(table.traffic)["syndromes"] == 32 * probed


def test_another_protocol_version_is_named():
    table = Table()
    table.submit("key", KEYS)
    table.run(tamper=once("bob", "start", set_field("start.version", 99)))
    assert "protocol versions" in table.agreed("key")["reason"]


def test_bob_cannot_cancel_what_alice_may_have_released():
    table = Table()
    table.submit("key", KEYS)
    table.run_until("alice", "mac")
    with pytest.raises(StateError, match="too late"):
        table.bob.party.cancel("key")


small = some.integers(0, 130) | some.integers(0, 2**32 - 1)
REQUESTS = some.one_of(
    some.builds(
        wire.Request, open=some.builds(wire.Open, bits=small | some.just(4000), base_rows=small, rows=small)
    ),
    some.builds(
        wire.Request,
        probe=some.builds(
            wire.Probe, offset=small, bits=small | some.just(4000), degree=small | some.just(5), rows=small
        ),
    ),
    some.builds(wire.Request, more=some.builds(wire.More, rows=small)),
    some.builds(wire.Request, verify=some.builds(wire.Verify, seed=small, tag=small)),
    some.builds(wire.Request, abandon=some.builds(wire.Abandon, reason=some.integers(0, 6))),
    some.builds(wire.Request, commit=some.builds(wire.Commit, leaked_bits=small, mac=some.just(bytes(16)))),
    some.sampled_from(
        [wire.Request(repair={}), wire.Request(seed={}), wire.Request(start={}), wire.Request()]
    ),
)
REPLIES = some.one_of(
    some.builds(wire.Reply, syndromes=some.binary(max_size=64)),
    some.builds(wire.Reply, equal=some.booleans()),
    some.builds(wire.Reply, noted=some.booleans()),
    some.builds(wire.Reply, mac=some.binary(min_size=16, max_size=16)),
    some.builds(
        wire.Reply, accept=some.builds(wire.Accept, leak_budget=some.floats(), frames_in_flight=small)
    ),
)
MOVES = some.one_of(
    some.tuples(
        some.sampled_from(["drop", "repeat", "replay", "cut", "frame", "step", "stop"]), some.integers(0, 14)
    ),
    some.tuples(some.just("flip"), some.integers(0, 4000)),
    some.tuples(some.just("forge"), some.tuples(REQUESTS, REPLIES)),
)


@settings(max_examples=250, deadline=None, derandomize=True, database=None)
@given(plan=some.dictionaries(some.integers(0, 16), MOVES, min_size=1, max_size=5), amplified=some.booleans())
def test_any_sequence_of_messages_proceeds_or_raises_the_peer_error(plan, amplified):
    table, seen = Table(), []

    def tamper(role, envelope):
        move, value = plan.get(len(seen), ("pass", 0))
        seen.append(envelope)
        if move == "flip" and envelope.body:
            at = value // 8 % len(envelope.body)
            envelope.body = (
                envelope.body[:at] + bytes([envelope.body[at] ^ 1 << value % 8]) + envelope.body[at + 1 :]
            )
        elif move == "cut":
            envelope.body = envelope.body[:value]
        elif move == "forge":
            envelope.body = value[role == "alice"].SerializeToString()
        elif move == "stop":
            envelope.stop.cause = value
        elif move in ("frame", "step"):
            setattr(envelope, move, value)
        elif move == "replay":
            return [seen[value % len(seen)], envelope]
        return [envelope] * {"drop": 0, "repeat": 2}.get(move, 1)

    table.submit("key", KEYS, **(AMPLIFIED if amplified else {}))
    table.run_through_faults(tamper=tamper)
    table.reconnect()
    table.run_through_faults()
    assert not any("internal error" in seat.block("key").detail for seat in table.seats)
    assert "running" not in [seat.state("key") for seat in table.seats]
    assert_safe(table)
