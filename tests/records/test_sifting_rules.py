"""Each rule of the sifting and estimation stages, against a peer who breaks it."""

import numpy as np
import pytest

from harness.records import sift, simulated, submit
from harness.table import Table
from harness.traffic import kind, message, once
from qrecon_common.base.records import MAX_INDEX, PAGE_ROWS, Records


def breach(sides, source, tamper):
    table = submit(Table(), "key", sides, source)
    errors = table.run_through_faults(tamper=tamper)
    return errors[0] if errors else "no error"


def plain(count):
    codes = np.random.default_rng(0).integers(4, size=count, dtype=np.uint8)
    return 2 * [Records(codes=codes, index=2 * np.arange(count, dtype=np.uint64))]


def gaps(*first):
    """Of 1,001 detections, which makes the last byte of a string of settings mostly padding."""
    return np.r_[np.array(first, "<u8"), np.ones(1000 - len(first), "<u8")].tobytes()


def given(step, **fields):
    def change(_, parsed):
        for name, value in fields.items():
            setattr(parsed if name == step == "held" else getattr(parsed, step), name, value)

    return once("alice" if step in ("held", "settings") else "bob", step, change)


@pytest.mark.parametrize(
    ("step", "fields", "cause"),
    [
        ("detections", {"gaps": bytes(7)}, "wrong length"),
        ("detections", {"gaps": gaps(1, 0)}, "out of order"),
        ("detections", {"gaps": gaps(2**63, 2**63)}, "out of order"),
        ("detections", {"gaps": gaps(), "first_index": MAX_INDEX - 999}, "out of order"),
        ("held", {"held": bytes(125)}, "wrong length"),
        ("bases", {"bases": bytes(127)}, "wrong length"),
        ("bases", {"bases": bytes(125) + b"\x40"}, "not padded"),
        ("settings", {"levels_low": b"\x80" + bytes(125), "levels_high": b"\x80" + bytes(125)}, "intensity"),
    ],
)
def test_a_malformed_page(step, fields, cause):
    assert cause in breach(plain(1001), None, given(step, **fields))


@pytest.mark.parametrize(
    ("model", "plane"), [("bb84", "levels_low"), ("bb84", "levels_high"), ("one decoy", "levels_high")]
)
def test_an_intensity_that_the_source_lacks(model, plane):
    def change(_, reply):
        reply.settings.levels_low = bytes(len(reply.settings.bases))
        setattr(reply.settings, plane, b"\x80" + reply.settings.levels_low[1:])

    assert "that the source lacks" in breach(*simulated(model), once("alice", "settings", change))


def test_a_round_cannot_be_named_on_two_pages():
    def again(role, envelope):
        if kind(role, envelope) == "detections" and envelope.frame == 2:
            request = message(role, envelope)
            request.detections.first_index = 2 * (PAGE_ROWS - 1)
            envelope.body = request.SerializeToString()
        return [envelope]

    assert "out of order" in breach(plain(PAGE_ROWS + 9), None, again)


@pytest.mark.parametrize(("early", "step"), [("sample", "bases"), ("detections", "bases")])
def test_a_step_out_of_turn(early, step):
    change = once("bob", step, lambda _, request: getattr(request, early).SetInParent())
    assert f"{early.title()} is not due" in breach(plain(1001), None, change)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("short", "wrong size"),
        ("beyond", "names no detection"),
        ("repeated", "repeats a round"),
        ("test basis", "leaves the key basis"),
    ],
)
def test_a_wrong_sample(fault, cause):
    sides, source = simulated("one decoy")
    sifted = sift(sides)

    def change(_, request):
        positions = request.sample.positions
        if fault == "short":
            positions.pop()
        else:
            outside = int(sifted.position[sifted.basis != source.key_basis][-1])
            positions[-1] = {"beyond": sides[1].codes.size, "repeated": positions[0]}.get(fault, outside)

    assert cause in breach(sides, source, once("bob", "sample", change))


@pytest.mark.parametrize("step", ["announce", "bits"])
def test_announced_bits_of_the_wrong_length(step):
    def change(_, parsed):
        (parsed.announce if step == "announce" else parsed).bits += bytes(1)

    sender = "bob" if step == "announce" else "alice"
    assert "wrong length" in breach(*simulated("bb84"), once(sender, step, change))
