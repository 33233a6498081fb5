"""A malformed message of the pairing stage is refused by name, before it is stored or acted on."""

import pytest

from harness.tag_links import recorded, seated
from harness.traffic import once
from qrecon_common.base.errors import PeerError

FAULTS = [
    ("alice", "opened", lambda m: setattr(m.opened, "rounds", 2**63), "too many rounds"),
    ("alice", "found", lambda m: setattr(m.found.lock, "width", 1e-9), "lock out of range"),
    ("alice", "test_tags", lambda m: setattr(m.test_tags.segments[1], "steps", b"abc"), "malformed"),
    ("alice", "test_tags", lambda m: setattr(m.test_tags.segments[1], "first_time", 0), "outside its"),
    ("alice", "test_tags", lambda m: m.test_tags.segments.add(), "past Alice's rounds"),
    ("bob", "clock", lambda m: setattr(m.clock.report, "peak_bin_seconds", 1e-300), "report out of range"),
    ("bob", "clock", lambda m: setattr(m.clock, "first_round", 0), "rounds out of range"),
]


@pytest.mark.parametrize(("sender", "step", "change", "cause"), FAULTS)
def test_the_block_survives_a_malformed_message(sender, step, change, cause):
    late = {"late_seconds": 0.03, "seconds": 0.6, "pair_hz": 5e4} if step == "found" else {}
    table = seated(*recorded(**late), source=False)
    with pytest.raises(PeerError, match=cause):
        table.run(tamper=once(sender, step, lambda _, message: change(message)))
    table.reconnect()
    table.run_until("alice", "clicks")
