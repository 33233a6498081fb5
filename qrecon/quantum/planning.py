"""The intensities and probabilities that give the most secret bits for each pulse."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from qrecon.quantum.clicks import Table
from qrecon.quantum.expected import EFFICIENCY, Forecast, expected_rates, forecast
from qrecon.quantum.fibre import Fibre
from qrecon_common.security.source import Source

# The search stops when its candidates' rates agree to this share, or after this many trials a setting.
_TOLERANCE, _TRIALS = 0.003, 30
# A search that moved far can stall 5% short of the best, so one that gained this share is run again.
_RESTART_GAIN = 0.05
# Every setting is a share that the search keeps from 0.007 to 0.993, so that each stays a valid source.
_REACH = 5
# Settings far from the best give a bound of 0 all around, and no slope to follow. These spend much on
# estimation, as a global search did for 10^5 detections, and are tried as a second start.
_CAUTIOUS, _CAUTIOUS_PAIRS = (0.55, 0.5, 0.32, 0.2, 0.82), (0.55, 0.02)


@dataclass(frozen=True, kw_only=True)
class Plan:
    fibre: Fibre
    source: Source
    forecast: Forecast

    @property
    def bits_per_pulse(self) -> float:
        return self.forecast.secret_bits / (self.forecast.pulses or 1)


def plan_grid(
    fibre: Fibre,
    source: Source,
    distances: Sequence[float],
    blocks: Sequence[int],
    *,
    efficiency: float = EFFICIENCY,
) -> Iterator[Plan]:
    """The best plan for each block size and distance. Each search starts where an easier one ended."""
    longer = fibre, source
    for detections in sorted(blocks, reverse=True):
        nearer = longer
        for km in sorted(distances):
            plan = best_plan(replace(nearer[0], km=km), nearer[1], detections, efficiency=efficiency)
            if plan.forecast.secret_bits:
                nearer = plan.fibre, plan.source
                if km == min(distances):
                    longer = nearer
            yield plan


def best_plan(fibre: Fibre, source: Source, detections: int, *, efficiency: float = EFFICIENCY) -> Plan:
    """A local search from the given settings. A third intensity is set by the hardware, and stays."""

    def plan_at(point: Table) -> Plan:
        tried_fibre, tried_source = _with_settings(fibre, source, expit(point.clip(-_REACH, _REACH)).tolist())
        rates = expected_rates(tried_fibre, tried_source)
        result = forecast(tried_source, rates, detections, efficiency=efficiency)
        return Plan(fibre=tried_fibre, source=tried_source, forecast=result)

    def cost(point: Table) -> float:
        plan = plan_at(point)
        if plan.forecast.secret_bits:
            return -float(np.log(plan.bits_per_pulse))
        # Worse than any key, and sloping towards one.
        return 100 - plan.forecast.min_entropy_bits / (plan.forecast.leaked_bits + 1000)

    given = logit(np.clip(_settings(fibre, source), expit(-_REACH), expit(_REACH)))
    cautious = logit(_CAUTIOUS[: given.size] if source.prepared else _CAUTIOUS_PAIRS)
    start = min(given, cautious, key=cost)
    limits = {"fatol": _TOLERANCE, "xatol": 0.3, "maxfev": _TRIALS * start.size}
    while True:
        # A first step that lowers the key basis's share helps short blocks, which lack test bits.
        simplex = np.vstack([start, start - 0.5 * np.eye(start.size)])
        found = minimize(cost, start, method="Nelder-Mead", options={"initial_simplex": simplex, **limits})
        if cost(start) - found.fun < _RESTART_GAIN:
            return plan_at(found.x)
        start = found.x


def _settings(fibre: Fibre, source: Source) -> list[float]:
    """The free settings as shares, any values of which keep mu1 > mu2 + mu3 and mu2 > mu3."""
    if not source.intensities:
        return [fibre.key_basis_probability, *([] if source.prepared else [fibre.pairs_per_pulse])]
    signal, decoy, weakest = (*source.intensities, 0.0)[:3]
    span = signal - 2 * weakest
    shares = [fibre.key_basis_probability, span, (decoy - weakest) / span, source.probabilities[0]]
    if source.levels == 3:
        shares.append(source.probabilities[1] / (1 - source.probabilities[0]))
    return shares


def _with_settings(fibre: Fibre, source: Source, shares: list[float]) -> tuple[Fibre, Source]:
    fibre = replace(fibre, key_basis_probability=shares[0])
    if not source.intensities:
        return (fibre if source.prepared else replace(fibre, pairs_per_pulse=shares[1])), source
    span, ratio, first = shares[1:4]
    weakest = sum(source.intensities[2:])
    intensities = (2 * weakest + span, weakest + ratio * span, *source.intensities[2:])
    rest = [1.0] if source.levels == 2 else [shares[4], 1 - shares[4]]
    probabilities = (first, *((1 - first) * share for share in rest))
    return fibre, replace(source, intensities=intensities, probabilities=probabilities)
