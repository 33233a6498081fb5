"""What sifting keeps, and what the two stages say on the link."""

from dataclasses import replace

import numpy as np
import pytest

from harness.records import CLEAN, MODELS, bits_of, distilled, rows, sift, simulated, submit, with_random_bits
from harness.table import Table
from harness.traffic import bodies, kind, message
from qrecon_bob.qber.intensities import from_announcements
from qrecon_bob.stages.sift import draw_distinct
from qrecon_common.base.records import BIT, DOUBLE_CLICK, NO_CLICK, PAGE_ROWS, Records
from qrecon_common.protocol.storage import Kind
from qrecon_common.security.bounds.counts import Counts


def by_position(count, seed=0):
    rng = np.random.default_rng(seed)
    alice, bob = rng.integers(12, size=count, dtype=np.uint8), rng.integers(4, size=count, dtype=np.uint8)
    wrong = rng.random(count) < 0.01
    return alice, np.where((alice ^ bob) & 2, bob, alice & 3 ^ wrong).astype(np.uint8)


def layout(name, count):
    alice, bob = by_position(count)
    rng = np.random.default_rng(1)
    if name == "position":
        return Records(codes=alice), Records(codes=bob)
    if name == "no click":
        return Records(codes=alice), Records(codes=np.where(rng.random(count) < 0.7, np.uint8(NO_CLICK), bob))
    gaps = rng.integers(1, 2**34 if name == "wide gaps" else 300, count, dtype=np.uint64)
    index = np.arange(count, dtype=np.uint64) if name == "every pulse" else gaps.cumsum()
    hers, his = {"every pulse": (1, 0.01), "missing": (0.8, 0.9)}.get(name, (1, 1))
    return [
        rows(Records(codes=codes, index=index), rng.random(count) < share)
        for codes, share in ((alice, hers), (bob, his))
    ]


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("position", 1001),
        ("position", PAGE_ROWS),
        ("indexed", PAGE_ROWS + 1),
        ("wide gaps", 3003),
        ("no click", 5005),
        ("every pulse", 17 * PAGE_ROWS + 5),
        ("missing", 2 * PAGE_ROWS + 77),
    ],
)
def test_without_a_source_the_key_is_both_bases_as_numpy_sifts_them(name, count):
    sides = layout(name, count)
    (table, report), expected = distilled(sides), sift(sides)
    assert np.array_equal(bits_of(table.bob.key("key")), expected.alice)
    assert report["amplification"] is report["estimation"] is None
    assert report["sifting"]["announced_bits"] == 0
    assert len(report["sifting"]["counts"]) == 6
    for each in report["sifting"]["counts"]:
        here = (expected.basis == each["basis"]) & (expected.level == each["intensity"])
        wrong = (expected.alice != expected.bob)[here]
        assert (each["detections"], each["errors"]) == (wrong.size, wrong.sum())
    assert any("no record of" in each for each in report["warnings"]) == (name == "missing")


def test_a_double_click_gets_a_random_bit():
    alice, bob = by_position(40_000)
    alice[::20] = bob[::20] = 0
    bob[::20] |= DOUBLE_CLICK
    sides = Records(codes=alice), Records(codes=bob)
    expected = sift(sides)
    others = (expected.alice != expected.bob).sum()
    assert 850 < distilled(sides)[1]["corrected_errors"] - others < 1150


def counts_of(sifted, sampled, source):
    test, wrong = sifted.basis != source.key_basis, sifted.alice != sifted.bob
    parts = ~test & ~sampled, test, test & wrong, sampled, sampled & wrong
    return Counts(*(np.bincount(sifted.level[part], minlength=source.levels) for part in parts))


def test_bits_announced_in_several_pieces_give_the_same_counts(monkeypatch):
    sides, source = simulated("two decoys")
    sides = [with_random_bits(each) for each in sides]
    whole = distilled(sides, source)[1]["sifting"]
    monkeypatch.setattr("qrecon_common.protocol.stages.estimate._PIECE_BITS", 4096)
    table, report = distilled(sides, source)
    assert report["sifting"] == whole
    assert (
        [kind(*each) for each in table.traffic].count("announce") == -(-whole["announced_bits"] // 8192) > 2
    )


@pytest.mark.parametrize("key_basis", [0, 1])
@pytest.mark.parametrize("model", MODELS)
def test_each_model_gives_a_secret_and_announces_only_the_test_basis_and_the_sample(model, key_basis):
    sides, source = simulated(model)
    sides = [replace(each, codes=with_random_bits(each).codes ^ 2 * key_basis) for each in sides]
    (table, report), expected = distilled(sides, replace(source, key_basis=key_basis)), sift(sides)
    requests, replies = (bodies(table.traffic, role).values() for role in ("bob", "alice"))
    sample = [at for each in requests for at in each.sample.positions]
    sampled = np.isin(expected.position, sample)
    public = sampled | (expected.basis != key_basis)
    assert bool(sample) == (model == "one decoy")
    assert sampled.sum() == len(sample) == source.model.sample_size((expected.basis == key_basis).sum())
    assert b"".join(each.announce.bits for each in requests) == np.packbits(expected.bob[public]).tobytes()
    assert b"".join(each.bits for each in replies) == np.packbits(expected.alice[public]).tobytes()
    assert (report["key_bits"], report["sifting"]["announced_bits"]) == ((~public).sum(), 2 * public.sum())
    for each in report["sifting"]["counts"]:
        here = (expected.basis == each["basis"]) & (expected.level == each["intensity"])
        rest, drawn = ((expected.alice != expected.bob)[here & part] for part in (~sampled, sampled))
        assert (each["detections"], each["errors"]) == (rest.size, rest.sum())
        assert (each["sampled"], each["sample_errors"]) == (drawn.size, drawn.sum())
    bound = report["estimation"]["min_entropy_bits"]
    claimed = replace(source, key_basis=key_basis)
    found = claimed.model.estimate(counts_of(expected, sampled, claimed))
    assert bound == found.min_entropy_bits
    assert {each["name"]: each["value"] for each in report["estimation"]["epsilons"]} == found.epsilons
    assert report["amplification"]["epsilon"] == source.epsilon != 1e-10
    assert (report["estimation"]["model"], report["estimation"]["decoys"]) == (
        source.protocol,
        source.levels - 1,
    )
    assert report["amplification"]["min_entropy_bits"] == bound
    assert 0 < table.bob.key("key").length < bound - report["leaked_bits"]


def test_nothing_said_before_reconciliation_depends_on_a_key_bit():
    (sides, source), said = simulated("two decoys"), []
    for flip in (0, BIT):
        codes = [with_random_bits(each).codes for each in sides]
        flipped = [
            replace(side, codes=np.where(each & 2, each, each ^ flip))
            for side, each in zip(sides, codes, strict=True)
        ]
        table = submit(Table(), "key", flipped, source)
        table.run_until("bob", "open")
        said.append([(role, each.body) for role, each in table.traffic if each.stage in (20, 30)])
    assert said[0] == said[1] != []


def test_alice_tells_no_setting_until_she_has_every_detection():
    table = submit(Table(), "key", layout("indexed", 2 * PAGE_ROWS + 9))
    table.run_until("bob", "sample")
    hers = [kind(role, each) for role, each in table.traffic if role == "alice" and each.stage == 20]
    assert hers == 3 * ["held"] + 3 * ["settings"]


def test_alice_refuses_bases_that_come_before_the_last_detections():
    def hasty(role, envelope):
        if kind(role, envelope) == "detections" and envelope.frame == 2:
            request = message(role, envelope)
            request.bases.bases = bytes(2)
            envelope.body = request.SerializeToString()
        return [envelope]

    table = submit(Table(), "key", layout("indexed", PAGE_ROWS + 9))
    assert "Bases is not due" in table.run_through_faults(tamper=hasty)[0]
    assert "settings" not in [kind(*each) for each in table.traffic]


def drawn(size, population, random):
    move = draw_distinct(size, population)
    try:
        effect = next(move)
        while True:
            effect = move.send(random(effect.size))
    except StopIteration as stop:
        return stop.value


def test_every_subset_is_as_likely_a_sample():
    random = np.random.default_rng(3).bytes
    _, counts = np.unique([drawn(2, 5, random) for _ in range(3000)], axis=0, return_counts=True)
    assert counts.size == 10
    assert ((counts - 300) ** 2 / 300).sum() < 28
    # A plain remainder would put half of these in the first third.
    assert 0.3 < (drawn(3000, 3 * 2**30, random) < 2**30).mean() < 0.37


def test_the_sample_is_fresh_and_spread_over_the_block():
    (sides, source), samples = simulated("one decoy"), []
    for _ in range(2):
        table = submit(Table(), "key", sides, source)
        table.run_until("bob", "sample")
        samples.append([at for each in bodies(table.traffic, "bob").values() for at in each.sample.positions])
        quarters, _ = np.histogram(samples[-1], 4, (0, sides[1].codes.size))
        assert quarters.min() > 0.18 * quarters.sum()
    assert len(set(samples[0]) & set(samples[1])) < len(samples[0]) / 4


def test_a_prior_for_each_intensity_lowers_the_leakage(monkeypatch):
    noisy = replace(CLEAN, km=50, detector_efficiency=0.25, dark_count_probability=2e-4)
    sides, source = simulated("two decoys", fibre=noisy, detections=300_000, probabilities=(0.3, 0.2, 0.5))
    grouped = distilled(sides, source)[1]

    def one_prior(given):
        return replace(from_announcements(given), groups=((1.0, 1.0),), masks=())

    monkeypatch.setattr("qrecon_bob.schemes.rate_adaptive.planning.from_announcements", one_prior)
    plain = distilled(sides, source)[1]
    assert grouped["verified_bits"] == plain["verified_bits"] > 0
    assert grouped["leaked_bits"] < 0.9 * plain["leaked_bits"]


@pytest.mark.parametrize("ending", ["sifted", "cancelled", "acknowledged"])
def test_records_are_erased(ending):
    table = submit(Table(), "key", *simulated("bb84"))

    def held(seat):
        return {kind for (kind,) in seat.store.database.rows("SELECT DISTINCT kind FROM pieces")}

    assert all(Kind.RECORDS in held(seat) for seat in table.seats)
    table.run_until("bob", "announce" if ending == "sifted" else "sample")
    if ending == "cancelled":
        table.bob.call(lambda party: party.cancel("key"))
    if ending != "sifted":
        table.run()
    for seat in table.seats:
        if ending == "acknowledged":
            seat.call(lambda party: party.acknowledge(party.store.blocks.require("key")))
        assert held(seat) == ({Kind.SIFTED, Kind.ANNOUNCED} if ending == "sifted" else set())
