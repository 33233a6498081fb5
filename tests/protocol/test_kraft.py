"""Kraft's inequality for the charges, on which docs/security.md rests the output length.

In each state, every request that the rules allow is weighted by 2^-charge and by the number of things that it
and its reply could say. Hash seeds and the code family follow from public values, and are held fixed.
"""

import copy
from contextlib import suppress
from fractions import Fraction

import pytest

from harness.table import Table
from harness.traffic import bodies
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.errors import PeerError
from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.codes.probes import DEGREES
from qrecon_common.codes.shape import columns_for
from qrecon_common.crypto.polyhash import PRIME
from qrecon_common.protocol.machine import PIPELINE, ProtocolState, table
from qrecon_common.protocol.schemes.choices import (
    BATCH_BITS,
    MAX_BATCH_FRAMES,
    SHARED_HASH_BITS,
    SKIP_BITS,
    abandon_bits,
    verify_bits,
)
from qrecon_common.protocol.schemes.rate_adaptive.choices import Choices, LeanChoices, probe_bits
from qrecon_common.protocol.schemes.report import DISCARDS
from qrecon_common.v1 import peer_pb2 as wire

REASONS = range(8)


def agreed(key_bits, *, fixed=None, version=2, profile=None, leak_budget=1, in_flight=4):
    """With a `profile`, the parties have the features "lean" and "batches"."""
    options, features = {"scheme": "paper"} if fixed else {}, ["lean", "batches"] if profile else []
    start = wire.Start(
        version=version,
        key_id="key",
        key_bits=key_bits,
        default_profile=profile or "fast",
        options=options,
        features=features,
    )
    state, request = ProtocolState(), wire.Request(start=start)
    accept = wire.Accept(leak_budget=leak_budget, frames_in_flight=in_flight, fixed_set=fixed)
    return answered(taken(state, 0, request)[0], accept=accept)


def taken(state, number, request):
    """The state after a request, with its charge, or None if the rules refuse it."""
    after = copy.deepcopy(state)
    try:
        after.request(after.stage.place(number), request)
    except PeerError:
        return None
    return after, after.stage.frames[number].charges[-1]


def answered(state, **reply):
    state.reply(*state.unanswered, wire.Reply(**reply))
    return state


def syndrome_bytes(state):
    """The one length of syndromes that the rules take as the reply."""
    for size in range(200):
        with suppress(PeerError):
            return size, answered(state, syndromes=bytes(size))
    raise AssertionError("no length is taken")


def weight(state, number, request):
    if not (result := taken(state, number, request)):
        return 0
    after, charge = result
    (rule,) = (asked.rule for asked in after.unanswered.values())
    match rule.reply:
        case "syndromes" if state.stage.scheme_name == "fixed_rate":
            sayings = 2 ** min(state.stage.scheme.set.rank, request.open.bits)
        case "syndromes":
            sayings = 256 ** syndrome_bytes(after)[0]
        case "equal":
            sayings = 2 * PRIME
        case "noted" | "mac":
            sayings = 1
    return Fraction(sayings, 2**charge.total)


def openings(bits):
    sizes = range(columns_for(bits) + 2)
    return [
        wire.Request(open=wire.Open(bits=bits, base_rows=base_rows, rows=rows))
        for base_rows in sizes
        for rows in sizes
    ]


def skips(bits):
    return [wire.Request(skip=wire.Skip(bits=bits, reason=reason)) for reason in REASONS]


def probes(bits):
    return [
        wire.Request(probe=wire.Probe(bits=bits, degree=degree, rows=rows))
        for degree in range(columns_for(bits) + 1)
        for rows in range(columns_for(bits) // 4 + 2)
    ]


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
    assert not any(taken(state, 1, each) for each in probes(bits))


@pytest.mark.parametrize("profile", ["lean", "fast"])
@pytest.mark.parametrize("bits", [256, 992])
def test_opening_skipping_or_probing(bits, profile):
    """Where Bob may probe there is no pilot, so a frame has one length."""
    state = agreed(bits, profile=profile)
    sums = [sum(weight(state, 1, each) for each in kind(bits)) for kind in (openings, skips, probes)]
    assert all(sums) and sum(sums) <= 1


@pytest.mark.parametrize(("profile", "choices"), [("fast", Choices()), ("lean", LeanChoices())])
@pytest.mark.parametrize("columns", [8, 15, 31, 992, 31 << 10, 3 << 14])
def test_both_codes_at_any_length(columns, profile, choices):
    bits, base_rows = 32 * columns, range(max(3, columns // 256), 3 * columns // 4 + 1)
    opening = sum(
        min(len(base_rows), columns - extra - base_rows[0] + 1) * 2.0 ** -choices.opening(bits, extra)
        for extra in range(columns - base_rows[0] + 1)
    )
    # In a key of several spans, Bob also chooses between this frame and the next span.
    for key_bits, places in ((SPAN_BITS, 1), (SPAN_BITS + 1, 2)):
        probing = (
            places * len(DEGREES) * sum(2.0 ** -probe_bits(rows, key_bits) for rows in range(1, columns))
        )
        assert probing <= 1 / 4
        batches = (MAX_BATCH_FRAMES - 1) * opening * 2.0**-BATCH_BITS
        assert opening + batches + probing + len(DISCARDS) * 2.0**-SKIP_BITS <= 1
    more = sum(2.0 ** -choices.more(bits, rows) for rows in range(1, columns))
    ending = 2.0 ** -verify_bits(profile) + len(DISCARDS) * 2.0 ** -abandon_bits(profile)
    # Repair is for a frame that is mismatched, and sharing a hash for one that is decoding.
    assert more + max(2.0**-choices.repair, 2.0**-SHARED_HASH_BITS) + ending <= 1


def test_opening_a_frame_of_any_length():
    """The count of the test above in closed form, which is quick enough for every number of base columns."""
    for columns in sorted({columns_for(bits) for bits in range(256, 3 << 19, 32)}):
        sizes = range(max(3, columns // 256), 3 * columns // 4 + 1)
        choices = sum(columns - base_rows + 1 for base_rows in sizes)
        opening = wire.Open(bits=32 * columns, base_rows=sizes[0], rows=sizes[0])
        charge = taken(agreed(32 * columns), 1, wire.Request(open=opening))[1]
        assert Fraction(2 * choices, 2**charge.requests) + Fraction(1, 16) <= 1


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("bits", [256, 800])
def test_opening_a_frame_of_a_fixed_set(bits, version):
    state = agreed(bits, fixed=wire.FixedSet(columns=800, matrices=2, rows=400, rank=399), version=version)
    assert 0 < sum(weight(state, 1, each) for each in (*openings(bits), *skips(bits))) <= 1


SHORT_SET = wire.FixedSet(columns=256, matrices=1, rows=8, rank=8)


def test_opening_a_batch():
    state = agreed(256 * 70, fixed=SHORT_SET, profile="fast", in_flight=128)
    total = sum(weight(state, 1, each) for each in skips(256))
    for following in range(70):
        if result := taken(state, 1, wire.Request(open={"bits": 256, "following": following})):
            total += Fraction(2 ** (8 * len(result[0].stage.frames)), 2 ** result[0].stage.charged.total)
    assert 1 / 2 + 1 / 16 < total <= 1


@pytest.mark.parametrize("profile", ["fast", "lean"])
def test_a_batch_s_hash_is_charged_as_a_choice_of_each_of_its_frames(profile):
    """Frame by frame, each but the last says that it shares the next one's hash, and the last says Verify.
    test_both_codes_at_any_length shows that a decoding frame's code has room for that."""
    state = agreed(256 * 4, fixed=SHORT_SET, profile=profile)
    state = answered(taken(state, 1, wire.Request(open={"bits": 256, "following": 3}))[0], syndromes=bytes(4))
    alone = taken(state, 4, wire.Request(verify={}))[0].stage.charged.total
    for preceding in (1, 2, 3):
        after = taken(state, 4, wire.Request(verify={"preceding": preceding}))[0]
        assert after.stage.charged.total == alone + preceding * SHARED_HASH_BITS


def opened(bits, profile=None):
    return syndrome_bytes(
        taken(agreed(bits, profile=profile), 1, wire.Request(open=wire.Open(bits=bits, base_rows=3, rows=3)))[
            0
        ]
    )[1]


@pytest.mark.parametrize("profile", [None, "lean"])
def test_every_state_of_an_open_frame(profile):
    waiting, seen, rules = [opened(384, profile)], set(), set()
    while waiting:
        state = waiting.pop()
        frame = state.stage.frames[1]
        if (summary := (frame.state, frame.rows, frame.repairs)) in seen:
            continue
        seen.add(summary)
        allowed = [each for each in continuations(384) if taken(state, 1, each)]
        rules |= {(frame.state, each.WhichOneof("kind")) for each in allowed}
        assert 0 < sum(weight(state, 1, each) for each in allowed) <= 1
        for request in allowed:
            after = taken(state, 1, request)[0]
            if request.HasField("verify"):
                waiting.append(answered(after, equal=False))
            elif not request.HasField("abandon"):
                waiting.append(syndrome_bytes(after)[1])
    assert rules == {(rule.state, rule.request) for rule in state.stage.rules if rule.state != "new"}


@pytest.mark.parametrize("verified", [True, False])
def test_closing_a_key(verified):
    last = wire.Request(verify={"seed": 1}) if verified else wire.Request(abandon={"reason": 1})
    state = answered(taken(opened(511), 1, last)[0], **{"equal" if verified else "noted": True})
    counts, leak = range(520), state.stage.given.final_leak
    closings = [wire.Request(close={"corrected_errors": errors}) for errors in counts]
    closings += [
        wire.Request(commit={"corrected_errors": errors, "leaked_bits": leak + off, "mac": bytes(16)})
        for errors in counts
        for off in (0, 1)
    ]
    assert 0 < sum(weight(state, 0, each) for each in closings) <= 1


def test_no_other_rule_carries_a_key_dependent_choice():
    """A new rule must be added to the sums above, or shown here to say nothing that depends on a key."""
    rules = {(name, rule.request) for name in PIPELINE for rule in table(name).RULES}
    variants = {each: rules for name in PIPELINE for each, rules in table(name).variants().items()}
    assert {each: {rule.request for rule in rules} for each, rules in variants.items()} == {
        "fixed_rate": {"open"},
        "rate_adaptive": {"open", "probe", "more", "repair"},
    }
    summed = {"skip", "verify", "abandon", "commit", "close"}
    assert {each for each in rules if each[1] not in summed} == {
        ("negotiate", "start"),
        ("amplify", "seed"),
        # These say only times of tags that are never key, and what follows from those and from which windows
        # had a click. tests/tags/test_causality.py checks that.
        ("pair", "opening"),
        ("pair", "search"),
        ("pair", "track"),
        ("pair", "clock"),
        # These come before the bound, which is conditioned on them.
        ("sift", "detections"),
        ("sift", "bases"),
        ("sift", "sample"),
        ("estimate", "announce"),
        ("estimate", "bound"),
    }


@pytest.mark.parametrize("profile", ["lean", "efficient", "balanced", "fast"])
def test_the_family_and_the_frame_lengths_do_not_follow_the_errors(profile):
    seen = set()
    for qber in (0, 0.01, 0.08):
        pair = Table()
        pair.reconcile(simulate_keys(60_000, qber, seed=1), profile=profile)
        requests = bodies(pair.traffic, "bob").values()
        assert {(each.probe.offset, each.probe.bits) for each in requests if each.HasField("probe")} == {
            (0, 60_000)
        }
        seen.add(tuple((each.open.family, each.open.bits) for each in requests if each.HasField("open")))
    assert len(seen) == 1
