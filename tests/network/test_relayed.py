"""Real nodes, with a relay between them that records the traffic, alters it, and picks the moment to kill."""

import pytest

from harness import parities
from harness.nodes import NodePair, eventually
from harness.relay import Relay
from harness.traffic import bodies, kind, once, sent_bits
from qrecon import Amplification, StateError
from qrecon.lab.simulation import simulate_keys

STEPS = [
    "offer",
    "start",
    "accept",
    "probe",
    "open",
    "syndromes",
    "more",
    "verify",
    "equal",
    "seed",
    "commit",
    "mac",
]


@pytest.fixture(scope="module")
def relayed(tmp_path_factory):
    with (
        NodePair(tmp_path_factory.mktemp("link"), settings={"auth": {"refill_keys": 0}}) as pair,
        Relay(pair) as relay,
    ):
        yield pair.start(), relay


def test_the_ledger_matches_the_rank_of_the_recorded_traffic(relayed):
    pair, relay = relayed
    relay.reset()
    keys = simulate_keys(50_001, 0.015, seed=1)
    pair.submit("recorded", keys)
    charged = pair.assert_reconciled("recorded", keys)["leakage"]["syndromes"]
    rank = parities.disclosed_rank(keys[0], bodies(relay.traffic, "bob"), bodies(relay.traffic, "alice"))
    assert rank <= charged <= 1.01 * rank


@pytest.mark.parametrize("victim", [pytest.param(0, marks=pytest.mark.long), 1], ids=["alice", "bob"])
def test_kill_9_at_each_step(relayed, victim):
    pair, relay = relayed
    node, key_id, steps, killed = pair.nodes[victim], f"killed {victim}", STEPS.copy(), []

    def kill(role, envelope):
        if kind(role, envelope) in steps and not killed:
            steps.remove(kind(role, envelope))
            node.stop()
            killed.append(True)
        return [] if killed else [envelope]

    keys, options = (
        simulate_keys(40_000, 0.06, 10 + victim),
        {"amplification": Amplification(min_entropy_bits=39_000)},
    )
    pool = [each.client.status()["pool_keys"] for each in pair.nodes]
    relay.reset(lambda role, envelope: [])
    pair.submit(key_id, keys, qber_hint=0.01, profile="lean", **options)
    node.stop()
    relay.reset(kill)
    for _ in STEPS:
        node.start()
        eventually(lambda: killed)
        killed.clear()
    assert not steps
    node.start()
    alice, bob = (each.client.fetch(key_id, timeout=200) for each in pair.nodes)
    assert alice.packed == bob.packed and alice.bits > 10_000
    assert alice.report["leakage"] == bob.report["leakage"]
    assert sent_bits(relay.traffic).items() <= bob.report["leakage"].items()
    assert [each.client.status()["pool_keys"] for each in pair.nodes] == [keys - 1 for keys in pool]


def cut(envelope, _):
    envelope.body = envelope.body[:-2]


def misnumber(envelope, _):
    envelope.frame += 7


@pytest.mark.parametrize(
    ("role", "step", "change"),
    [
        ("alice", "syndromes", cut),
        ("alice", "syndromes", misnumber),
        ("bob", "open", cut),
        ("bob", "verify", misnumber),
        ("bob", "open", lambda envelope, _: [envelope] * 3),
        ("bob", "open", lambda envelope, _: [envelope] * 300),
    ],
    ids=["cut reply", "misnumbered reply", "cut request", "misnumbered request", "replay", "overlong batch"],
)
def test_a_broken_message_is_survived(relayed, request, role, step, change):
    pair, relay = relayed
    relay.reset(tamper := once(role, step, change))
    keys = simulate_keys(100_000, 0.02, seed=list(request.node.name.encode()))
    pair.submit(request.node.name, keys)
    leakage = pair.assert_reconciled(request.node.name, keys)["leakage"]
    assert tamper.done
    assert sent_bits(relay.traffic).items() <= leakage.items()


def test_an_altered_transcript_releases_nothing_and_the_nodes_go_on(relayed):
    pair, relay = relayed
    relay.reset(once("bob", "start", lambda _, request: setattr(request.start.options, "qber_hint", 0.03)))
    pair.submit("altered", simulate_keys(100_000, 0.02, seed=2))
    for node in pair.nodes:
        with pytest.raises(StateError, match="failed authentication"):
            node.client.fetch("altered")
        assert node.client.status("altered")["leaked_bits"] > sum(sent_bits(relay.traffic).values())
    keys = simulate_keys(100_000, 0.02, seed=3)
    pair.submit("after", keys)
    pair.assert_reconciled("after", keys)
