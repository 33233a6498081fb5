"""One Open and one Verify for several frames, with the feature "batches"."""

from dataclasses import replace

import pytest

from harness import documented
from harness.table import Table
from harness.traffic import bodies, message
from protocol.test_rules import FIXED, agreed, ask, refused
from qrecon.lab.simulation import simulate_keys
from qrecon_bob.qber.forecast import Tracker
from qrecon_bob.schemes.outcomes import Solved
from qrecon_bob.schemes.rate_adaptive import moves
from qrecon_bob.schemes.rate_adaptive.profiles import PROFILES
from qrecon_common.crypto.polyhash import collision_bound
from qrecon_common.protocol.peer import versions

BITS, FRAMES = 32_768, 24
KEYS = simulate_keys(FRAMES * BITS, 0.02, seed=3)
BATCHES = {"version": 3, "features": ["lean", "batches"]}


@pytest.fixture(autouse=True)
def short_frames(monkeypatch):
    # The rates of such short frames scatter, which would pass for a drift.
    monkeypatch.setattr(Tracker, "calm", True)
    monkeypatch.setitem(
        PROFILES,
        "balanced",
        replace(PROFILES["balanced"], frame_bits=BITS, opening=1.05, batch_bits=8 * BITS),
    )


def new_table():
    return Table(reconcile={"threads": 2})


def requests(table, name):
    return [getattr(each, name) for each in bodies(table.traffic, "bob").values() if each.HasField(name)]


def assert_whole_and_charged(table):
    report = table.agreed("key")
    assert table.bob.key("key") == KEYS[0]
    _, exchanges = documented.transcript(table.traffic, "key")
    assert documented.charges(exchanges) == {name: bits for name, bits in report["leakage"].items() if bits}
    frames = report["frames"]
    assert (
        sum(each["leaked_bits"] for each in frames)
        == report["leaked_bits"] - report["leakage"]["error_count"]
    )
    assert report["round_trips"] == sum(each["round_trips"] for each in frames) >= len(exchanges) - 2
    assert [each["bits"] for each in frames] == [BITS] * FRAMES
    assert report["corrected_errors"] == (KEYS[0].to_bits() != KEYS[1].to_bits()).sum()
    tags = sum(len(each["verifications"]) for each in frames)
    assert report["epsilon_correctness"] == pytest.approx(tags * collision_bound(BITS), rel=1e-9, abs=0)
    return report


def test_batches_save_exchanges_and_hashes_and_are_charged_as_documented():
    table = new_table()
    table.reconcile(KEYS, profile="balanced")
    report = assert_whole_and_charged(table)
    assert len(requests(table, "open")) < FRAMES / 2 and len(requests(table, "verify")) < FRAMES
    assert requests(table, "more")
    assert max(each["verifications"][0]["batch_frames"] or 1 for each in report["frames"]) > 2


def test_a_peer_without_the_feature_gets_single_frames(monkeypatch):
    monkeypatch.setattr(versions, "FEATURES", tuple(set(versions.FEATURES) - {"batches"}))
    table = new_table()
    table.reconcile(KEYS, profile="balanced")
    assert_whole_and_charged(table)
    assert len(requests(table, "open")) == len(requests(table, "verify")) == FRAMES


@pytest.fixture
def miscorrecting(monkeypatch):
    """Until it is repaired, about one frame in three decodes to the wrong bits."""
    decode = moves.decode_round

    def decode_wrongly(decoder, increments):
        found = decode(decoder, increments)
        if isinstance(found.outcome, Solved) and not decoder.graph.repairs:
            found.outcome.frame.packed[-1] ^= found.outcome.frame.packed[0] % 3 == 0
        return found

    monkeypatch.setattr(moves, "decode_round", decode_wrongly)


@pytest.mark.parametrize("crashing", [None, "alice", "bob"])
def test_a_wrong_frame_is_found_and_repaired_alone(miscorrecting, crashing):
    table, crashed_at = new_table(), set()
    table.submit("key", KEYS, profile="balanced")
    while table.step():
        # Restart whenever a frame that shared a wrong hash has spoken since, which is the hardest to replay.
        hashes = sum(bool(each.preceding) for each in requests(table, "verify"))
        if crashing and (mark := (hashes, len(requests(table, "repair")))) not in crashed_at:
            crashed_at.add(mark)
            getattr(table, crashing).crash()
            table.reconnect()
    report = assert_whole_and_charged(table)
    histories = {
        tuple((bool(each["batch_frames"]), each["equal"]) for each in frame["verifications"])
        for frame in report["frames"]
    }
    assert {((True, False), (False, True)), ((True, False), (False, False), (False, True))} <= histories


def test_a_batch_s_hash_covers_its_first_frame():
    def change_hers(role, envelope):
        if (
            role == "bob"
            and envelope.body
            and (verify := message(role, envelope).verify).preceding
            and not changed
        ):
            [session] = table.alice.party.sessions.values()
            changed.append(offset := session.protocol.stage.frames[envelope.frame - verify.preceding].offset)
            bits = session.block.storage.read_key(0, offset, 8)
            bits.packed[0] ^= 1
            session.block.storage.write_key(0, bits, offset=offset, whole_bits=FRAMES * BITS)
        return [envelope]

    table, changed = new_table(), []
    table.submit("key", KEYS, profile="balanced")
    table.run(tamper=change_hers)
    assert [
        each["offset"] for each in table.agreed("key")["frames"] if each["outcome"] != "verified"
    ] == changed


def batch(following, *, bits=4096, key_bits=4 * 4096, start=BATCHES, **terms):
    state = agreed(key_bits, start=start, **terms)
    return state, ask(state, 1, open={"bits": bits, "base_rows": 3, "rows": 3, "following": following})


@pytest.mark.parametrize(
    "terms",
    [
        {"following": 1, "start": {"features": ["lean"]}},
        {"following": 1, "start": {"features": ["batches"]}},
        {"following": 1, "bits": 0},
        {"following": 4, "accept": {"frames_in_flight": 8}},
        {"following": 3, "key_bits": 4 * 4096 + 8},
        {"following": 2, "accept": {"frames_in_flight": 2}},
        {"following": 64, "key_bits": 1 << 20, "accept": {"frames_in_flight": 128}},
    ],
)
def test_a_batch_keeps_to_the_features_the_key_and_the_limits(terms):
    refused("too many frames", batch, **terms)


def test_every_frame_of_a_batch_is_charged_and_must_get_its_syndromes():
    state, reply = batch(3)
    assert state.stage.charged.syndromes == 4 * 96
    for size in (12, 47, 52):
        refused("wrong length", reply, syndromes=bytes(size))
    refused("does not fit", ask, state, 2, more={"rows": 4})
    reply(syndromes=bytes(48))
    assert [each.rows for each in state.stage.frames.values()] == [3] * 4


def test_a_batch_of_a_fixed_set_is_charged_its_rank_for_each_frame():
    state = agreed(2400, start=BATCHES, fixed=FIXED)
    ask(state, 1, open={"bits": 800, "following": 2})(syndromes=bytes(150))
    assert state.stage.charged.syndromes == 3 * 399


def test_a_hash_covers_only_decoding_frames_that_have_had_none():
    state, reply = batch(3)
    reply(syndromes=bytes(48))
    refused("out of range", ask, state, 2, verify={"preceding": 2})
    reply = ask(state, 1, more={"rows": 4})
    refused("out of range", ask, state, 3, verify={"preceding": 2})
    reply(syndromes=bytes(4))
    reply = ask(state, 2, verify={"preceding": 1})
    refused("does not fit", ask, state, 1, verify={})
    reply(equal=False)
    refused("out of range", ask, state, 3, verify={"preceding": 1})
    assert state.stage.progress == (0, 0)
    ask(state, 3, abandon={"reason": 1})(noted=True)
    refused("out of range", ask, state, 4, verify={"preceding": 1})
