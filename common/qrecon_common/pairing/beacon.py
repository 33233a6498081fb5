"""Finding a beacon that flashes on the quantum detectors, so that its times can be predicted and skipped."""

import numpy as np

from qrecon_common.base.tags import Times
from qrecon_common.pairing.clocks import Line, phases
from qrecon_common.pairing.lock import Lock
from qrecon_common.pairing.peaks import find_peak

#: The beacon's own oscillator and the tagger's may each be 250 ppm off.
_MOST_DRIFT = 500e-6
#: A first guess at a flash's rms width, in picoseconds.
_WIDTH = 10_000
#: The search takes so many flashes at most, so that their phase moves by less than a quarter of the period.
_SEARCHED_FLASHES = 400
_LEAST_EVIDENCE = 30
#: The share of the flashes that must be seen. A beacon of another rate meets every fortieth or so by chance.
_LEAST_SEEN = 0.08


def find_beacon(times: Times, period: float) -> Lock | None:
    """The tags' clock against the beacon's, on which it flashes at each multiple of its nominal `period`."""
    if times.size < 3:
        return None
    line, within, drift, flashes = Line(0, int(times[0]), 0.0), period, _MOST_DRIFT, _SEARCHED_FLASHES
    while True:
        ideal = line.inverse().forward(times[: np.searchsorted(times, times[0] + round(flashes * period))])
        residuals = phases(ideal, period)
        if within == period:
            # The peak may lie across the ends of one period, so two are searched.
            residuals = np.concatenate([residuals, residuals - np.sign(residuals) * period])
            ideal = np.tile(ideal, 2)
        near = np.abs(residuals) < within
        # The line is fitted at the flashes' own times, which may lie a whole period from their tags'.
        flashed = ideal[near] - np.rint(residuals[near]).astype(np.int64)
        peak = find_peak(flashed, residuals[near], within=within, drift=drift, width=min(_WIDTH, period / 64))
        if peak is None or peak.evidence < _LEAST_EVIDENCE:
            return None
        line = peak.applied(line)
        if times[0] + flashes * period > times[-1]:
            together = times.size / (1 + np.count_nonzero(np.diff(times) > _WIDTH))
            seen = peak.points / together / max((times[-1] - times[0]) / period, 1)
            return Lock(line, peak) if seen > _LEAST_SEEN else None
        within, drift, flashes = min(64 * peak.width, period / 4), peak.width / peak.spread, 8 * flashes


def without_flashes(times: Times, beacon: Line, period: float, guard: float) -> Times:
    """The tags that lie further than `guard` from every predicted flash."""
    return times[np.abs(phases(beacon.inverse().forward(times), period)) > guard]
