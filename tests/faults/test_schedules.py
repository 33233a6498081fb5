from collections import Counter

import pytest

from faults import exhaustive, schedules, wire, workload
from faults.node import Node
from faults.workload import BOB, ROLES
from faults.world import World
from qrecon_common.v1.peer_pb2 import Request


def test_the_invariants_hold_under_random_schedules():
    totals = Counter()
    for seed in range(1000):
        # An altered message is the rarest fault.
        if seed >= 150 and totals["alter"]:
            break
        try:
            totals += schedules.run(seed)
        except Exception as error:
            error.add_note(f"uv run python scripts/simulate_faults.py --replay {seed}")
            raise
    faults = {"crash", "failed write or commit", "cut", "delay", "cancel", "expire", "alter"}
    assert set(totals) == faults | {f"key {state}" for state in ("done", "failed", "cancelled", "expired")}


def test_a_seed_replays_whatever_ran_before_it():
    first, again = {seed: [] for seed in range(5)}, {seed: [] for seed in reversed(range(5))}
    for traces in (first, again):
        for seed, trace in traces.items():
            schedules.run(seed, trace)
    assert first == again
    assert len({tuple(trace) for trace in first.values()}) == 5


def test_every_interleaving_without_faults_comes_to_one_end():
    (found,) = exhaustive.Search(workload.small_case()).run(0)
    assert found.moves > found.states > 100
    assert found.ends == 1


def test_every_interleaving_of_prompt_nodes_survives_a_crash_or_a_cut():
    without, with_one = exhaustive.Search(workload.small_case(), prompt=True).run(1, ["crash", "cut"])
    assert with_one.states > 3 * without.states


def test_the_small_case_has_two_frames_and_amplification_and_the_count_on_the_wire_is_exact():
    case = workload.small_case()
    world = World(case, [Node(role, case) for role in ROLES])
    world.settle()
    (said,) = world.observer.said.values()
    asked = Counter(wire.parsed(role, data).kind for role, data in said if role == BOB)
    assert asked == {"start": 1, "open": 2, "verify": 1, "seed": 1, "commit": 1}
    for role in ROLES:
        (row,) = world.views[role].rows
        assert row.released
        assert dict(row.ledger) == wire.disclosed(said)[role]


def test_a_batch_with_a_wrong_frame_falls_back_to_single_frames_and_the_count_on_the_wire_is_exact():
    alice, bob = workload.submissions("batched", 0)
    case = workload.Workload(((alice,), (bob,)), frozenset([alice.submits]))
    world = World(case, [Node(role, case) for role in ROLES])
    world.settle()
    (said,) = world.observer.said.values()
    asked = [wire.parsed(role, data) for role, data in said if role == BOB]
    assert any(each.kind == "open" and each.value.following for each in asked)
    assert {bool(each.value.preceding) for each in asked if each.kind == "verify"} == {True, False}
    for role in ROLES:
        (row,) = world.views[role].rows
        assert row.released
        assert dict(row.ledger) == wire.disclosed(said)[role]


@pytest.mark.parametrize("kind", ["passive", "passive-pairs"])
def test_a_passive_block_announces_cross_clicks_and_is_released(kind):
    alice, bob = workload.submissions(kind, 0)
    case = workload.Workload(((alice,), (bob,)), frozenset([alice.submits]))
    world = World(case, [Node(role, case) for role in ROLES])
    world.settle()
    (said,) = world.observer.said.values()
    messages = {message.kind: message.value for message in (wire.parsed(*each) for each in said)}
    assert any(messages["detections"].crosses)
    assert any(messages["settings"].crosses) == (kind == "passive-pairs")
    assert all(row.released for role in ROLES for row in world.views[role].rows)


def test_every_kind_of_request_is_counted():
    assert set(wire.DISCLOSES) == set(Request.DESCRIPTOR.fields_by_name)
