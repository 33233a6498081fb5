"""Records with the faults that real labs have get no secret, and honest ones do."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from harness.faulty_links import faulty_link
from harness.records import CLEAN, distilled, rows, simulated, submit, submit_one, with_random_bits
from harness.table import Table
from harness.traffic import kind
from qrecon import InputError, Source
from qrecon.quantum import Fibre, default_source, simulate_block
from qrecon_common.base.records import BASIS, DOUBLE_CLICK, NO_CLICK, Records
from qrecon_common.security.source import read_source

FAULTS = {
    "short loop": ({"loop": 1000}, "bits repeat every 1,000 rounds"),
    "loop so short that it is uneven": ({"loop": 127}, "Alice's pattern generator"),
    "long loop": ({"loop": 65_536}, "bits repeat every 65,536 rounds"),
    "loop in every pulse": ({"loop": 99_991, "every_pulse": True}, "bits repeat every 99,991 rounds"),
    "looped bases": ({"loop": 32_767, "looped": ["basis"]}, "Alice's bases repeat every 32,767 rounds"),
    "looped intensities": ({"loop": 5000, "looped": ["level"]}, "intensities repeat every 5,000 rounds"),
    "bases in halves": ({"bobs_bases": lambda index, _: index > 800_000}, "Bob's bases follow a schedule"),
    "periodic bases": ({"bobs_bases": lambda index, _: index % 5 == 4}, "Bob's bases repeat every 5 rounds"),
    "copied bases": ({"bobs_bases": lambda _, hers: hers}, "bases agree in every round"),
    "partly copied bases": (
        {
            "bobs_bases": lambda index, hers: np.where(
                index % 7, np.random.default_rng(0).permutation(hers), hers
            )
        },
        "Bob's bases depend on Alice's",
    ),
    "wrong probabilities": ({"stated": (0.75, 0.15, 0.1)}, "more often than any lossy channel allows"),
    "wrong probabilities in every pulse": (
        {"stated": (0.71, 0.19, 0.1), "every_pulse": True},
        "of Alice's pulses have the intensity 0.5",
    ),
    "dead detector": ({"test_detector": 0.0}, "one of Bob's detectors is dead"),
    "weak detector": ({"test_detector": 0.8}, "these records need 0.1"),
    "dropped double clicks": ({"bright": True}, "show no double one"),
}


@cache
def faulty(name):
    return faulty_link(**FAULTS[name][0])


def reasons(table, key_id="key"):
    return [seat.report(key_id)["reason"] for seat in table.seats]


def refused(sides, source, **options):
    """Both nodes' reasons, for a block that must stop before any of its bits is published."""
    table = submit(Table(), "key", sides, source, **options)
    table.run()
    assert [seat.state("key") for seat in table.seats] == ["failed", "failed"]
    assert "announce" not in [kind(role, each) for role, each in table.traffic]
    return " ".join(reasons(table))


def test_the_honest_link_gives_a_secret_with_nothing_assumed():
    table, _ = distilled(*faulty_link(), marks_clicks=True)
    for report in (seat.report("key") for seat in table.seats):
        assert report["amplification"]["secret_bits"] > 1000
        assert (report["warnings"], report["assumptions"]) == ([], [])


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_stops_the_key_and_is_named(name):
    assert FAULTS[name][1] in refused(*faulty(name), marks_clicks=True)


@pytest.mark.parametrize("name", ["short loop", "bases in halves", "wrong probabilities", "weak detector"])
@pytest.mark.parametrize("marking", ["alice", "bob"])
def test_one_sides_test_key_runs_to_the_end_with_the_warning(name, marking):
    (sides, source), table = faulty(name), Table()
    for seat, records in zip(table.seats, sides, strict=True):
        submit_one(seat, "key", records, source, test_key=seat is getattr(table, marking))
    table.run()
    reports = [seat.report("key") for seat in table.seats]
    assert all(each["test_key"] and each["amplification"]["secret_bits"] for each in reports)
    assert FAULTS[name][1] in str([each["warnings"] for each in reports])


def test_the_peer_names_the_cause_too():
    table = submit(Table(), "key", *faulty("short loop"))
    table.run()
    assert "loop" in table.bob.report("key")["reason"]


def test_refused_records_run_again_under_the_right_source():
    sides, wrong = faulty("wrong probabilities")
    table = submit(Table(), "key", sides, wrong)
    table.run()
    _, report = distilled(sides, replace(wrong, probabilities=(0.7, 0.2, 0.1)), table=table)
    assert report["amplification"]["secret_bits"]
    assert not report["leakage"]["earlier_attempts"]


def test_one_decoy_with_wrong_probabilities():
    sides, source = simulated("one decoy")
    table = submit(Table(), "key", sides, replace(source, probabilities=(0.44, 0.56)))
    table.run()
    assert table.bob.state("key") == "failed"
    assert "more often than any lossy channel allows" in table.bob.report("key")["reason"]


def test_intensities_that_follow_the_basis():
    (alice, bob), source = faulty_link()
    kept = (alice.codes & BASIS == 0) | (alice.codes < 4) | (alice.index % 4 == 0)
    assert "intensities depend on her bases" in refused([rows(alice, kept), rows(bob, kept)], source)


def test_one_file_for_both_sides_cannot_be_assumed_away():
    (alice, _), source = faulty_link()
    assert "one file was given for both sides" in refused([alice, alice], source)
    table = submit(Table(), "key", [alice, alice], replace(source, assume=["sifted-beforehand"]))
    table.run()
    assert table.bob.state("key") == "failed"
    assert "one file seems to have been given for both" in table.bob.report("key")["reason"]


@pytest.mark.parametrize("name", ["short loop", "periodic bases", "wrong probabilities", "dead detector"])
def test_no_assumption_lifts_a_contradiction(name):
    sides, source = faulty(name)
    assert FAULTS[name][1] in refused(
        sides, replace(source, assume=["sifted-beforehand", "random-double-clicks"])
    )


def sifted_beforehand():
    sides, source = simulated("two decoys")
    same = (sides[0].codes ^ sides[1].codes) & BASIS == 0
    return [rows(each, same) for each in sides], source


def biased_pairs():
    sides, source = simulated("bbm92", detections=20_000)
    kept = (sides[0].codes & 1 == 0) | (np.random.default_rng(0).random(sides[0].codes.size) < 0.7)
    return [rows(each, kept) for each in sides], source


def own_random_bits():
    sides, source = simulated("two decoys")
    return [with_random_bits(each) for each in sides], source


@pytest.mark.parametrize(
    ("name", "link"),
    [
        ("sifted-beforehand", sifted_beforehand),
        ("biased-source", biased_pairs),
        ("random-double-clicks", own_random_bits),
    ],
)
def test_an_innocent_cause_is_accepted_by_name(name, link):
    sides, source = link()
    marks = name == "random-double-clicks"
    assert f'assume = ["{name}"]' in refused(sides, source, marks_clicks=marks)
    table, _ = distilled(sides, replace(source, assume=[name]), marks_clicks=marks)
    for seat in table.seats:
        report = seat.report("key")
        assert report["amplification"]["secret_bits"]
        assert name in report["assumptions"]
        assert not report["warnings"]


def test_both_sides_must_make_the_assumption():
    (sides, source), table = biased_pairs(), Table()
    submit_one(table.alice, "key", sides[0], source)
    submit_one(table.bob, "key", sides[1], replace(source, assume=["biased-source"]))
    table.run()
    assert all("sources differ" in reason for reason in reasons(table))


def test_records_without_marks_list_what_is_assumed_of_double_clicks():
    table, _ = distilled(*own_random_bits())
    assert [seat.report("key")["assumptions"] for seat in table.seats] == 2 * [["random-double-clicks"]]


def test_rounds_marked_as_empty_count_as_marks():
    (alice, bob), source = faulty_link(bright=True, every_pulse=True)
    codes = np.full(alice.codes.size, NO_CLICK, np.uint8)
    codes[bob.index] = bob.codes
    assert "show no double one" in refused([Records(codes=alice.codes), Records(codes=codes)], source)


def test_a_block_refused_for_its_double_clicks_lists_no_assumption_about_them():
    table = submit(Table(), "key", *faulty("dropped double clicks"), marks_clicks=True)
    table.run()
    assert table.bob.report("key")["assumptions"] == []


def test_an_index_of_clock_ticks_hides_no_dropped_double_clicks():
    sides, source = faulty("dropped double clicks")
    in_ticks = [replace(each, index=each.index * np.uint64(10_000) + np.uint64(7)) for each in sides]
    assert "show no double one" in refused(in_ticks, source, marks_clicks=True)


def test_no_double_click_is_due_from_single_photons_or_over_a_long_fibre():
    far = replace(CLEAN, km=150, dark_count_probability=1e-8)
    for sides, source in (simulated("bb84"), simulated("one decoy", fibre=far)):
        single = sides[1].codes & DOUBLE_CLICK == 0
        _, report = distilled([rows(each, single) for each in sides], source, marks_clicks=True)
        assert report["amplification"]["secret_bits"]
        assert report["assumptions"] == ["random-double-clicks"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('assume = ["everything"]', "'everything' cannot be assumed under .*; use"),
        ('assume = ["biased-source"]', "'biased-source' cannot be assumed under"),
        ("assume = true", "assume is a list of names"),
        ('simulated = "no"', "simulated must be true or false"),
    ],
)
def test_a_wrong_assumption_is_refused(line, cause, tmp_path):
    (path := tmp_path / "source.toml").write_text(default_source(Fibre()).to_toml() + line)
    with pytest.raises(InputError, match=cause):
        read_source(path)


def test_a_simulated_source_makes_a_test_key(tmp_path):
    block = simulate_block(CLEAN, Source(protocol="bbm92", detector_mismatch=0), pulses=1000)
    (path := tmp_path / "source.toml").write_text(block.source.to_toml())
    assert read_source(path).simulated
    sides, source = simulated("bb84")
    _, report = distilled(sides, replace(source, simulated=True), table=Table(auth={"refill_keys": 1}))
    assert report["test_key"]
    assert report["amplification"]["authentication_bits"] == 0 < report["amplification"]["secret_bits"]
