"""The checks of a receiver's timing refuse each fault, and pass an honest link."""

import numpy as np
import pytest

from harness.tag_links import recorded, seated
from harness.traffic import kind
from qrecon_common.base.tags import SECOND, Tags
from qrecon_common.pairing.windows import SAME_CLOCK, Grid, place
from qrecon_common.security.screening.timing import OwnTiming

GRID, RECOVERY = Grid(0, 1000, 1000, 10**8, 0), 30_000


def light(seconds, hertz=2e5):
    rng = np.random.default_rng(round(seconds * hertz))
    times = np.sort(rng.integers(round(seconds * SECOND), size=round(seconds * hertz)))
    return Tags(times=times, detectors=rng.integers(4, size=times.size, dtype=np.uint8))


def merged(*parts):
    order = (tags := Tags.joined(parts)).times.argsort()
    return Tags(times=tags.times[order], detectors=tags.detectors[order])


def advice(*segments):
    timing = OwnTiming(GRID, 25, RECOVERY, pulsed=False)
    for tags in segments:
        timing.add(place(tags, GRID, range(GRID.segment_rounds), SAME_CLOCK), np.zeros(0, np.int64))
    return " ".join(each.advice for each in timing.doubts("Bob", np.full(4, 0.25), held_off=False))


@pytest.mark.parametrize("dark_hertz", [800, 10_000])
@pytest.mark.parametrize("lit_seconds", [0.0005, 0.002, 0.005, 0.02, 0.05])
def test_the_edge_of_a_fade_is_no_fault(lit_seconds, dark_hertz):
    dark = light(0.1, dark_hertz)
    assert advice(light(0.1), merged(light(lit_seconds), dark), dark) == ""


def test_a_late_echo_is_refused():
    tags = light(0.1)
    echoes = Tags(times=tags.times[::10] + 2 * RECOVERY, detectors=tags.detectors[::10])
    assert "echoes later than recovery_seconds" in advice(merged(tags, echoes))


def test_a_shared_dead_time_is_refused():
    tags = light(0.1)
    assert "share a dead time" in advice(tags.rows(np.diff(tags.times, prepend=0) > 100_000))


def test_a_long_dead_time_is_refused():
    tags = light(0.1)
    each = [tags.rows(tags.detectors == detector) for detector in range(4)]
    assert "stay dead" in advice(merged(*(one.rows(np.diff(one.times, prepend=0) > 500_000) for one in each)))


def test_tags_at_the_windows_edges_are_refused():
    tags = light(0.1)
    assert "pile up" in advice(Tags(times=tags.times // 1000 * 1000, detectors=tags.detectors))


@pytest.mark.parametrize("link", ["pairs", "pulses"])
@pytest.mark.parametrize("delay", [0, 80e-12, 600e-12, 20e-9])
def test_a_key_detector_s_unstated_delay_is_refused_before_any_round_is_named(link, delay):
    table = seated(*recorded(link, unstated_delay_seconds=(0, delay, 0, 0)))
    table.run()
    assert ("delay_seconds" in table.bob.report("key").get("reason", "")) == bool(delay)
    assert ("detections" in {kind(*each) for each in table.traffic}) != bool(delay)
