"""The same tags are recognised under other settings, and a retry pays for all that was said of them."""

import numpy as np
import pytest

from harness.table import Table
from harness.tag_links import recorded, seated, submit
from harness.traffic import bodies
from qrecon_common.base.errors import ConflictError
from qrecon_common.base.tags import Tags
from qrecon_common.pairing.pages import batch_size


def delayed(tags):
    """With other delays, and two channels exchanged."""
    if not isinstance(tags, Tags):
        return tags
    order = (times := tags.times + 40 * tags.detectors.astype(np.int64)).argsort(kind="stable")
    return Tags(times=times[order], detectors=np.array([0, 1, 3, 2], np.uint8)[tags.detectors[order]])


@pytest.mark.parametrize(
    "settings", [{}, {"kind": "pulses"}, {"late_seconds": 0.03, "seconds": 0.6, "pair_hz": 5e4}], ids=str
)
def test_a_retry_pays_for_both_sides_tags_and_for_every_click_that_was_named(settings):
    link, sides = recorded(**settings)
    table = seated(link, sides, source=False)
    table.run_until("bob", "bases")
    for seat in table.seats:
        seat.call(lambda party: party.cancel("key"))
    table.run()
    said = 0
    for request in bodies(table.traffic, "bob").values():
        said += batch_size(request.search.tags) + batch_size(request.clock.test_tags)
        said += request.clock.detections
    for reply in bodies(table.traffic, "alice").values():
        said += sum(map(batch_size, (reply.opened.tags, *reply.test_tags.segments)))
        said += 16 * len(reply.opened.bits) + int.from_bytes(reply.held).bit_count() * (link.kind == "pairs")

    with pytest.raises(ConflictError, match="--retry-of key"):
        submit(table, link, map(delayed, sides), "again", source=False)
    submit(table, link, map(delayed, sides), "again", source=False, retry_of="key")
    table.run_until("bob", "opening")
    assert said <= table.bob.block("again").charged.earlier_attempts < 1.5 * said


def test_recordings_whose_clicks_nearly_all_echo_are_told_apart_and_recognised():
    link, table = recorded()[0], Table()
    for seed in range(3):
        rng, sides = np.random.default_rng(seed), []
        for _ in table.seats:
            clicks = np.cumsum(rng.integers(10**5, 10**7, 20_000))
            times = np.sort(np.append(clicks, clicks[rng.random(clicks.size) < 0.98] + 33_000))
            sides.append(Tags(times=times, detectors=np.zeros(times.size, np.uint8)))
        submit(table, link, sides, f"run-{seed}", source=False)
    with pytest.raises(ConflictError, match="run-2"):
        submit(table, link, [each.rows(slice(1, None)) for each in sides], "again", source=False)
