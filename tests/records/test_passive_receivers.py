"""Passive receivers: honest records get a secret, and misdescribed or filtered ones get none."""

import re
from dataclasses import replace

import numpy as np
import pytest

from harness.passive_links import SOURCES, passive_link
from harness.records import distilled, rows, simulated, submit, submit_one, with_random_bits
from harness.table import Table
from harness.traffic import bodies, kind, once
from qrecon import InputError, Source
from qrecon_alice.node import party as alice_party
from qrecon_common.base.records import BASIS, CROSS_CLICK, DOUBLE_CLICK, NO_CLICK, Records
from qrecon_common.protocol.peer import versions
from qrecon_common.security.bounds.counts import Counts
from qrecon_common.security.source import read_source
from qrecon_common.v1 import peer_pb2 as wire


def refused(sides, source):
    """Both nodes' reasons, for a block that must stop before any of its bits is published."""
    table = submit(Table(), "key", sides, source)
    table.run()
    assert [seat.state("key") for seat in table.seats] == ["failed", "failed"]
    assert "announce" not in {kind(*sent) for sent in table.traffic}
    return [seat.report("key")["reason"] for seat in table.seats]


def uncrossed(records):
    """The records of a lab that drops its cross clicks, and gives its double clicks random bits."""
    return with_random_bits(rows(records, records.codes != CROSS_CLICK))


def recoded(records, code):
    """The records with this code for every cross click."""
    return replace(
        records, codes=np.where(records.codes == CROSS_CLICK, code, records.codes).astype(np.uint8)
    )


def with_clicks(records, index, codes):
    """The records with more clicks, in those rounds of `index` that had none."""
    codes = np.concatenate([records.codes, np.broadcast_to(codes, index.shape).astype(np.uint8)])
    index, first = np.unique(np.concatenate([records.index, index.astype(np.uint64)]), return_index=True)
    return Records(codes=codes[first], index=index)


def counted_slowly(sides, source):
    """The counts that the bound should get, apart from the errors."""
    index = [np.arange(each.codes.size) if each.index is None else each.index for each in sides]
    _, hers, his = np.intersect1d(*index, return_indices=True)

    def in_key_arm(codes):
        return codes & (BASIS | CROSS_CLICK) == BASIS * source.key_basis

    alice, bob = sides[0].codes[hers], sides[1].codes[his]
    test = ~in_key_arm(alice) & ~in_key_arm(bob) & (alice != CROSS_CLICK) & (bob != CROSS_CLICK)
    key, test, cross = (
        np.bincount(alice[which] >> 2 & 3, minlength=source.levels).tolist()
        for which in (in_key_arm(alice) & in_key_arm(bob), test, in_key_arm(alice) & (bob == CROSS_CLICK))
    )
    return Counts(
        key,
        test,
        (),
        cross=cross,
        alice_cross=[int(((alice == CROSS_CLICK) & in_key_arm(bob)).sum())],
        key_arm=[int(in_key_arm(each.codes).sum()) for each in sides],
    )


@pytest.mark.parametrize(("key_basis", "splitter"), [(0, 0.5), (1, 0.7)])
@pytest.mark.parametrize("model", SOURCES)
def test_an_honest_link_gives_a_secret_from_the_right_counts(model, key_basis, splitter):
    sides, source = passive_link(model, key_basis=key_basis, splitter=splitter)
    table, report = distilled(sides, source, profile="fast")
    estimation, counts = report["estimation"], report["sifting"]["counts"]
    assert report["amplification"]["secret_bits"] > 0 and not report["warnings"]
    assert table.alice.report("key")["estimation"] == estimation
    assert "no-detector-memory" in report["assumptions"]
    assert (estimation["receiver"], estimation["proof"]) == ("passive", "own")

    def column(name, basis):
        return [each[name] for each in counts if each["basis"] == basis]

    expected, sample = counted_slowly(sides, source), column("sampled", key_basis)
    expected = replace(
        expected,
        key=np.subtract(expected.key, sample).tolist(),
        test_errors=column("errors", 1 - key_basis),
        sample=sample,
        sample_errors=column("sample_errors", key_basis),
    )
    found = source.model.estimate(expected)
    assert (estimation["min_entropy_bits"], estimation["good_rounds"]) == (
        found.min_entropy_bits,
        found.good_rounds,
    )
    assert column("cross_clicks", key_basis) == list(expected.cross)
    assert report["sifting"]["cross_clicks"] == (sides[1].codes == CROSS_CLICK).sum()


def test_the_report_says_what_each_imperfection_cost():
    sides, source = passive_link("two decoys")
    source = replace(source, intensity_tolerance=0.02, splitter_polarisation_ratio=0.98)
    estimation = distilled(sides, source, profile="fast")[1]["estimation"]
    costs = {each["name"]: each["bits"] for each in estimation["costs"]}
    assert set(costs) == {
        "detector mismatch",
        "intensity tolerance",
        "polarising splitter",
        "cross clicks",
        "dark counts",
    }
    exact = distilled(sides, replace(source, intensity_tolerance=0), profile="fast")[1]["estimation"]
    # The two runs give the double clicks different random bits.
    gained = exact["min_entropy_bits"] - estimation["min_entropy_bits"]
    assert min(costs.values()) > 0 and costs["intensity tolerance"] == pytest.approx(gained, rel=0.2)


@pytest.mark.parametrize("kept", [0, 0.1])
@pytest.mark.parametrize(("model", "side"), [("two decoys", 1), ("one decoy", 1), ("bbm92", 0), ("bbm92", 1)])
def test_dropped_cross_clicks(model, side, kept):
    (*sides,), source = passive_link(model, pulses=4_000_000 if model == "bbm92" else None)
    codes = sides[side].codes
    sides[side] = rows(
        with_random_bits(sides[side]),
        (codes != CROSS_CLICK) | (np.random.default_rng(0).random(codes.size) < kept),
    )
    for reason in refused(sides, source):
        assert "cross clicks" in reason and "dropped" in reason


@pytest.mark.parametrize("code", [NO_CLICK, DOUBLE_CLICK, DOUBLE_CLICK | BASIS])
def test_cross_clicks_given_as_no_click_or_as_one_basis(code):
    (hers, his), source = passive_link("two decoys")
    assert (
        "cross clicks have been dropped" in refused([hers, with_random_bits(recoded(his, code))], source)[1]
    )


@pytest.mark.parametrize("code", [DOUBLE_CLICK, NO_CLICK])
@pytest.mark.parametrize("claimed", ["two decoys", "bb84", "bbm92"])
def test_double_clicks_give_away_missing_cross_clicks(claimed, code):
    """These records have no index, and the pulses are overstated, so no cross click is due by their rate."""
    (_, his), _ = passive_link("two decoys")
    his, source = replace(his, index=None), passive_link(claimed)[1]
    source = replace(source, pulses=10**12, assume=[*source.assume, "cross-clicks-kept"])
    submit_one(Table().bob, "key", his, source)
    with pytest.raises(InputError, match="cross clicks have been dropped, or marked as double"):
        submit_one(Table().bob, "key", recoded(his, code), source)


@pytest.mark.parametrize("side", [0, 1])
def test_a_test_key_on_one_side_makes_no_secret_of_dropped_cross_clicks(side):
    (hers, his), source = passive_link("two decoys")
    table, sides = Table(), [hers, recoded(his, DOUBLE_CLICK) if side else uncrossed(his)]
    for seat, records in zip(table.seats, sides, strict=True):
        submit_one(seat, "key", records, source, test_key=seat is table.seats[side], profile="fast")
    table.run()
    assert all(seat.report("key")["test_key"] for seat in table.seats)
    assert ("marked as double" if side else "dropped") in " ".join(table.bob.report("key")["warnings"])


def test_records_without_an_index_are_held_against_the_pulses():
    (hers, his), source = passive_link("two decoys")

    def unindexed(his):
        return [rows(hers, his.index), replace(his, index=None)]

    assert distilled(unindexed(his), source, profile="fast")[1]["amplification"]["secret_bits"]
    assert "cross clicks have been dropped" in refused(unindexed(uncrossed(his)), source)[1]


def test_the_report_lists_the_assumption_if_none_of_alices_cross_clicks_counts():
    (hers, his), source = passive_link("bbm92")
    assert "cross-clicks-kept" not in distilled([hers, his], source, profile="fast")[1]["assumptions"]
    his = rows(his, ~np.isin(his.index, hers.index[hers.codes == CROSS_CLICK]))
    assert "cross-clicks-kept" in distilled([hers, his], source, profile="fast")[1]["assumptions"]


def test_stray_light_at_one_receiver_of_pairs_can_be_assumed():
    (hers, his), source = passive_link("bbm92")
    sides = [hers, with_clicks(his, np.arange(5000, 6000), CROSS_CLICK)]
    assert "bursts of stray light" in refused(sides, source)[1]
    source = replace(source, assume=[*source.assume, "cross-clicks-kept"])
    assert distilled(sides, source, profile="fast")[1]["amplification"]["secret_bits"]


def test_dark_counts_may_be_unequal_and_outnumber_an_arms_photons():
    (hers, his), source = passive_link("bbm92")
    rounds = np.flatnonzero(np.random.default_rng(0).random(int(his.index[-1])) < 4e-3)
    sides = [hers, with_clicks(his, rounds, BASIS)]
    assert "uneven" in refused(sides, source)[1]
    source = replace(source, dark_count_probability=4e-3)
    assert distilled(sides, source, profile="fast")[1]["amplification"]["secret_bits"]


def test_a_polarising_splitter_may_move_the_share_of_each_basis():
    sides, source = passive_link("bb84", efficiencies=(0.5, 0.5, 0.42, 0.42), pulses=100_000)
    source = replace(source, detector_mismatch=0)
    assert "contradict the splitter" in refused(sides, source)[1]
    source = replace(source, splitter_polarisation_ratio=0.8)
    assert distilled(sides, source, profile="fast")[1]["amplification"]["secret_bits"]


def test_cross_clicks_dropped_from_alices_records_alone():
    (hers, his), source = passive_link("two decoys")
    index = uncrossed(his).index
    reasons = refused([replace(rows(hers, index), index=index), his], source)
    assert "Alice has a record of only 0 of the" in reasons[1]


def test_a_lab_cannot_assume_its_dropped_cross_clicks_away():
    (hers, his), source = passive_link("two decoys")
    source = replace(source, assume=[*source.assume, "cross-clicks-kept"])
    assert "cross clicks have been dropped" in refused([hers, uncrossed(his)], source)[1]


def test_where_no_cross_click_is_due_the_report_lists_the_assumption():
    (hers, his), source = passive_link("bb84")
    assert "cross-clicks-kept" in distilled([hers, uncrossed(his)], source)[1]["assumptions"]


@pytest.mark.parametrize(
    ("model", "claim", "cause"),
    [
        ("two decoys", {"splitter": 0.6}, "splitter"),
        ("bb84", {"splitter": 0.4}, "splitter"),
        ("bbm92", {"splitter": [0.6, 0.5]}, "splitter"),
        ("bbm92", {"splitter": [0.5, 0.4]}, "splitter"),
        ("two decoys", {"key_basis_probability": 0.68}, "key_basis_probability"),
        ("two decoys", {"key_basis_probability": 0.72}, "key_basis_probability"),
        ("bb84", {"key_basis": 1}, "key_basis"),
        ("two decoys", {"hold_off_rounds": 50}, "hold_off_rounds"),
        ("bbm92", {"hold_off_rounds": 1}, "hold_off_rounds"),
        ("bbm92", {"singles": [1000, 1000]}, "singles"),
    ],
)
def test_a_claim_that_the_records_contradict(model, claim, cause):
    sides, source = passive_link(model)
    for reason in refused(sides, replace(source, **claim)):
        assert cause in reason


@pytest.mark.parametrize("model", ["bb84", "bbm92"])
def test_uneven_outcomes_name_the_mismatch_that_would_fit(model):
    sides, source = passive_link(
        model, efficiencies=(0.5, 0.5, 0.65, 0.35), pulses=100_000 * (1 if model == "bb84" else 20)
    )
    assert re.search(r"these records need 0\.(29|3)", " ".join(refused(sides, source)))


def test_a_hardware_hold_off_needs_no_assumption():
    (hers, his), source = passive_link("bb84")
    live, kept = 0, []
    for row, index in enumerate(his.index.tolist()):
        if index >= live:
            live = index + 3
            kept.append(row)
    sides = [hers, rows(his, kept)]
    report = distilled(sides, replace(source, assume=[], hold_off_rounds=2))[1]
    assert report["amplification"]["secret_bits"] and "no-detector-memory" not in report["assumptions"]
    assert "two clicks 3 rounds apart" in refused(sides, replace(source, hold_off_rounds=3))[1]


def test_coincidences_alone_need_the_singles_stated():
    sides, source = passive_link("bbm92")
    _, *which = np.intersect1d(*(each.index for each in sides), return_indices=True)
    paired = [rows(each, at) for each, at in zip(sides, which, strict=True)]
    for reason in refused(paired, source):
        assert "coincidences alone" in reason
    stated = distilled(paired, replace(source, singles=[10**6, 10**6]))[1]["estimation"]
    assert 0 < stated["good_rounds"] < distilled(sides, source)[1]["estimation"]["good_rounds"]


def test_a_few_clicks_without_a_partner_do_not_make_coincidences_whole_records():
    sides, source = passive_link("bbm92")
    both = np.intersect1d(*(each.index for each in sides))
    sides = [rows(each, np.isin(each.index, both) | (each.index < 10_000)) for each in sides]
    assert "coincidences alone" in refused(sides, source)[1]


def test_cross_clicks_under_an_active_receiver():
    sides, _ = passive_link("two decoys")
    active = Source(
        detector_mismatch=0.05, dark_count_probability=1e-5, epsilon=1e-3, **SOURCES["two decoys"]
    )
    with pytest.raises(InputError, match=r'is a cross click.*receiver = "passive"'):
        submit_one(Table().bob, "key", sides[1], active)
    report = distilled(sides, active, test_key=True, profile="fast")[1]
    assert report["test_key"] and "cross clicks, which were dropped" in report["warnings"][0]


def test_without_a_source_cross_clicks_are_no_detections():
    sides, _ = passive_link("bbm92")
    report = distilled(sides, profile="fast")[1]
    assert report["sifting"]["detections"] == uncrossed(sides[1]).codes.size
    assert report["verified_bits"] and report["qber_measured"] < 0.04


def test_records_that_span_more_than_the_stated_pulses():
    sides, source = passive_link("two decoys")
    for seat, records in zip(Table().seats, sides, strict=True):
        with pytest.raises(InputError, match="the source states only 1,000,000 pulses"):
            submit_one(seat, "key", records, replace(source, pulses=10**6))


@pytest.fixture(params=["alice", "bob"])
def one_node_lacks_the_feature(request, monkeypatch):
    fewer = [each for each in versions.FEATURES if each != "receivers"]
    if request.param == "alice":
        offer = wire.Capabilities(version=versions.VERSION, features=fewer)
        monkeypatch.setattr(alice_party, "CAPABILITIES", offer.SerializeToString())
    else:
        monkeypatch.setattr(versions, "FEATURES", fewer)


@pytest.mark.parametrize("needs", ["passive", "tolerance"])
def test_a_peer_that_lacks_the_feature_learns_nothing(one_node_lacks_the_feature, needs):
    sides, source = (
        passive_link("bb84") if needs == "passive" else simulated("two decoys", intensity_tolerance=0.01)
    )
    table = submit(Table(), "key", sides, source)
    table.run()
    assert all("upgrade qrecon" in seat.report("key")["reason"] for seat in table.seats)
    assert not bodies(table.traffic, "bob")


UNEQUAL = {"detector_mismatch": 0.05, "dark_count_probability": 6e-7}


def test_an_active_receiver_gets_the_cheaper_mismatch_term_unasked():
    report = distilled(*simulated("bb84", **UNEQUAL))[1]
    assert report["estimation"]["proof"] == "own" and report["estimation"]["phase_error"] < 0.12


def test_with_an_older_peer_it_keeps_the_published_term(one_node_lacks_the_feature):
    report = distilled(*simulated("bb84", **UNEQUAL))[1]
    assert report["estimation"]["proof"] == "published" and report["estimation"]["phase_error"] > 0.2


@pytest.mark.parametrize(
    ("role", "step", "field"),
    [
        ("bob", "detections", "crosses"),
        ("alice", "settings", "crosses"),
        ("alice", "settings", "key_arm_rounds"),
    ],
)
def test_altered_announcements_release_nothing(role, step, field):
    def alter(_, message):
        announcement = getattr(message, step)
        value = getattr(announcement, field)
        setattr(
            announcement, field, value - 1 if isinstance(value, int) else bytes([value[0] ^ 128]) + value[1:]
        )

    table = submit(Table(), "key", *passive_link("bbm92"), profile="fast")
    table.run_through_faults(tamper=once(role, step, alter))
    assert "done" not in [seat.state("key") for seat in table.seats]


PASSIVE_TOML = """
protocol = "decoy-bb84"
intensities = [0.5, 0.15, 0.0002]
probabilities = [0.7, 0.2, 0.1]
intensity_tolerance = 0.03
receiver = "passive"
splitter = 0.5
key_basis_probability = 0.8
detector_mismatch = 0.05
dark_count_probability = 6e-7
pulses = 1_000_000_000
assume = ["no-detector-memory"]
"""


def test_a_passive_source_survives_the_file_and_the_wire(tmp_path):
    (path := tmp_path / "source.toml").write_text(PASSIVE_TOML)
    source = read_source(path)
    path.write_text(source.to_toml())
    assert (
        read_source(path) == Source.from_proto(source.to_proto()) == source != replace(source, splitter=0.6)
    )


@pytest.mark.parametrize(
    ("line", "instead", "message"),
    [
        ("assume", "", "can learn the whole key.*hold_off_rounds.*no-detector-memory"),
        ("assume", "hold_off_rounds = 0", "1 or more"),
        ("assume", "hold_off_rounds = 50e-9", "whole number"),
        ("splitter", "", "needs splitter"),
        ("splitter", "splitter = 50", "between 0 and 1, and is not 50"),
        ("splitter", 'splitter = "50:50"', "must be a number"),
        ("key_basis_probability", "", "needs key_basis_probability"),
        ("pulses", "", "needs pulses"),
        ("dark_count_probability", "", "needs a dark_count_probability"),
        ("receiver", "", 'splitter belongs to receiver = "passive"'),
        ("receiver", 'receiver = "Passive"', 'use "active" or "passive"'),
        ("intensity_tolerance", "intensity_tolerance = 3", "such as 0.03 for 3%"),
        ("intensity_tolerance", "intensity_tolerance = 0.6", "could be equal"),
        ("intensities", "intensities = [0.99, 0.15, 0.0002]", "at 1 photon or below"),
        ("intensity_tolerance", 'inequalities = "published"', "no published bound covers"),
    ],
)
def test_a_wrong_passive_source_is_refused(tmp_path, line, instead, message):
    lines = [instead if each.startswith(f"{line} =") else each for each in PASSIVE_TOML.splitlines()]
    (path := tmp_path / "source.toml").write_text("\n".join(lines))
    with pytest.raises(InputError, match=message):
        read_source(path)
