"""That this project's own bounds are bounds, and that the attacks are strong enough to expose wrong ones.

scripts/check_bounds.py runs the same links for longer.
"""

import math
from dataclasses import replace

import numpy as np
import pytest

from harness.attacks import CLAIMED, LINKS, judge
from qrecon_common.security.bounds import receivers
from qrecon_common.security.bounds.dependent import DependentTails
from qrecon_common.security.bounds.tails import FLOATS

BLOCKS, FEW = 150, 20


@pytest.mark.parametrize("name", LINKS)
def test_a_bound_fails_no_more_often_than_it_claims(name):
    model = LINKS[name].source().model
    verdict = judge(model, LINKS[name].blocks(BLOCKS))
    assert model.own_proof and verdict.keys == BLOCKS
    assert verdict.failed <= CLAIMED * BLOCKS


def judged(name, **misstated):
    return judge(LINKS[name].source().model.altered(**misstated), LINKS[name].blocks(FEW))


@pytest.mark.parametrize("light", ["two decoys", "one decoy", "single photons", "pairs"])
def test_it_fails_without_the_cross_clicks(light, monkeypatch):
    monkeypatch.setattr(receivers, "several_photons", lambda *_: 0)
    assert judged(f"passive, {light}, five resent at 90:10").too_much_entropy == FEW


@pytest.mark.parametrize(
    "link", ["passive, two decoys", "passive, single photons", "passive, pairs", "active, single photons"]
)
def test_it_fails_without_the_filters_second_term(link, monkeypatch):
    def with_b_at_0(tails, rho, key_over_test, *, rounds, sampled, errors):
        a = (rho**-0.5 + 1) / 2
        return tails.count_above(a**2 * key_over_test * tails.mean_above(errors)) / rounds

    monkeypatch.setattr(receivers, "phase_error", with_b_at_0)
    assert judged(f"{link}, steering").too_few_errors == FEW


@pytest.mark.parametrize("link", ["passive, two decoys", "active, two decoys", "passive, one decoy"])
def test_it_fails_without_the_tolerance(link):
    assert judged(f"{link}, strong decoy", intensity_tolerance=1e-9).too_many_rounds == FEW


@pytest.mark.parametrize("light", ["single photons", "pairs"])
def test_it_fails_without_the_dark_counts(light):
    link = replace(LINKS[f"passive, {light}, loss and dark counts"], dark=1e-3)
    model = link.source().model
    assert not judge(model, link.blocks(FEW)).failed
    assert judge(model.altered(dark_count_probability=0.0), link.blocks(FEW)).too_many_rounds == FEW


def test_it_fails_without_the_tails(monkeypatch):
    for tail in "count_above", "mean_above", "mean_below":
        monkeypatch.setattr(DependentTails, tail, lambda _, value: value)
    link = replace(LINKS["passive, pairs, steering"], mismatch=0)
    assert judge(link.source().model, link.blocks(BLOCKS)).failed > BLOCKS / 4


@pytest.mark.parametrize("light", ["two decoys", "single photons"])
def test_the_active_formula_fails_for_a_passive_receiver(light):
    link = replace(LINKS[f"passive, {light}, five resent at 90:10"], measured=0.5)
    active = replace(link, passive=False).source().model
    assert judge(active, link.blocks(FEW)).too_much_entropy == FEW
    assert not judge(link.source().model, link.blocks(FEW)).failed


def test_the_tails_hold_when_eve_stops_at_a_moment_of_her_choice():
    """Each round's chance depends on the count so far, and a run fails if a bound is ever wrong in it."""
    random, tails, runs, rounds = np.random.default_rng(3), DependentTails(FLOATS, 2.0), 2000, 400
    above, below = (
        np.array([*map(tail, range(rounds + 1))]) for tail in (tails.mean_above, tails.mean_below)
    )
    count_above = np.array([tails.count_above(tenths / 10) for tenths in range(3 * rounds + 1)])
    count, tenths, failed = np.zeros(runs, int), np.zeros(runs, int), np.zeros((3, runs), bool)
    for _ in range(rounds):
        chance = np.where(10 * count > tenths, 3, 1)
        count, tenths = count + (random.integers(10, size=runs) < chance), tenths + chance
        failed |= [tenths > 10 * above[count], tenths < 10 * below[count], count > count_above[tenths]]
    assert 0 < failed.mean(axis=1).max() <= math.exp(-2)
