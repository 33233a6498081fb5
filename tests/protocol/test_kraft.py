"""Kraft's inequality for the charges, on which docs/security.md rests the output length.

In each state, every request that the rules allow is weighted by 2^-charge and by the number of things that it
and its reply could say. Hash seeds and the code family follow from public values, and are held fixed.
"""

import copy
from fractions import Fraction

import pytest

from harness.table import Table
from harness.traffic import bodies
from qrecon.simulation import simulate_keys
from qrecon_common.codes.shape import columns_for
from qrecon_common.crypto.polyhash import PRIME
from qrecon_common.errors import PeerError
from qrecon_common.protocol.conversation import Conversation
from qrecon_common.v1 import peer_pb2 as wire

REASONS = range(8)


def agreed(key_bits, *, fixed=None, version=2):
    options = {"scheme": "paper"} if fixed else {}
    start = wire.Start(
        version=version, key_id="key", key_bits=key_bits, default_profile="fast", options=options
    )
    return Conversation(start, wire.Accept(leak_budget=1, frames_in_flight=4, fixed_set=fixed))


def taken(state, number, request):
    """The state after a request, with its charge, or None if the rules refuse it."""
    after = copy.deepcopy(state)
    try:
        return after, after.request(number, after.next_step(number), request).total
    except PeerError:
        return None


def answered(state, number, request, **reply):
    after = copy.deepcopy(state)
    after.reply(number, 0, request, wire.Reply(**reply))
    return after


def weight(state, number, request):
    if not (result := taken(state, number, request)):
        return 0
    after, charge = result
    match request.WhichOneof("kind"):
        case "open" if state.fixed:
            sayings = 2 ** min(state.fixed.rank, request.open.bits)
        case "open" | "more" | "repair":
            sayings = 256 ** after.frames[number - 1].syndrome_bytes
        case "verify":
            sayings = 2 * PRIME
        case _:
            sayings = 1
    return Fraction(sayings, 2**charge)


def openings(bits):
    sizes = range(columns_for(bits) + 2)
    return [
        wire.Request(open=wire.Open(bits=bits, base_rows=base_rows, rows=rows))
        for base_rows in sizes
        for rows in sizes
    ]


def skips(bits):
    return [wire.Request(skip=wire.Skip(bits=bits, reason=reason)) for reason in REASONS]


def continuations(bits):
    return [
        *(wire.Request(more=wire.More(rows=rows)) for rows in range(2 * columns_for(bits))),
        *(wire.Request(abandon=wire.Abandon(reason=reason)) for reason in REASONS),
        wire.Request(repair={}),
        wire.Request(verify={"seed": 1}),
    ]


# The sum is largest where the number of base columns is just short of a power of two.
@pytest.mark.parametrize("bits", [256, 480, 992])
def test_opening_a_frame(bits):
    state = agreed(bits)
    opening, skipping = (sum(weight(state, 1, each) for each in kind(bits)) for kind in (openings, skips))
    assert opening > 0 < skipping
    # Bob chooses between two lengths at most, a pilot's and a full frame's.
    assert 2 * opening + skipping <= 1


def test_opening_a_frame_of_any_length():
    """The count of the test above in closed form, which is quick enough for every number of base columns."""
    for columns in sorted({columns_for(bits) for bits in range(256, 3 << 19, 32)}):
        sizes = range(max(3, columns // 256), 3 * columns // 4 + 1)
        choices = sum(columns - base_rows + 1 for base_rows in sizes)
        opening = wire.Open(bits=32 * columns, base_rows=sizes[0], rows=sizes[0])
        charge = agreed(32 * columns).request(1, 0, wire.Request(open=opening))
        assert Fraction(2 * choices, 2**charge.requests) + Fraction(1, 16) <= 1


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("bits", [256, 800])
def test_opening_a_frame_of_a_fixed_set(bits, version):
    state = agreed(bits, fixed=wire.FixedSet(columns=800, matrices=2, rows=400, rank=399), version=version)
    assert 0 < sum(weight(state, 1, each) for each in (*openings(bits), *skips(bits))) <= 1


def test_every_state_of_an_open_frame():
    bits, opening = 480, wire.Request(open=wire.Open(bits=480, base_rows=3, rows=3))
    waiting, seen, kinds = [taken(agreed(bits), 1, opening)[0]], set(), set()
    while waiting:
        state = waiting.pop()
        frame = state.frames[0]
        if (summary := (frame.rows, frame.repairs, len(frame.attempts))) in seen:
            continue
        seen.add(summary)
        allowed = [each for each in continuations(bits) if taken(state, 1, each)]
        kinds |= {each.WhichOneof("kind") for each in allowed}
        assert 0 < sum(weight(state, 1, each) for each in allowed) <= 1
        for request in allowed:
            after = taken(state, 1, request)[0]
            if request.HasField("verify"):
                waiting.append(answered(after, 1, request, equal=False))
            elif not request.HasField("abandon"):
                waiting.append(after)
    assert kinds == {"more", "verify", "repair", "abandon"} and len(seen) > 50


@pytest.mark.parametrize("verified", [True, False])
def test_closing_a_key(verified):
    state = taken(agreed(511), 1, wire.Request(open=wire.Open(bits=511, base_rows=3, rows=3)))[0]
    last = wire.Request(verify={"seed": 1}) if verified else wire.Request(abandon={"reason": 1})
    state = answered(taken(state, 1, last)[0], 1, last, **{"equal" if verified else "noted": True})
    closings = [wire.Request(close={"corrected_errors": errors}) for errors in range(1100)]
    closings += [
        wire.Request(
            commit={"corrected_errors": errors, "leaked_bits": state.final_leak + off, "mac": bytes(16)}
        )
        for errors in range(1100)
        for off in (-1, 0, 1)
    ]
    assert 0 < sum(weight(state, 2, each) for each in closings) <= 1


@pytest.mark.parametrize("profile", ["efficient", "balanced", "fast"])
def test_the_family_and_the_frame_lengths_do_not_follow_the_errors(profile):
    seen = set()
    for qber in (0, 0.01, 0.08):
        table = Table()
        table.reconcile(simulate_keys(60_000, qber, seed=1), profile=profile)
        requests = bodies(table.traffic, "bob").values()
        seen.add(tuple((each.open.family, each.open.bits) for each in requests if each.HasField("open")))
    assert len(seen) == 1
