"""Probes: what a peer may ask with them, what they survive, and what they save."""

import numpy as np
import pytest

from harness import documented
from harness.table import Table
from harness.traffic import bodies
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import PeerError
from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.protocol.machine import ProtocolState
from qrecon_common.protocol.schemes.rate_adaptive.rules import MAX_PROBES
from qrecon_common.v1 import peer_pb2 as wire

BITS = 1 << 21


def agreed(key_bits=BITS, *, features=("lean",), fixed=None, leak_budget=0.5):
    start = wire.Start(version=2, key_id="key", key_bits=key_bits, default_profile="fast", features=features)
    if fixed:
        start.options.scheme = "paper"
    state = ProtocolState()
    state.request(state.stage.place(0), wire.Request(start=start))
    accept = wire.Accept(leak_budget=leak_budget, frames_in_flight=1000, fixed_set=fixed)
    state.reply(*state.unanswered, wire.Reply(accept=accept))
    return state


def ask(state, **request):
    state.request(place := state.stage.place(len(state.stage.frames) + 1), wire.Request(**request))
    return place


def probe(**changes):
    return {"offset": 8192, "bits": 1 << 16, "degree": 17, "rows": 4, **changes}


def summary(stage):
    scheme = stage.scheme
    waiting = (scheme.probe_rows_left, len(scheme.probing)) if stage.scheme_name == "rate_adaptive" else ()
    return len(stage.frames), stage.charged, stage.cutter.opened_bits, waiting


@pytest.mark.parametrize(
    "changes",
    [
        *({"rows": rows} for rows in (0, 513, 2**32 - 1)),
        *({"degree": degree} for degree in (0, 2, 16, 25, 513)),
        *({"offset": offset} for offset in (0, 8193, BITS - 8, 2**32 - 8)),
        *({"bits": bits} for bits in (0, 65_533, BITS - 8192, 2**32 - 1)),
        {"bits": 512, "rows": 1},
        {"rows": 32, "degree": 257},
    ],
    ids=str,
)
def test_a_refused_probe_changes_nothing(changes):
    state = agreed()
    ask(state, skip={"bits": 8192, "reason": 1})
    before = summary(state.stage)
    with pytest.raises(PeerError, match="Probe"):
        ask(state, probe=probe(**changes))
    assert summary(state.stage) == before
    ask(state, probe=probe())


def test_probes_and_the_lean_family_need_the_feature():
    fixed = wire.FixedSet(columns=800, matrices=2, rows=400, rank=399)
    for state in (agreed(features=()), agreed(fixed=fixed)):
        with pytest.raises(PeerError, match=r"Probe passes|does not fit"):
            ask(state, probe=probe())
    with pytest.raises(PeerError, match="outside the limits"):
        ask(agreed(features=()), open={"bits": 8192, "family": 3, "base_rows": 9, "rows": 9})


def test_only_so_many_probes_may_wait():
    state = agreed()
    for _ in range(MAX_PROBES):
        ask(state, probe=probe())
    with pytest.raises(PeerError, match="limit"):
        ask(state, probe=probe())


def test_a_frame_waits_for_its_probes_and_they_for_whole_rows():
    state, opening = agreed(), {"bits": 1 << 16, "base_rows": 99, "rows": 99}
    place = ask(state, probe=probe(offset=0))
    with pytest.raises(PeerError, match="wrong length"):
        state.reply(place, wire.Reply(syndromes=bytes(15)))
    before = summary(state.stage)
    with pytest.raises(PeerError, match="overtakes"):
        ask(state, open=opening)
    assert summary(state.stage) == before
    state.reply(place, wire.Reply(syndromes=bytes(16)))
    ask(state, open=opening)


@pytest.mark.parametrize("leak_budget", [0.03, 0.2, 0.5])
@pytest.mark.parametrize("frame_bits", [4096, 5000, 40_000])
def test_the_greediest_peer_stays_within_the_budget(frame_bits, leak_budget):
    state = agreed(120_000, leak_budget=leak_budget)
    stage, probed = state.stage, 0
    while stage.cutter.remaining_bits:
        while (rows := min(stage.scheme.probe_rows_left, 32)) > 0:
            ask(state, probe={"offset": 120_000 - 4096, "bits": 4096, "degree": 5, "rows": rows})
            probed += rows
        bits = frame_bits if stage.cutter.remaining_bits >= 2 * frame_bits else stage.cutter.remaining_bits
        if (rows := stage.scheme.most_rows(bits)) >= 5:
            ask(state, open={"bits": bits, "base_rows": 5, "rows": rows})
        else:
            ask(state, skip={"bits": bits, "reason": 1})
    assert 0 < 32 * probed <= stage.charged.syndromes <= leak_budget * 120_000


@pytest.mark.parametrize("profile", ["lean", "balanced"])
@pytest.mark.parametrize("moment", [("bob", "probe"), ("alice", "syndromes")], ids=["asked", "answered"])
@pytest.mark.parametrize("role", ["alice", "bob"])
def test_a_crash_at_each_probe_discloses_nothing_twice(role, moment, profile):
    table, keys = Table(), simulate_keys(20_000, 0.05, seed=1)
    table.submit("key", keys, profile=profile, qber_hint=0.001)
    for _ in range(3):
        table.run_until(*moment)
        table.step()
        getattr(table, role).crash()
        table.reconnect()
    table.run()
    report, exchanges = table.agreed("key"), documented.transcript(table.traffic, "key")[1]
    assert table.bob.key("key") == keys[0]
    assert 2 <= sum(each.HasField("probe") for each in bodies(table.traffic, "bob").values()) <= 4
    assert {name: bits for name, bits in report["leakage"].items() if bits} == documented.charges(exchanges)


@pytest.mark.parametrize("profile", ["lean", "efficient", "balanced", "fast"])
def test_a_hint_that_is_too_low_costs_little(profile):
    keys = simulate_keys(200_000, 0.05, seed=2)
    plain, hinted = (Table().reconcile(keys, profile=profile, qber_hint=hint) for hint in (None, 0.001))
    assert hinted["efficiency"] < plain["efficiency"] + 0.05


def test_a_probe_ahead_catches_a_fall():
    random, rates = np.random.default_rng(3), np.repeat([0.06, 0.06, 0.01], SPAN_BITS)
    alice, table = random.integers(0, 2, rates.size, np.uint8), Table()
    keys = Key.from_bits(alice), Key.from_bits(alice ^ (random.random(rates.size) < rates))
    report = table.reconcile(keys, profile="fast")
    first = next(frame for frame in report["frames"] if frame["offset"] == 2 * SPAN_BITS)
    # h(1%) is 0.0808. Sized for 6%, the frame would have f above 4.
    assert first["leaked_bits"] < 2 * 0.0808 * first["bits"]
    probes = [each.probe for each in bodies(table.traffic, "bob").values() if each.HasField("probe")]
    assert [each.offset for each in probes if each.bits == 1 << 15] == [SPAN_BITS, 2 * SPAN_BITS]
    charges = documented.charges(documented.transcript(table.traffic, "key")[1])
    assert report["leaked_bits"] == charges.total()
