"""Finding a frame's error rate from probes, before a matrix set is chosen for it.

A set cannot be changed once it is opened. One made for too high a rate wastes its surplus, and one made for
too low a rate decodes badly. A probe says most, and wastes least, when about a third of its checks disagree.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qrecon_bob.estimation import estimate_qber
from qrecon_bob.forecast import LEAST_QBER
from qrecon_bob.outcomes import THRESHOLD_CONFIDENCE
from qrecon_common.bits import Key
from qrecon_common.codes import interleave
from qrecon_common.codes.probes import DEGREES, probe_syndrome
from qrecon_common.codes.shape import LIFTING_SIZE, columns_for
from qrecon_common.entropy import binary_entropy
from qrecon_common.protocol.frames import Probe

#: The mean number of errors in a probe's check. At 0.75, probes waste twice what they do at 0.5.
_ERRORS_PER_CHECK = 0.37
#: From m such checks, the estimate's relative deviation is about this over the root of m.
_DEVIATION = 2.5
#: The first probe rests on a guess, so it takes only this share of the checks.
_FIRST_SHARE = 0.2
_MOST_PROBES = 4
#: The checks lean on few columns, whose own errors add to the estimate's variance.
_DISPERSION = 1.2
#: The geometric middle of the rates that links have. Before any probe, a rate is within a factor of 4 of it
#: two times in three.
USUAL_QBER = 0.02
_LOG_RATES = np.linspace(math.log(LEAST_QBER), math.log(0.5), 512)
_PRIOR = np.exp(-(((_LOG_RATES - math.log(USUAL_QBER)) / math.log(4)) ** 2) / 2)
Floats = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class Reading:
    qber: float
    #: The standard deviation of log(qber).
    deviation: float
    #: The rate is within these, by four standard deviations.
    least: float
    most: float


def read_probes(probes: Sequence[Probe], frame: Key) -> Reading:
    columns = columns_for(frame.length)
    words, fill = interleave.frame_words(frame, columns), frame.length / (LIFTING_SIZE * columns)
    differences = (
        probe_syndrome(each.edges, each.degree, words) ^ np.frombuffer(each.syndromes or b"", "<u4")
        for each in probes
    )
    histogram = (
        [each.degree for each in probes],
        [LIFTING_SIZE * each.rows for each in probes],
        [np.bitwise_count(each).sum() for each in differences],
    )
    sure = estimate_qber(*histogram, confidence=THRESHOLD_CONFIDENCE, dispersion=_DISPERSION)
    degrees, checks, mismatches = np.array(histogram, np.float64)[:, :, None]
    mean, deviation = _log_posterior(degrees, checks, mismatches, fill)
    return Reading(qber=math.exp(mean), deviation=deviation, least=sure.low / fill, most=sure.high / fill)


def _log_posterior(degrees: Floats, checks: Floats, mismatches: Floats, fill: float) -> tuple[float, float]:
    """The mean and the deviation of log(qber). With few checks, the likeliest rate is often 0 or 1/2."""
    bias = (1 - 2 * fill * np.exp(_LOG_RATES)) ** degrees
    likelihood = (mismatches * np.log1p(-bias) + (checks - mismatches) * np.log1p(bias)).sum(axis=0)
    weights = _PRIOR * np.exp((likelihood - likelihood.max()) / _DISPERSION)
    mean = np.average(_LOG_RATES, weights=weights)
    return float(mean), math.sqrt(np.average((_LOG_RATES - mean) ** 2, weights=weights))


def degree_for(qber: float, bits: int) -> int:
    allowed = (degree for degree in DEGREES if 2 * degree <= columns_for(bits))
    return min(allowed, key=lambda degree: abs(math.log(degree * qber / _ERRORS_PER_CHECK)))


def next_probe(
    bits: int, guess: float, reading: Reading | None, earlier: Sequence[Probe]
) -> tuple[int, int] | None:
    """The degree and the rows to ask for, or None once the rate is known well enough."""
    qber = reading.qber if reading else guess
    # The waste in m checks grows as m, and that in a misfitting set as 1 / sqrt(m). The factor is measured.
    checks = (0.7 * bits * binary_entropy(qber)) ** (2 / 3)
    degree = degree_for(qber, bits)
    if reading is None:
        return degree, max(round(_FIRST_SHARE * checks / LIFTING_SIZE), 1)
    held = (_DEVIATION / reading.deviation) ** 2
    # No heavier check is allowed, and light ones on so clean a frame would say next to nothing.
    too_light = 3 * degree * qber < _ERRORS_PER_CHECK and earlier[-1].degree == degree
    if held > 0.6 * checks or len(earlier) == _MOST_PROBES or too_light:
        return None
    wanted = checks - held if reading.deviation < 0.5 else _FIRST_SHARE * checks
    return degree, max(round(wanted / LIFTING_SIZE), 1)
