"""Finding a frame's error rate from probes, before a matrix set is chosen for it.

A set cannot be changed once it is opened. One made for too high a rate wastes its surplus, and one made for
too low a rate decodes badly. A probe says most, and wastes least, when about a third of its checks disagree.
A light check has a low degree, and suits a high rate; a heavy one suits a low rate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qrecon_bob.qber.estimation import Estimate, estimate_qber, inverted, without_padding
from qrecon_bob.qber.forecast import LEAST_QBER, Forecast
from qrecon_bob.schemes.outcomes import THRESHOLD_CONFIDENCE
from qrecon_common.base.bits import Key
from qrecon_common.base.entropy import binary_entropy
from qrecon_common.codes import interleave
from qrecon_common.codes.probes import DEGREES, probe_syndrome
from qrecon_common.codes.shape import LIFTING_SIZE, columns_for
from qrecon_common.protocol.schemes.rate_adaptive.frames import Probe

#: The mean number of errors that a probe's check should cover, which sets its degree. Heavier checks waste
#: more: twice as much at 0.75 errors as at 0.5.
_ERRORS_PER_CHECK = 0.37
#: An estimate from m checks of that weight has a relative standard deviation of about this over sqrt(m).
_DEVIATION = 2.5
#: A frame's first probe rests on a guess, so it takes only this share of the checks that `_checks_for` gives.
_FIRST_SHARE = 0.2
_MOST_PROBES = 4
#: Probing stops once it has this share of the checks that pay for themselves; sooner if they show the rate
#: that a steady link was expected to have.
_ENOUGH_SHARE, _ENOUGH_SHARE_IF_EXPECTED = 0.6, 0.3
#: A first probe may have this many checks for each bit of the key. If all are wasted, on a key with 0.2%
#: errors, they add 0.05 to f.
_AFFORDABLE_SHARE = 0.001
#: Fewer rows than this seldom rule out that the two keys are unrelated.
_LEAST_ROWS_IF_EXPECTED = 2
#: While the keys may be unrelated, probing goes on for longer, with this many rows of the lightest checks.
#: About 80 of those tell unrelated keys from ones with 11% errors.
_MOST_PROBES_IF_UNRELATED, _UNRELATED_ROWS = 6, 3
#: If Alice allows no more rows than this, the first probe is one row of the lightest checks: heavy ones could
#: not tell noisy keys from unrelated ones.
_SCARCE_ROWS = 4
#: A reading agrees with a forecast that is within this many of its standard deviations.
_AGREEING_DEVIATIONS = 2
#: On a steady link, the planned rate exceeds the probes' reading by at most this, in log(qber): about 10%.
#: That bounds the cost of a fall too small for the probes to show. This and the shares above were chosen with
#: benchmarks/link_history.py.
_MOST_RAISE = 0.1
_THREE_DEVIATIONS = 0.9973
#: A probe's checks favour a few columns, whose own errors raise the estimate's variance by this factor.
_DISPERSION = 1.2
#: The geometric middle of the rates that links have. Before any probe, a rate is within a factor of 4 of it
#: two times in three.
USUAL_QBER = 0.02
_LOG_RATES = np.linspace(math.log(LEAST_QBER), math.log(0.5), 512)
_PRIOR = np.exp(-(((_LOG_RATES - math.log(USUAL_QBER)) / math.log(4)) ** 2) / 2)
Floats = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What the probes of one frame show of its error rate."""

    #: The rate to plan for, which allows for the rates that links usually have.
    qber: float
    #: The standard deviation of log(qber).
    deviation: float
    #: The likeliest rate from the checks alone, with its range at four standard deviations.
    sure: Estimate
    #: The same, with its range at three.
    likely: Estimate

    @property
    def may_be_unrelated(self) -> bool:
        """Whether the checks still allow a rate of a half, as between two keys from different blocks."""
        return self.likely.high >= 0.5

    def past(self, threshold: float, *, last_probe: bool) -> bool:
        """Whether the rate is above `threshold`, by four standard deviations.

        After the last probe three suffice, since more certainty would then cost over half the frame's bits.
        """
        return (self.likely if last_probe else self.sure).low > threshold

    def agrees_with(self, qber: float) -> bool:
        return abs(math.log(qber / self.qber)) < _AGREEING_DEVIATIONS * self.deviation

    def limit(self, expected: Forecast) -> tuple[float, float]:
        """The rate to plan for on a steady link, and its relative deviation.

        That is the link's own rate, which is known far better, unless the probes show a much lower one. Too
        low a rate costs a round trip, but too high a one costs key.
        """
        qber = min(expected.qber, self.qber * math.exp(min(self.deviation, _MOST_RAISE)))
        lowered_by = math.log(expected.qber / qber)
        return qber, min(self.deviation, math.sqrt(expected.variance) / expected.qber + lowered_by)


def read_probes(probes: Sequence[Probe], frame: Key) -> Reading:
    """Estimate the error rate by comparing Alice's parities in `probes` with those of Bob's `frame`."""
    fill = frame.length / (LIFTING_SIZE * columns_for(frame.length))

    def estimate(histogram: Floats, confidence: float) -> Estimate:
        return without_padding(estimate_qber(*histogram, confidence=confidence, dispersion=_DISPERSION), fill)

    histogram = _histogram(probes, frame)
    sure = estimate(histogram, THRESHOLD_CONFIDENCE)
    if sure.qber > 0.25:
        # The estimator stops at a half. To see a higher rate, as of an inverted key, flip Bob's bits.
        inverse = estimate(_histogram(probes, Key.from_bits(1 - frame.to_bits())), THRESHOLD_CONFIDENCE)
        sure = inverted(inverse) if inverse.high < 0.5 else sure
    degrees, checks, mismatches = histogram[:, :, None]
    mean, deviation = _log_posterior(degrees, checks, mismatches, fill)
    likely = estimate(histogram, _THREE_DEVIATIONS)
    return Reading(qber=math.exp(mean), deviation=deviation, sure=sure, likely=likely)


def _histogram(probes: Sequence[Probe], frame: Key) -> Floats:
    """Three rows: each probe's degree, its checks, and how many of them `frame` fails."""
    words = interleave.frame_words(frame, columns_for(frame.length))
    differences = (
        probe_syndrome(each.edges, each.degree, words) ^ np.frombuffer(each.syndromes or b"", "<u4")
        for each in probes
    )
    degrees, checks = [each.degree for each in probes], [LIFTING_SIZE * each.rows for each in probes]
    return np.array([degrees, checks, [np.bitwise_count(each).sum() for each in differences]], np.float64)


def _log_posterior(degrees: Floats, checks: Floats, mismatches: Floats, fill: float) -> tuple[float, float]:
    """The mean and the deviation of log(qber). With few checks, the likeliest rate is often 0 or 1/2."""
    bias = (1 - 2 * fill * np.exp(_LOG_RATES)) ** degrees
    likelihood = (mismatches * np.log1p(-bias) + (checks - mismatches) * np.log1p(bias)).sum(axis=0)
    weights = _PRIOR * np.exp((likelihood - likelihood.max()) / _DISPERSION)
    mean = np.average(_LOG_RATES, weights=weights)
    return float(mean), math.sqrt(np.average((_LOG_RATES - mean) ** 2, weights=weights))


def degree_for(qber: float, bits: int) -> int:
    """The check degree that says most about a rate near `qber`, of those that a frame of `bits` allows."""
    allowed = (degree for degree in DEGREES if 2 * degree <= columns_for(bits))
    return min(allowed, key=lambda degree: abs(math.log(degree * qber / _ERRORS_PER_CHECK)))


def _checks_for(bits: int, qber: float) -> float:
    """How many probe checks waste the least key in all, on a frame whose rate is about `qber`."""
    # The waste in m checks grows as m, and that in a misfitting set as 1 / sqrt(m). The factor is measured.
    return float((0.7 * bits * binary_entropy(qber)) ** (2 / 3))


def _rows(checks: float) -> int:
    return max(round(checks / LIFTING_SIZE), 1)


def first_probe(bits: int, guess: float, key_bits: int, room: int, *, expected: bool) -> tuple[int, int]:
    """The degree and the rows of a frame's first probe, when Alice allows `room` rows.

    If the rate is `expected` to be `guess`, one probe tries to do the work of all. But a guess can be far
    off, and the probe then wasted, so it is never larger than the key can afford.
    """
    if room <= _SCARCE_ROWS:
        return DEGREES[0], 1
    affordable = max(_FIRST_SHARE * _checks_for(bits, USUAL_QBER), _AFFORDABLE_SHARE * key_bits)
    rows = _rows(min((1 if expected else _FIRST_SHARE) * _checks_for(bits, guess), affordable))
    degree = degree_for(guess, bits)
    # The least row count is not applied where a noisy past calls for checks lighter than `USUAL_QBER` does:
    # if this key turns out clean, such rows are wasted.
    if expected and degree >= degree_for(USUAL_QBER, bits):
        rows = max(rows, _LEAST_ROWS_IF_EXPECTED)
    return degree, rows


def next_probe(
    bits: int, reading: Reading, earlier: Sequence[Probe], threshold: float, *, expected: bool
) -> tuple[int, int] | None:
    """The degree and the rows of a further probe, or None once the rate is known well enough.

    `expected` says that the reading agrees with a steady link's rate, so that fewer checks will do.
    """
    checks, degree = _checks_for(bits, reading.qber), degree_for(reading.qber, bits)
    unsettled = reading.may_be_unrelated and len(earlier) < _MOST_PROBES_IF_UNRELATED
    if unsettled and reading.qber > threshold:
        return DEGREES[0], _UNRELATED_ROWS
    # How many checks of the best degree would give the precision reached so far.
    checks_held = (_DEVIATION / reading.deviation) ** 2
    enough = checks_held > (_ENOUGH_SHARE_IF_EXPECTED if expected else _ENOUGH_SHARE) * checks
    # No heavier check is allowed, and light ones on so clean a frame would say next to nothing.
    too_light = 3 * degree * reading.qber < _ERRORS_PER_CHECK and earlier[-1].degree == degree
    if not unsettled and (enough or too_light or len(earlier) >= _MOST_PROBES):
        return None
    # The rest is asked for at once only when the rate is roughly known, since it may all be wasted.
    roughly_known = expected or (reading.deviation < 0.5 and not unsettled)
    return degree, _rows(checks - checks_held if roughly_known else _FIRST_SHARE * checks)
