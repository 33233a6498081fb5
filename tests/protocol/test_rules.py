"""The rule tables alone: each limit that the charges, the budget or the output length rest on."""

from functools import partial

import pytest

from qrecon import Amplification
from qrecon_common.base.errors import PeerError
from qrecon_common.config.options import Options
from qrecon_common.crypto.polyhash import PRIME
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.machine import ProtocolState
from qrecon_common.protocol.peer.messages import parse
from qrecon_common.protocol.schemes.frames import MAX_STEPS
from qrecon_common.v1 import peer_pb2 as wire

FIXED = wire.FixedSet(columns=800, matrices=2, rows=400, rank=399)
TAG = bytes(16)


def ask(state, number, **request):
    state.request(place := state.stage.place(number), wire.Request(**request))
    return lambda **reply: state.reply(place, wire.Reply(**reply))


def refused(cause, action, *arguments, **message):
    with pytest.raises(PeerError, match=cause):
        action(*arguments, **message)


def agreed(bits=8192, *, start=(), accept=(), fixed=None, **options):
    state, terms = ProtocolState(), Options(scheme=fixed and "paper", **options).to_proto()
    start = {"version": 2, "key_bits": bits, "default_profile": "fast", "options": terms, **dict(start)}
    accept = {"leak_budget": 1, "frames_in_flight": 4, "fixed_set": fixed, "options": terms, **dict(accept)}
    ask(state, 0, start=start)(accept=accept)
    return state


def opened(bits=8192, **terms):
    ask(state := agreed(bits, **terms), 1, open={"bits": bits, "base_rows": 3, "rows": 3})(
        syndromes=bytes(12)
    )
    return state


def verified(bits=8192, **terms):
    ask(state := opened(bits, **terms), 1, verify={})(equal=True)
    return state


def bound(bits):
    return Amplification(min_entropy_bits=bits)


TERMS = {
    "differ on amplification": {"amplification": bound(900), "accept": {"options": {}}},
    "differ on which keys": {"retry_of": "old", "start": {"features": ["retry"]}, "accept": {"options": {}}},
    "feature that is not agreed": {"test_key": True, "start": {"features": ["retry"]}},
    "limits are out of range": {"accept": {"leak_budget": 1.01}},
    "names the wrong set": {"accept": {"fixed_set": FIXED}},
    "leakage from before the block is out of range": {"accept": {"earlier": {"syndromes": 2**48}}},
    "no version": {"start": {"version": 0}},
}


@pytest.mark.parametrize("cause", TERMS)
def test_terms_that_disagree_or_are_out_of_range_are_refused(cause):
    refused(cause, agreed, **TERMS[cause])


def test_earlier_attempts_count_in_the_total_but_not_as_the_keys_own():
    charge = Charge(syndromes=5, earlier_attempts=100)
    assert (charge.total, charge.own) == (105, 5)


def test_a_message_has_no_room_for_uncharged_bits():
    body = wire.Request(repair={}).SerializeToString()
    for extra in (b"\xf8\x07\x01", body):
        refused("unknown or repeated", parse, wire.Request, body + extra)
    state = agreed()
    reply = ask(state, 1, open={"bits": 8192, "base_rows": 3, "rows": 3})
    refused("wrong length", reply, syndromes=bytes(13))
    refused("wrong reply", reply, equal=True)
    reply(syndromes=bytes(12))
    for field in ("seed", "tag"):
        refused("out of range", ask, state, 1, verify={field: PRIME})
    refused("no new row", ask, state, 1, more={"rows": 3})
    refused("no known reason", ask, state, 1, abandon={"reason": 5})
    ask(state, 1, verify={})(equal=False)
    refused("wrong length", reply := ask(state, 1, repair={}), syndromes=bytes(5))
    reply(syndromes=bytes(4))
    refused("not noted", ask(state, 1, abandon={"reason": 1}), noted=False)


def test_requests_come_in_order_and_one_at_a_time_for_a_frame():
    state, skip = agreed(), wire.Request(skip={"bits": 8, "reason": 1})
    for number in (0, 2):
        refused("out of order", state.request, state.stage.place(number), skip)
    ask(state, 1, open={"bits": 4096, "base_rows": 3, "rows": 3})
    refused("does not fit", ask, state, 1, open={"bits": 4096, "base_rows": 3, "rows": 3})


def test_frames_lie_inside_the_key_and_within_alices_window():
    state = agreed(16_384, accept={"frames_in_flight": 1})
    for bits in (4088, 4100, 16_376, 16_392):
        refused("wrong length", ask, state, 1, open={"bits": bits, "base_rows": 3, "rows": 3})
    refused("outside the limits", ask, state, 1, open={"bits": 4096, "base_rows": 2, "rows": 3})
    refused("less than the first", ask, state, 1, open={"bits": 4096, "base_rows": 4, "rows": 3})
    ask(state, 1, open={"bits": 4096, "base_rows": 3, "rows": 3})
    refused("limit on frames", ask, state, 2, open={"bits": 4096, "base_rows": 3, "rows": 3})


def test_a_fixed_set_leaves_bob_no_choice_of_length():
    state = agreed(fixed=FIXED, accept={"frames_in_flight": 1})
    refused("wrong length", ask, state, 1, open={"bits": 792})
    refused("wrong length", ask, state, 1, skip={"bits": 808, "reason": 1})
    ask(state, 1, open={"bits": 800})
    refused("limit on frames", ask, state, 2, open={"bits": 800})


def test_a_fixed_set_has_no_repair():
    state = agreed(fixed=FIXED)
    ask(state, 1, open={"bits": 800})(syndromes=bytes(50))
    ask(state, 1, verify={})(equal=False)
    refused("does not fit", ask, state, 1, repair={})


def test_open_more_and_repair_share_one_budget():
    state = agreed(accept={"leak_budget": 34 / 256})
    opening = {"bits": 8192, "base_rows": 32}
    refused("budget", ask, state, 1, open={**opening, "rows": 35})
    ask(state, 1, open={**opening, "rows": 32})(syndromes=bytes(128))
    ask(state, 1, verify={})(equal=False)
    ask(state, 1, repair={})(syndromes=bytes(8))
    refused("budget", ask, state, 1, more={"rows": 33})
    ask(state, 1, verify={})(equal=False)
    refused("budget", ask, state, 1, repair={})
    assert state.stage.charged.syndromes == 34 * 32


@pytest.mark.parametrize("mismatched", [False, True])
def test_a_frame_has_a_bounded_number_of_steps(mismatched):
    state = opened()
    for rows in range(4, MAX_STEPS + 3 - mismatched):
        ask(state, 1, more={"rows": rows})(syndromes=bytes(4))
    if mismatched:
        ask(state, 1, verify={})(equal=False)
    for request in [{"repair": {}}] if mismatched else [{"more": {"rows": 200}}, {"verify": {}}]:
        refused("not due|too often|out of range", ask, state, 1, **request)


@pytest.mark.parametrize(("fixed", "most_frames"), [(None, 3), (FIXED, 11)])
def test_discarded_bits_and_the_chance_of_a_wrong_key_are_handed_on(fixed, most_frames):
    state = agreed(fixed=fixed)
    for number, bits in enumerate([4000, 4192], 1):
        ask(state, number, skip={"bits": bits, "reason": 1})(noted=True)
    assert state.stage.given.discarded_bits == 8192
    # Four tags a frame, and 147 coefficients in the key, with one more for each frame's last.
    expected = 4 * (147 + most_frames) / PRIME
    assert state.stage.given.epsilon_correctness == pytest.approx(expected, rel=1e-9, abs=0)


def test_the_seed_comes_whole_in_order_and_only_once():
    state = agreed(1_081_344, amplification=bound(900_000))
    ask(state, 1, open={"bits": 1_081_344, "base_rows": 200, "rows": 200})(syndromes=bytes(800))
    ask(state, 1, verify={})(equal=True)
    first, second = ask(state, 0, seed={}), ask(state, 0, seed={})
    refused("more than the seed", ask, state, 0, seed={})
    refused("out of order", second, seed=bytes(1 << 17))
    refused("wrong length", first, seed=bytes(4096))
    first(seed=bytes(1 << 17))
    second(seed=bytes(4096))
    assert state.stage.name == "authenticate"


def test_a_single_secret_bit_is_still_hashed():
    leak = verified().stage.given.final_leak
    state = verified(amplification=bound(leak + 67 + 1))
    assert (state.stage.name, state.stage.given.amplified_bits) == ("amplify", 1)


def test_a_key_with_something_to_release_ends_only_with_tags_on_the_same_account():
    state = verified()
    commit, last = {"leaked_bits": state.stage.given.final_leak, "mac": TAG}, partial(ask, state, 0)
    refused("Close is not due", last, close={})
    refused("Commit is not due", last, commit={**commit, "mac": TAG + b"x"})
    refused("more errors than bits", last, commit={**commit, "corrected_errors": 8193})
    refused("accounts", last, commit={**commit, "amplified_bits": 1})
    refused("no authentication tag", last(commit=commit), mac=TAG + b"x")


def test_a_key_with_nothing_to_release_spends_no_tag():
    state = verified(amplification=bound(100))
    refused(
        "Commit is not due", ask, state, 0, commit={"leaked_bits": state.stage.given.final_leak, "mac": TAG}
    )
    refused("more errors than bits", ask, state, 0, close={"corrected_errors": 8193})


def test_a_test_key_refills_nothing_whatever_bob_asks():
    state = agreed(test_key=True, start={"features": ["test-key"], "refill_segments": 4})
    assert state.stage.terms.refill_keys == 0
