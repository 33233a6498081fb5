"""A third scheme, from the files in toy_scheme/, runs on the stages as they are."""

import sys
from importlib import import_module
from pathlib import Path

import pytest

from harness.table import Table
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import PeerError
from qrecon_common.config import options
from qrecon_common.protocol.machine import ProtocolState
from qrecon_common.protocol.schemes import all_schemes
from qrecon_common.v1 import peer_pb2 as wire

BITS = 5000
PACKAGES = {
    "protocol": "qrecon_common.protocol.schemes",
    "alice": "qrecon_alice.schemes",
    "bob": "qrecon_bob.schemes",
}


@pytest.fixture(autouse=True)
def toy_scheme(monkeypatch):
    """Does what copying the three files into the source and naming the scheme in SCHEMES would."""
    for folder, name in PACKAGES.items():
        package = import_module(name)
        files = Path(__file__).parent / "toy_scheme" / folder
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(files)])
    monkeypatch.setattr(options, "SCHEMES", (*options.SCHEMES, "hamming"))
    all_schemes.cache_clear()
    yield
    all_schemes.cache_clear()
    for name in [name for name in sys.modules if ".schemes.hamming" in name]:
        del sys.modules[name]


def keys_that_differ_at(*positions):
    alices, _ = simulate_keys(BITS, 0, seed=1)
    bits = alices.to_bits().copy()
    bits[list(positions)] ^= 1
    return alices, Key.from_bits(bits)


def test_it_reconciles_a_key_and_is_charged_by_its_own_rules():
    table, keys = Table(), keys_that_differ_at(1234)
    report = table.reconcile(keys, scheme="hamming")
    assert table.bob.key("key") == keys[0]
    assert (report["scheme"], report["corrected_errors"], len(report["frames"])) == ("hamming", 1, 5)
    assert report["leakage"]["syndromes"] == 5 * 16


def test_the_stage_discards_a_frame_that_it_corrects_wrongly():
    # Two errors in one byte stay in one frame when the key is shuffled.
    report = Table().reconcile(keys_that_differ_at(0, 1), scheme="hamming")
    assert sorted(each["outcome"] for each in report["frames"]) == ["unverified", *4 * ["verified"]]


@pytest.mark.parametrize("role", ["alice", "bob"])
def test_it_goes_on_after_a_restart(role):
    table, keys = Table(), keys_that_differ_at(1234)
    table.submit("key", keys, scheme="hamming")
    table.run_until("bob", "verify")
    getattr(table, role).crash()
    table.reconnect()
    table.run()
    assert table.agreed("key")["verified_bits"] == BITS


def test_alices_budget_holds_for_it():
    table = Table(reconcile={"leak_budget": 0.01})
    table.submit("key", keys_that_differ_at(1234), scheme="hamming")
    table.run()
    assert table.alice.state("key") == "failed" and "budget" in table.alice.block("key").detail


def test_no_scheme_gets_more_hashes_than_epsilon_allows_for():
    state = ProtocolState()

    def exchange(number, request, **reply):
        state.request(place := state.stage.place(number), wire.Request(**request))
        state.reply(place, wire.Reply(**reply))

    start = {"version": 2, "key_bits": BITS, "default_profile": "fast", "options": {"scheme": "hamming"}}
    exchange(0, {"start": start}, accept={"leak_budget": 1, "frames_in_flight": 1})
    exchange(1, {"open": {}}, syndromes=bytes(2))
    for _ in range(4):
        exchange(1, {"verify": {"seed": 1}}, equal=False)
        # As a scheme that repairs without limit would leave it.
        state.stage.frames[1].state = "decoding"
    with pytest.raises(PeerError, match="Verify"):
        exchange(1, {"verify": {"seed": 1}}, equal=True)
