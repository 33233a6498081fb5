"""Crashes and altered messages in sifting and estimation."""

import pytest

from harness.records import simulated, submit
from harness.table import Table
from harness.traffic import bodies, once

STEPS = [
    ("bob", "detections"),
    ("alice", "held"),
    ("bob", "bases"),
    ("alice", "settings"),
    ("bob", "sample"),
    ("alice", "noted"),
    ("bob", "announce"),
    ("alice", "bits"),
    ("bob", "bound"),
    ("bob", "open"),
]


@pytest.mark.parametrize("crashed", [["alice"], ["bob"], ["alice", "bob"]], ids="+".join)
def test_a_crash_after_each_message_resumes_with_the_same_bytes(crashed):
    table = submit(Table(), "key", *simulated("one decoy"))
    for sender, step in STEPS:
        table.run_until(sender, step)
        for role in crashed:
            getattr(table, role).crash()
        table.reconnect()
    table.run()
    assert table.agreed("key")["amplification"]["secret_bits"] > 0
    assert all(bodies(table.traffic, role) for role in ("alice", "bob"))


def flip(field):
    def change(_, message):
        *path, name = field.split(".")
        holder = getattr(message, path[0]) if path else message
        value = getattr(holder, name)
        setattr(holder, name, value + 1 if isinstance(value, int) else bytes([value[0] ^ 128]) + value[1:])

    return change


def swap_the_sample(_, request):
    request.sample.positions.reverse()


ALTERATIONS = {
    "detections": ("bob", flip("detections.first_index")),
    "held": ("alice", flip("held")),
    "bases": ("bob", flip("bases.bases")),
    "settings": ("alice", flip("settings.bases")),
    "settings, levels": ("alice", flip("settings.levels_low")),
    "sample": ("bob", swap_the_sample),
    "announce": ("bob", flip("announce.bits")),
    "bits": ("alice", flip("bits")),
}


@pytest.mark.parametrize("name", ALTERATIONS)
def test_an_altered_message_releases_nothing(name):
    sender, change = ALTERATIONS[name]
    table, tamper = submit(Table(), "key", *simulated("one decoy")), once(sender, name.split(",")[0], change)
    table.run_through_faults(tamper=tamper)
    assert tamper.done
    assert [seat.state("key") for seat in table.seats] == ["failed", "failed"]


def test_alice_refuses_a_bound_that_is_not_her_own():
    table = submit(Table(), "key", *simulated("bb84"))
    (fault,) = table.run_through_faults(tamper=once("bob", "bound", flip("bound.min_entropy_bits")))
    assert "bounds on the key differ" in fault
