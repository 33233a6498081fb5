"""The error rate to act on for one frame: the forecast, weighed against the frame's own syndromes."""

import math
from dataclasses import dataclass

from qrecon_bob.qber.estimation import Estimate, estimate_qber, without_padding
from qrecon_bob.qber.forecast import JUMP_DEVIATIONS, LEAST_QBER, Forecast
from qrecon_bob.schemes.outcomes import THRESHOLD_CONFIDENCE
from qrecon_bob.schemes.rate_adaptive.graph import Graph
from qrecon_bob.schemes.rate_adaptive.runs import Indices
from qrecon_common.codes.shape import LIFTING_SIZE


@dataclass(frozen=True, kw_only=True)
class Posterior:
    qber: float
    #: The standard deviation of the frame's own rate around `qber`.
    deviation: float
    #: The maximum-likelihood rate from the syndromes alone.
    estimate: float
    #: The syndromes overrule the forecast.
    jumped: bool = False
    past_threshold: bool = False
    #: As many checks disagree as agree, so the rate may be anything from `qber` to a half.
    saturated: bool = False


def qber_posterior(graph: Graph, bits: int, forecast: Forecast, threshold: float) -> Posterior:
    histogram = graph.histogram()
    # Padding never errs, so the checks see the rate diluted by this factor.
    fill = bits / (graph.words.size * LIFTING_SIZE)
    found = estimate_qber(*histogram, dispersion=_dispersion(graph, histogram))
    qber, low, high = (min(rate / fill, 0.5) for rate in (found.qber, found.low, found.high))
    if low > threshold and sure_estimate(graph, histogram, bits).low > threshold:
        return Posterior(qber=qber, deviation=0.0, estimate=qber, past_threshold=True)

    expected = forecast.frame_variance(bits)
    if high > 2 * low and found.high > 0.25:
        # The checks are saturated, and say only "at least `low`".
        if low > forecast.qber:
            return Posterior(qber=low, deviation=low / 2, estimate=qber, jumped=True, saturated=True)
        return Posterior(
            qber=forecast.qber, deviation=min(math.sqrt(expected), forecast.qber / 2), estimate=qber
        )
    spread = max((qber - low if qber > forecast.qber else high - qber) / 2, 1e-9) ** 2
    if (qber - forecast.qber) ** 2 > JUMP_DEVIATIONS**2 * (spread + min(expected, forecast.qber**2 / 100)):
        return Posterior(
            qber=max((qber + low) / 2, LEAST_QBER), deviation=math.sqrt(spread), estimate=qber, jumped=True
        )
    weight = expected / (expected + spread)
    return Posterior(
        qber=max(forecast.qber + weight * (qber - forecast.qber), LEAST_QBER),
        deviation=math.sqrt(weight * spread),
        estimate=qber,
    )


def sure_estimate(graph: Graph, histogram: Indices, bits: int) -> Estimate:
    """The rate among a frame's `bits` key bits, with its range at four standard deviations."""
    dispersion = _dispersion(graph, histogram)
    found = estimate_qber(*histogram, confidence=THRESHOLD_CONFIDENCE, dispersion=dispersion)
    return without_padding(found, bits / (graph.words.size * LIFTING_SIZE))


def _dispersion(graph: Graph, histogram: Indices) -> float:
    """How much more the estimate varies than it would from independent checks.

    An error sways as many checks as its column's degree, so the count depends on which columns the errors
    happen to hit.
    """
    _, checks, mismatches = histogram
    # The share of checks that agree, less the share that do not.
    bias = 1 - 2 * float(mismatches.sum() + 0.5) / float(checks.sum() + 1)
    if bias <= 0:
        return 1.0
    return 1 - 2 * graph.matrices.unevenness * math.log(bias) * bias**2 / (1 - bias**2)
