"""Streams on the simulated nodes: random schedules, planted bugs, and histories that chance seldom gives."""

import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from faults import streams
from faults.invariants import Violation
from faults.streams import NAME, Case, Input, StreamWorld, opening, sifted, whole, writes
from faults.wire import disclosed
from faults.workload import ALICE, BOB, ROLES, submit
from harness.passive_links import passive_link
from qrecon.lab.simulation import simulate_keys
from qrecon_alice.node import cutter as alices
from qrecon_bob.node import cutter as bobs
from qrecon_common.base.errors import PeerError, StateError
from qrecon_common.base.stream_piece import Piece
from qrecon_common.codes.alignment import WINDOW_BITS
from qrecon_common.config.options import Options
from qrecon_common.config.streams import MIN_BLOCK_BITS
from qrecon_common.intake import streams as intake
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.peer import streams as messages
from qrecon_common.store.tables.streams import Streams
from qrecon_common.v1 import peer_pb2 as wire


@pytest.fixture(autouse=True)
def small():
    with streams.small():
        yield


def world_of(case, *, end=True):
    rng = random.Random(0)
    return StreamWorld(case, [[opening(case, at), *writes(rng, case.inputs[at], end=end)] for at in ROLES])


def go_on(world, role=ALICE, *steps, until=lambda: False):
    """Give a testbed more steps, and run until nothing more happens without a wait."""
    world.steps[role] += steps
    while not until() and (moves := world.moves()):
        world.play(min(moves, key=lambda move: move[1] == "commit"))
    return world


def finish(case):
    (world := world_of(case)).settle()
    world.check_blocks()
    return world


def status(world, role):
    return world.nodes[role].stream.status(0)


def part(case, role, start, end):
    return writes(random.Random(0), case.inputs[role]._replace(spans=[(start, end)]))


def plain(bits=4200, size=1024):
    return Case(tuple(map(whole, sifted(bits, 0))), size)


def slipped():
    hers, his = sifted(4200, 0)
    return Case((whole(hers), whole(np.delete(his, 100))), 700, slip=-1)


def test_the_invariants_hold_under_random_schedules():
    totals = Counter()
    for seed in range(12):
        try:
            totals += streams.run(seed)
        except Exception as error:
            error.add_note(f"uv run python scripts/simulate_faults.py --streams --replay {seed}")
            raise
    assert {"crash", "failed write or commit", "cut", "slip found", "key done"} <= set(totals)


def leave_the_first_parities_uncharged(patch):
    patch(alices, "Charge", lambda syndromes=0: Charge(syndromes=syndromes * (syndromes != 48)))


def leave_the_other_parities_uncharged(patch):
    patch(alices, "Charge", lambda syndromes=0: Charge(syndromes=min(syndromes, 48)))


def charge_a_search_to_the_next_block_alone(patch):
    patch(bobs, "_ALIGNED", bobs._ALIGNED | {"searched": ()})


def keep_a_blocks_last_bit_in_the_buffer(patch):
    erase = Streams.erase_below
    patch(Streams, "erase_below", lambda table, stream, at: erase(table, stream, at - (at < stream.position)))


@pytest.mark.parametrize(
    ("plant", "found"),
    [
        (leave_the_first_parities_uncharged, "48 parities"),
        (leave_the_other_parities_uncharged, "320 parities"),
        (charge_a_search_to_the_next_block_alone, "or his search"),
        (keep_a_blocks_last_bit_in_the_buffer, "overlap"),
    ],
)
def test_the_invariants_find(plant, found, monkeypatch):
    plant(monkeypatch.setattr)
    with pytest.raises(Violation, match=found):
        finish(slipped())


def test_a_search_is_charged_to_each_block_that_it_read_and_no_other():
    world = finish(slipped())
    charged = {
        number: dict(row.ledger)["requests"] - disclosed(world.observer.said[row.session])[BOB]["requests"]
        for number, row in world.released().items()
    }
    assert charged == {1: 34, 2: 34, 3: 34, 4: 2, 5: 2}
    lost = [node.store.blocks.require(f"{NAME}:0") for node in world.nodes]
    assert {(each.key_bits, each.discarded_bits, each.charged.total) for each in lost} == {(700, 700, 320)}
    assert [status(world, role).dropped for role in ROLES] == [700, 699]


@pytest.mark.parametrize("side", ROLES)
def test_a_long_repeated_piece_costs_two_blocks_at_most(side, monkeypatch):
    reach, sides = 5000, list(sifted(14_000, 0))
    for name in streams._SMALL:
        if name.endswith(("REACH_BITS", "BEHIND_BITS")):
            monkeypatch.setattr(name, streams._SMALL[name] - streams.REACH_BITS + reach)
    sides[side] = np.concatenate([sides[side][:5100], sides[side][5100 - reach :]])
    world = finish(Case(tuple(map(whole, sides)), 700, slip=reach))
    assert 14_000 - 8 * sum(len(row.released) for row in world.released().values()) <= 2 * 700


def test_many_gaps_where_the_other_side_has_nothing_do_not_hold_up_the_rest():
    case = plain()
    hers, his = case.inputs
    crumbs = [his.whole.part(at, at + 1) for at in range(0, 600, 2)]
    case = case._replace(inputs=(hers._replace(spans=[(1000, 4200)]), his._replace(spans=[(1000, 4200)])))
    world = world_of(case, end=False)
    world.steps[BOB] = (
        world.steps[BOB][0],
        *[streams.calling("crumbs", intake.append, pieces=crumbs)] * 2,
        *world.steps[BOB][1:],
    )
    assert len(go_on(world).released()) == 3


def test_a_request_with_many_gaps_is_stored_a_part_at_a_time():
    case = plain()
    party = go_on(StreamWorld(case, [[opening(case, ALICE)], []])).nodes[ALICE].engine.party
    crumbs = [case.inputs[ALICE].whole.part(at, at + 1) for at in range(0, 600, 2)]
    for taken, rows in (False, 256), (True, 300):
        assert intake.append(party, NAME, crumbs, end=True) == party.streams.require(NAME).ended == taken
        assert party.store.streams.buffer(NAME).rows == rows


@pytest.mark.parametrize("side", ROLES)
def test_an_input_that_came_in_two_parts_on_one_side_does_not_cost_the_next(side):
    case, other = plain(), 1 - side
    world = StreamWorld(case, [[opening(case, role)] for role in ROLES])
    go_on(world, side, *part(case, side, 0, 1000), *part(case, side, 1000, 2100))
    go_on(world, other, *part(case, other, 0, 2100))
    assert all(status(world, role).finished for role in ROLES)
    for role in other, side:
        go_on(world, role, *part(case, role, 2100, 4200))
    world.check_blocks()


def test_a_cutter_that_is_a_block_behind_changes_nothing():
    world = world_of(slipped())
    bob = world.nodes[BOB]
    go_on(world, until=lambda: bob.stream and any(len(cut.parities) == 40 for cut in bob.stream.peer.cuts))
    behind = bob.stream
    world.play((BOB, "cut_stream", None), "commit stands but fails")
    with pytest.raises(StateError, match="the stream changed"):
        bob.cutter.drop_block(behind, [(0, 700)], 700, Charge(), "a slip", lambda _: {})
    world.settle()
    world.check_blocks()


def test_age_closes_no_block_that_is_too_short_for_parities():
    assert MIN_BLOCK_BITS == WINDOW_BITS
    case = plain()
    world = StreamWorld(case, [[opening(case, role)] for role in ROLES])
    for start, end, blocks in (0, 639, 0), (639, 640, 1):
        for role in ROLES:
            go_on(world, role, *part(case, role, start, end)[:-1])
        world.play((ALICE, "wait", 31))
        assert len(go_on(world).released()) == blocks


def test_a_reader_that_stops_holds_up_the_writer_and_loses_nothing():
    world = world_of(plain(16_000))
    world.reading = False
    go_on(world)
    assert len(world.released()) == 3 and status(world, ALICE).full and world.steps[ALICE]
    assert "read and acknowledged" in status(world, ALICE).detail
    world.reading = True
    world.settle()
    world.check_blocks()


def test_a_noisy_spell_is_reported_and_does_not_pause_the_stream():
    noisy = [key.to_bits() for key in simulate_keys(6 * 700, 0.17, seed=1)]
    case = Case(tuple(whole(np.concatenate(each)) for each in zip(noisy, sifted(2100, 0), strict=True)), 700)
    case = case._replace(options=Options(qber_hint=0.17, profile="fast"))
    world = StreamWorld(case, [[opening(case, at, 0.6), *part(case, at, 0, 4200)[:-1]] for at in ROLES])
    assert "the last 6 blocks gave no key" in status(go_on(world), ALICE).detail
    for role in ROLES:
        go_on(world, role, *part(case, role, 4200, 6300))
    assert status(world, ALICE).finished and status(world, ALICE).blocks == 9


@pytest.mark.parametrize("side", ROLES)
def test_a_side_that_refuses_every_block_pauses_the_stream(side):
    """Its node already has the same bits as a key."""
    case = plain(9500)
    world = StreamWorld(case, [[], []])
    key = case.inputs[side].whole.content
    go_on(world, side, submit("earlier", key, Options()))
    for role in ROLES:
        go_on(world, role, opening(case, role), *part(case, role, 0, 5120)[:-1])
    assert all("in a row were refused" in status(world, role).paused for role in ROLES)
    assert "already submitted as 'earlier'" in status(world, side).paused


def test_an_excess_that_fills_the_buffer_waits_for_the_other_sides_next_input():
    case = plain(9500, 700)
    world = StreamWorld(case, [[opening(case, role)] for role in ROLES])
    go_on(world, ALICE, *part(case, ALICE, 0, 700))
    go_on(world, BOB, *part(case, BOB, 0, 9000)[:-1])
    assert "the other side's input ended earlier" in status(world, BOB).detail


@pytest.mark.parametrize("reopens", ROLES)
def test_records_whose_index_has_slipped_pause_the_stream_until_it_is_opened_again(reopens):
    (hers, his), source = passive_link("bb84")
    his = replace(his, index=his.index + np.uint64(1))
    inputs = tuple(Input(Piece(0, 40_000, each), [(0, 12_000)]) for each in (hers, his))
    case = Case(inputs, 2000, options=Options(records=True, source=replace(source, epsilon=0.1)))
    world = go_on(world_of(case, end=False))
    for role in ROLES:
        assert (
            "number the rounds alike"
            in status(go_on(world, role, *part(case, role, 12_000, 16_000)), role).paused
        )
        assert status(world, role).lag == 4000
    go_on(world, reopens, opening(case, reopens))
    assert [(status(world, role).paused, status(world, role).blocks) for role in ROLES] == [("", 8)] * 2


@pytest.mark.parametrize(
    "fields",
    [
        {"ends": 2**64 - 1},
        {"name": ""},
        {"settings": {"block_seconds": float("nan")}},
        {"held": [{"start": 5, "end": 5}]},
        {"cuts": [{"spans": []}]},
        {"cuts": [{"spans": [{"end": 639}], "parities": bytes(6)}]},
        {"cuts": [{"spans": [{"end": 640}], "parities": bytes(7)}]},
    ],
)
def test_a_state_that_passes_its_limits_is_refused(fields):
    messages.check(wire.StreamState(name=NAME, position=2**56 + 2**20))
    with pytest.raises(PeerError):
        messages.check(wire.StreamState(**{"name": NAME, **fields}))
