"""Loops against the round index, and honest links that must pass all screening."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from qrecon.quantum import Fibre, default_source, pulses_for, simulate_block
from qrecon_common.base.records import DOUBLE_CLICK, PAGE_ROWS
from qrecon_common.security.bounds.counts import Counts
from qrecon_common.security.bounds.statistics import correlation
from qrecon_common.security.screening.contradictions import (
    announced_errors,
    missing_double_clicks,
    paired_rounds,
)
from qrecon_common.security.screening.loops import find_period
from qrecon_common.security.screening.own_records import OwnRecords
from qrecon_common.security.screening.pairing import pairing_of
from qrecon_common.sifting.pages import Page
from qrecon_common.sifting.rounds import Rounds


def detected(pulses, share, period, ones=0.5):
    rng = np.random.default_rng(period)
    index = rng.geometric(share, int(pulses * share)).cumsum()
    index -= index[0]
    _, place = np.unique(index % period, return_inverse=True)
    return index, (rng.random(index.size) < ones).astype(np.uint8)[place]


@pytest.mark.parametrize(
    ("pulses", "share", "period", "ones"),
    [
        (25_000_000, 0.019, 2**20 - 1, 0.5),
        (25_000_000, 0.019, 7, 0.5),
        (25_000_000, 0.019, 8_000_009, 0.08),
        (25_000_000, 0.004, 3_000_017, 0.2),
        (10**8, 0.001, 1_999_993, 0.5),
        (10**9, 0.0003, 2**27 - 1, 0.5),
        (10**9, 0.0001, 1001, 0.5),
        (20_000, 1, 12_345, 0.5),
    ],
)
def test_a_loop_is_found_with_its_period(pulses, share, period, ones):
    assert find_period(*detected(pulses, share, period, ones)) == period


def test_a_generator_that_falls_into_a_loop():
    index, values = detected(10**7, 0.02, 50_021)
    values[: index.size // 2] = np.random.default_rng(0).integers(2, size=index.size // 2)
    assert find_period(index, values) == 50_021


def doubts_of(source, role, codes, index):
    records = OwnRecords(source.model, role, rounds=codes.size, span=int(index[-1] - index[0]) + 1)
    starts = range(0, codes.size, PAGE_ROWS)
    records.add(Page.of(codes[at : at + PAGE_ROWS], index[at : at + PAGE_ROWS]) for at in starts)
    return [each.text for each in records.doubts()]


def test_a_loop_in_every_pulse_survives_thinning():
    codes = np.resize(np.random.default_rng(0).integers(4, size=3_000_017, dtype=np.uint8), 12_000_000)
    [text] = doubts_of(default_source(Fibre(), "bb84"), "alice", codes, range(codes.size))
    assert "repeat every 3,000,017 rounds" in text


def test_an_index_of_clock_ticks():
    index, values = detected(10**6, 0.05, 3001)
    text, *_ = doubts_of(
        default_source(Fibre(), "bb84"), "alice", values, (10_000 * index + 7).astype(np.uint64)
    )
    assert "repeat every 30,010,000 rounds" in text


def test_chance_alone_is_no_correlation():
    assert correlation([[10, 0], [0, 10]]) == 0
    assert correlation([[900, 100], [100, 900]]) == pytest.approx(0.8)


LINKS = [
    (replace(Fibre(), km=km, dark_count_probability=dark, drift=drift, drift_period=0.01), model, detections)
    for (km, dark, drift), (model, detections) in itertools.product(
        [(0, 0, 0), (25, 1e-4, 0.1), (100, 6e-7, 0.03), (200, 1e-5, 0)],
        [(("decoy-bb84", 2), 300_000), (("decoy-bb84", 1), 30_000), (("bb84", 2), 300), (("bbm92", 2), 3000)],
    )
]
LINKS += [(Fibre(km=0, detector_efficiency=1), ("decoy-bb84", decoys), 10**6) for decoys in (1, 2)]


def honest_doubts(fibre, model, detections, seed):
    """All that screening holds against a simulated block."""
    source = default_source(fibre, *model)
    block = simulate_block(fibre, source, pulses=pulses_for(fibre, source, detections), seed=seed)
    alice, bob = (np.concatenate([each.codes for each in side]) for side in (block.alice(), block.bob()))
    index, doubles = np.concatenate([each.index for each in block.bob()]), bob & DOUBLE_CLICK > 0
    bob = bob & 3 | doubles & (np.random.default_rng(seed).random(bob.size) < 0.5)
    rounds, same, levels = Rounds(-(-bob.size // 8)), (alice ^ bob) & 2 == 0, alice >> 2
    rounds.held[:], rounds.sifted[:] = np.packbits(np.ones(bob.size, bool)), np.packbits(same)
    rounds.settings[:] = Page.of(alice, index).planes[1:]
    by_level, sifted, errors = (
        np.bincount(levels[which], minlength=source.levels).tolist()
        for which in (slice(None), same, same & ((alice ^ bob) & 1 > 0))
    )
    nothing = (0,) * source.levels
    return [
        *doubts_of(source, "alice", alice, index),
        *doubts_of(source, "bob", bob, index),
        *paired_rounds(source.model, rounds, pairing_of(source.model, rounds, bob.size)),
        *source.model.doubt_pulses(by_level, by_level, bob.size),
        *announced_errors(source.model, Counts(nothing, sifted, errors, nothing)),
        *(
            []
            if doubles.any()
            else missing_double_clicks(source.model, "Bob", rounds, bob.size / block.pulses)
        ),
    ]


@pytest.mark.parametrize(("fibre", "model", "detections"), LINKS)
def test_an_honest_link_raises_no_doubt(fibre, model, detections):
    assert honest_doubts(fibre, model, detections, seed=1) == []


def bobs_clicks(gain, *, afterpulses=0.0, held_rounds=1):
    """His codes and rounds. An afterpulse comes from the same detector, a few rounds after its click."""
    rng = np.random.default_rng(0)
    index = rng.geometric(gain, 200_000).cumsum()
    _, choice = np.unique(index // held_rounds, return_inverse=True)
    codes = (rng.integers(2, size=index.size) + 2 * (rng.random(index.size) > 0.8)[choice]).astype(np.uint8)
    again = rng.random(index.size) < afterpulses
    later = index[again] + rng.geometric(0.5, again.sum())
    index, rows = np.unique(np.concatenate([index, later]), return_index=True)
    return np.concatenate([codes, codes[again]])[rows], index.astype(np.uint64)


@pytest.mark.parametrize("gain", [0.01, 0.001, 0.0001])
def test_afterpulses_are_no_schedule(gain):
    assert doubts_of(default_source(Fibre()), "bob", *bobs_clicks(gain, afterpulses=0.02)) == []


@pytest.mark.parametrize("afterpulses", [0, 0.02])
def test_a_basis_that_is_held_for_some_rounds_is_a_schedule(afterpulses):
    [text] = doubts_of(
        default_source(Fibre()), "bob", *bobs_clicks(0.01, afterpulses=afterpulses, held_rounds=4)
    )
    assert "bases follow a schedule" in text
