import numpy as np
import pytest

from qrecon_bob.qber.forecast import BLIND_QBER, LEAST_QBER, Tally, Tracker
from qrecon_bob.schemes.rate_adaptive.profiles import PROFILES, plan_opening
from qrecon_common.base.entropy import binary_entropy

HALF = 1 << 17


def feed(tracker, rates, first=0):
    """Observe a frame for each rate, or pair of rates. Returns the forecast after each."""
    generator, forecasts = np.random.default_rng(first), []
    for frame, rate in enumerate(rates, first):
        tracker.observe(
            frame, Tally(bits=(HALF, HALF), errors=tuple(generator.binomial(HALF, rate, 2).tolist()))
        )
        forecasts.append(tracker.forecast())
    return forecasts


def test_a_steady_link_is_learnt_and_needs_few_sets():
    tracker = Tracker(None)
    assert (tracker.informed, tracker.forecast().qber) == (False, BLIND_QBER)
    forecasts = feed(tracker, [0.02] * 500)
    assert tracker.informed
    one_frame = np.sqrt(0.02 * 0.98 / (2 * HALF))
    assert np.std([forecast.qber for forecast in forecasts]) < 0.75 * one_frame
    shapes = {plan_opening(PROFILES["balanced"], 2 * HALF, forecast, HALF).shape for forecast in forecasts}
    assert len(shapes) <= 4


def test_a_jump_is_followed_at_once_and_a_drift_closely():
    rates = [0.01] * 5 + [0.06] * 5 + [0.01] * 5 + list(np.linspace(0.01, 0.02, 150))
    assert [forecast.qber for forecast in feed(Tracker(0.03), rates)] == pytest.approx(rates, rel=0.06)


def test_a_frame_from_before_a_jump_does_not_undo_it():
    tracker = Tracker(0.01)
    tracker.observe_at_least(8, 0.05)
    tracker.observe_at_least(9, 0.04)
    assert feed(tracker, [0.01], first=7)[0].qber == 0.05
    assert feed(tracker, [0.01], first=10)[0].qber == pytest.approx(0.01, rel=0.06)


def test_a_link_without_errors_keeps_a_usable_forecast():
    forecast = feed(Tracker(0.0), [0.0] * 3)[-1]
    assert forecast.qber == LEAST_QBER
    assert forecast.entropy(forecast.qber) > 0


def test_unequal_rates_are_used_only_when_they_are_clear():
    assert feed(Tracker(None), [0.02] * 20)[-1].rates(0.02) == (0.02, 0.02)
    forecast = feed(Tracker(None), [(0.01, 0.03)] * 20)[-1]
    assert forecast.rates(0.02) == pytest.approx((0.01, 0.03), rel=0.03)
    assert forecast.entropy(0.02) == pytest.approx(
        (binary_entropy(0.01) + binary_entropy(0.03)) / 2, rel=0.005
    )
