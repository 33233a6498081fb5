"""The intensities, probabilities and splitter that give the most secret bits for each pulse."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from qrecon.quantum.clicks import Table
from qrecon.quantum.expected import EFFICIENCY, Forecast, expected_rates, forecast
from qrecon.quantum.fibre import Fibre
from qrecon_common.base.errors import InputError
from qrecon_common.security.source import Source

# The search stops when its candidates' rates agree to this share, or after this many trials a setting.
_TOLERANCE, _TRIALS = 0.003, 30
# A search that moved far can stall 5% short of the best, so one that gained this share is run again.
_RESTART_GAIN = 0.05
# Every setting is a share that the search keeps from 0.007 to 0.993, so that each stays a valid source.
_REACH = 5
# Settings far from the best give a bound of 0 all around, and no slope to follow. These spend much on
# estimation, as a global search did for 10^5 detections, and are tried as a second start.
_CAUTIOUS = {
    "basis": 0.55,
    "span": 0.5,
    "ratio": 0.32,
    "signal": 0.2,
    "decoy": 0.82,
    "pairs": 0.02,
    "splitter": 0.55,
}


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
    **terms: Any,
) -> Iterator[Plan]:
    """The best plan for each block size and distance. Each search starts where an easier one ended.

    `terms` are the keywords of `best_plan`.
    """
    longer = fibre, source
    for length in sorted(blocks, reverse=True):
        nearer = longer
        for km in sorted(distances):
            plan = best_plan(replace(nearer[0], km=km), nearer[1], length, **terms)
            if plan.forecast.secret_bits:
                nearer = plan.fibre, plan.source
                if km == min(distances):
                    longer = nearer
            yield plan


def best_plan(
    fibre: Fibre,
    source: Source,
    length: int,
    *,
    efficiency: float = EFFICIENCY,
    in_pulses: bool = False,
    choose_splitter: bool = False,
) -> Plan:
    """A local search from the given settings, for a block of `length` detections, or pulses.

    A third intensity is set by the hardware, and stays. So does the splitter, unless `choose_splitter`.
    """
    free = _settings(fibre, source, choose_splitter)

    def plan_at(point: Table) -> Plan:
        shares = dict(zip(free, expit(point.clip(-_REACH, _REACH)).tolist(), strict=True))
        tried_fibre, tried_source = _with_settings(fibre, source, shares)
        rates = expected_rates(tried_fibre, tried_source)
        detections = round(length * (rates.gain or 0)) if in_pulses else length
        result = forecast(tried_source, rates, max(detections, 1), efficiency=efficiency)
        result = replace(result, pulses=length) if in_pulses else result
        return Plan(fibre=tried_fibre, source=tried_source, forecast=result)

    def cost(point: Table) -> float:
        try:
            plan = plan_at(point)
        except InputError:
            # Intensities that an intensity_tolerance rules out. Any other cause recurs with the final plan.
            return 1000
        if plan.forecast.secret_bits:
            return -float(np.log(plan.bits_per_pulse))
        # Worse than any key, and sloping towards one.
        return 100 - plan.forecast.min_entropy_bits / (plan.forecast.leaked_bits + 1000)

    given = logit(np.clip([*free.values()], expit(-_REACH), expit(_REACH)))
    cautious = logit([_CAUTIOUS[name] for name in free])
    start = min(given, cautious, key=cost)
    limits = {"fatol": _TOLERANCE, "xatol": 0.3, "maxfev": _TRIALS * start.size}
    while True:
        # A first step that lowers the key basis's share helps short blocks, which lack test bits.
        simplex = np.vstack([start, start - 0.5 * np.eye(start.size)])
        found = minimize(cost, start, method="Nelder-Mead", options={"initial_simplex": simplex, **limits})
        if cost(start) - found.fun < _RESTART_GAIN:
            return plan_at(found.x)
        start = found.x


def _settings(fibre: Fibre, source: Source, choose_splitter: bool) -> dict[str, float]:
    """The free settings as shares, any values of which keep mu1 > mu2 + mu3 and mu2 > mu3."""
    model: Any = source.model
    shares = {}
    if source.prepared or not model.passive:
        shares["basis"] = getattr(model, "key_basis_probability", fibre.key_basis_probability)
    if not source.prepared:
        shares["pairs"] = fibre.pairs_per_pulse
    if source.intensities:
        signal, decoy, weakest = (*source.intensities, 0.0)[:3]
        span = signal - 2 * weakest
        shares |= {"span": span, "ratio": (decoy - weakest) / span, "signal": source.probabilities[0]}
    if source.levels == 3:
        shares["decoy"] = source.probabilities[1] / (1 - source.probabilities[0])
    if model.passive and choose_splitter:
        shares["splitter"] = model.splitter_of("bob")
    return shares


def _with_settings(fibre: Fibre, source: Source, shares: dict[str, float]) -> tuple[Fibre, Source]:
    basis, pairs = (
        shares.get("basis", fibre.key_basis_probability),
        shares.get("pairs", fibre.pairs_per_pulse),
    )
    changes: dict[str, Any] = {"splitter": shares["splitter"]} if "splitter" in shares else {}
    if source.prepared and source.model.passive:
        changes["key_basis_probability"] = basis
    if source.intensities:
        span, first, weakest = shares["span"], shares["signal"], sum(source.intensities[2:])
        rest = [1.0] if source.levels == 2 else [shares["decoy"], 1 - shares["decoy"]]
        changes["intensities"] = (
            2 * weakest + span,
            weakest + shares["ratio"] * span,
            *source.intensities[2:],
        )
        changes["probabilities"] = (first, *((1 - first) * share for share in rest))
    return replace(fibre, key_basis_probability=basis, pairs_per_pulse=pairs), replace(source, **changes)
