"""The profiles lean and auto."""

import pytest

from harness.table import Table
from harness.traffic import bodies
from qrecon.lab.simulation import simulate_keys
from qrecon_bob.node.auto_profile import choose
from qrecon_common.config.options import PROFILE_NAMES

MACHINE = {"workers": 2, "speed": 4e9}


@pytest.mark.parametrize("qber", [0.001, 0.002, 0.02])
def test_lean_leaks_less_than_efficient(qber):
    keys, table = simulate_keys(300_000, qber, seed=1), Table()
    lean, efficient = table.reconcile(keys, profile="lean"), Table().reconcile(keys, profile="efficient")
    assert table.bob.key("key") == keys[0]
    assert lean["efficiency"] < efficient["efficiency"]
    assert {each.open.family for each in bodies(table.traffic, "bob").values() if each.HasField("open")} == {
        3
    }


def test_auto_is_lean_for_a_lone_short_key_and_faster_under_backlog_or_delay():
    assert choose(1, 100_000, delay=0.001, **MACHINE) == "lean"
    assert choose(1, 100_000, delay=0.6, **MACHINE) != "lean"
    assert choose(1, 1 << 28, delay=0.001, **MACHINE) == "balanced"
    queues = (1, 4, 16, 64, 256, 1024, 4096)
    chosen = [PROFILE_NAMES.index(choose(keys, keys << 20, delay=0.001, **MACHINE)) for keys in queues]
    assert chosen == sorted(chosen) and set(chosen) == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("arriving", "usual"), [(1, "lean"), (10, "efficient"), (40, "balanced"), (80, "fast")]
)
def test_auto_keeps_the_queue_bounded(arriving, usual):
    """A model: keys of 1 Mbit come at a steady rate, and each profile clears so many a second."""
    clears = {"lean": 2.5, "efficient": 25, "balanced": 55, "fast": 100}
    queue, lengths, chosen = 1.0, [], []
    for _ in range(20_000):
        chosen.append(choose(round(queue), round(queue) << 20, delay=0.001, **MACHINE))
        queue = max(queue - 1 + arriving / clears[chosen[-1]], 1)
        lengths.append(queue)
    assert max(lengths[10_000:]) <= max(lengths[:10_000]) + arriving
    assert max(chosen[10_000:], key=PROFILE_NAMES.index) == usual


@pytest.mark.parametrize("asked_by", ["config", "alice", "bob", "nobody"])
def test_the_report_names_autos_choice(asked_by):
    table = Table(reconcile={"profile": "auto"} if asked_by == "config" else {})
    for seat, key in zip(table.seats, simulate_keys(2000, 0.02, seed=2), strict=True):
        seat.submit("key", key, profile="auto" if seat.config.role == asked_by else None)
    table.run()
    assert table.agreed("key")["verified_bits"] == 2000
    expected = "balanced" if asked_by == "nobody" else "lean"
    assert [seat.report("key")["profile"] for seat in table.seats] == [expected, expected]
