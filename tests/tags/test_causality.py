"""No key-arm tag's time within its window, and no later tag, has any part in a round or in a message."""

import random

import numpy as np
import pytest

from harness.tag_links import recorded, seated
from harness.traffic import bodies
from qrecon_alice.stages import pair as alices_moves
from qrecon_common.base.tags import SECOND, Tags
from qrecon_common.pairing import following
from qrecon_common.pairing.clocks import Line
from qrecon_common.pairing.following import Follower
from qrecon_common.pairing.lock import Lock
from qrecon_common.pairing.peaks import Peak
from qrecon_common.pairing.windows import Grid, place
from qrecon_common.v1 import peer_pb2 as wire

#: Alice's search is needed if Bob begins late, and his longer one if he begins early.
LINKS = {
    "pairs": {"wander_ppm": 0.01, "seconds": 0.12},
    "pulses": {"kind": "pulses"},
    "beacon": {"beacon_hz": 5000},
    "early": {"late_seconds": -0.03, "seconds": 0.6, "pair_hz": 5e4},
    "late": {"late_seconds": 0.03, "seconds": 0.6, "pair_hz": 5e4},
}


def paired(monkeypatch, link, sides):
    """The messages of pairing and sifting, and for each side what every segment was placed by and gave."""
    segments = [], []

    def spy(seen):
        def placing(tags, grid, rounds, line, *beacon):
            seen.append((grid, rounds, line, placed := place(tags, grid, rounds, line, *beacon)))
            return placed

        return placing

    monkeypatch.setattr(alices_moves, "place", spy(segments[0]))
    monkeypatch.setattr(following, "place", spy(segments[1]))
    monkeypatch.setattr("os.urandom", lambda size: random.Random(size).randbytes(size))
    # The tags that these tests move would fail the checks of timing, which only warn of a test key.
    table = seated(link, sides, test_key=True)
    table.run_until("alice", "settings")
    said = [
        {place[1:]: message.SerializeToString() for place, message in bodies(table.traffic, role).items()}
        for role in ("alice", "bob")
    ]
    stages = wire.STAGE_PAIR, wire.STAGE_SIFT
    return [{place: body for place, body in each.items() if place[0] in stages} for each in said], segments


def moved_within_windows(tags, segments):
    """Every key-arm tag that lies in a window goes to a random place in it, but not to its very edge."""
    times, rng = tags.times.copy(), np.random.default_rng(1)
    for grid, _, _, placed in segments:
        half = grid.window / grid.period / 2
        chosen = (placed.tags.detectors < 2) & (np.abs(placed.places) < half)
        steps = (rng.uniform(-0.99 * half, 0.99 * half, chosen.sum()) - placed.places[chosen]) * grid.period
        rows = np.flatnonzero(np.isin(tags.times, placed.tags.times[chosen]) & (tags.detectors < 2))
        times[rows] += np.rint(steps).astype(np.int64)
    return in_order(times, tags.detectors)


def in_order(times, detectors):
    order = times.argsort(kind="stable")
    return Tags(times=times[order], detectors=detectors[order])


def rounds_of(segments):
    records = [placed.records(grid) for grid, _, _, placed in segments]
    return [(each.index.tolist(), each.codes.tolist()) for each in records]


@pytest.mark.parametrize("name", LINKS)
def test_moving_key_arm_tags_within_their_windows_changes_no_message_and_no_round(monkeypatch, name):
    link, sides = recorded(**LINKS[name])
    said, segments = paired(monkeypatch, link, sides)
    moved = [
        moved_within_windows(*each) if each[1] else each[0] for each in zip(sides, segments, strict=True)
    ]
    assert np.count_nonzero(moved[1].times != sides[1].times) > 500
    assert any(wire.Request.FromString(each).HasField("search") for each in said[1].values()) == (
        name == "late"
    )
    said_again, segments_again = paired(monkeypatch, link, moved)
    assert said_again == said
    assert list(map(rounds_of, segments_again)) == list(map(rounds_of, segments))


def test_the_block_ends_at_the_window_of_bob_s_last_tag_wherever_in_it_that_lies(monkeypatch):
    link, (hers, his) = recorded(**LINKS["pairs"])
    grid, rounds, line, _ = paired(monkeypatch, link, (hers, his))[1][1][-1]
    start, end = grid.span(range(last := (rounds.start + rounds.stop) // 2, last + 1), line)
    for time in start + 3, end - 3:
        ending = Tags(times=np.array([time]), detectors=np.zeros(1, np.uint8))
        segments = paired(monkeypatch, link, (hers, Tags.joined([his.between(0, start), ending])))[1]
        assert segments[1][-1][1].stop == last


@pytest.mark.parametrize("name", ["pairs", "pulses"])
def test_test_arm_tags_steer_only_the_segments_after_their_own(monkeypatch, name):
    link, (hers, his) = recorded(**LINKS[name])
    before = paired(monkeypatch, link, (hers, his))[1][1]
    start, _ = before[2][0].span(*before[2][1:3])
    later = in_order(his.times + 150 * ((his.times >= start) & (his.detectors >= 2)), his.detectors)
    after = paired(monkeypatch, link, (hers, later))[1][1]
    assert [each[1:3] for each in after[:3]] == [each[1:3] for each in before[:3]]
    assert after[3][2] != before[3][2]


@pytest.mark.parametrize("period", [1000, 1000 / 3])
@pytest.mark.parametrize("correction", [-2500, -1000, -334, -1, 0, 700, -50_000])
def test_no_tag_and_no_round_serves_twice_after_a_correction(period, correction):
    grid, line = Grid(0, period, period, 20, 0), Line(0, 0, 1e-4)
    follower = Follower(grid, Lock(line, Peak(0, 0, 0, 50, 100, SECOND, 0)), 1, None, pulsed=False)
    # A key-arm tag in every picosecond, which teaches the clock nothing.
    tags, placed = Tags(times=np.arange(-(10**5), 10**5), detectors=np.zeros(2 * 10**5, np.uint8)), []
    for rounds in grid.segments(0, 60):
        placed.append(follower.follow(tags, rounds, np.zeros(0, np.int64))[0])
        follower._tracker.line = follower.line.moved(grid.start(rounds.stop), correction)
    times = np.concatenate([each.tags.times for each in placed])
    index = np.concatenate([each.records(grid).index for each in placed]).astype(np.int64)
    assert (np.diff(times) > 0).all() and (np.diff(index) > 0).all()
    assert index.size >= max(60 + 2 * min(correction / period - 1, 0), 20)
