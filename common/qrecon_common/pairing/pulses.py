"""Finding a pulsed transmitter's clock in the receiver's tags: first the period, and then which pulse is
which.

The transmitter's clock reads n times the nominal period at pulse n.
"""

import math

import numpy as np

from qrecon_common.base.bits import Bytes
from qrecon_common.base.tags import Tags, Times
from qrecon_common.pairing.clocks import Line, phases
from qrecon_common.pairing.lock import MOST_DRIFT, Ambiguous, Lock
from qrecon_common.pairing.peaks import find_peak

#: The power of a line in the spectrum, over the noise's mean. The highest of 2^22 noise values is near 15.
_LEAST_POWER = 30
#: Both sides' rounds are folded into so many at most, for the FFT.
_MOST_FOLDED = 1 << 22
_PEAKS_TRIED = 4
#: A right numbering agrees with the published states by so many standard deviations.
_DEVIATIONS = 7.5
#: H, V, D and A. The real part of one times another's conjugate is 1, -1, or for different bases 0.
_STATES = np.array([1, -1, 1j, -1j], np.complex64)


def find_pulses(tags: Tags, states: Bytes, period: float) -> Lock | None:
    """The tags' clock against the transmitter's, given the states of its first pulses. Raises Ambiguous."""
    if len(tags) < 16 or (lock := _find_period(tags.times, period)) is None:
        return None
    slots = np.rint(lock.line.inverse().forward(tags.times) / period).astype(np.int64)
    if (first := _first_pulse(slots, _STATES[tags.detectors], states)) is None:
        return None
    (at, offset, drift), shift = lock.line, round(first * period)
    return Lock(Line(at - shift, offset + shift, drift), lock.peak._replace(at=at - shift))


def _find_period(times: Times, period: float) -> Lock | None:
    """Against the nominal period, the tags' phase turns steadily. Its rate is a line in their spectrum."""
    elapsed = times - times[0]
    span = float(elapsed[-1]) + 1
    bins = 1 << max(math.ceil(math.log2(8 * MOST_DRIFT * span / period)), 6)
    turning, where = (
        np.exp(2j * np.pi * phases(elapsed, period) / period),
        (elapsed * (bins / span)).astype(np.intp),
    )
    sums = np.bincount(where, turning.real, bins) + 1j * np.bincount(where, turning.imag, bins)
    # Padding to four times the length finds the rate to a quarter of a turn over the stretch.
    spectrum = np.fft.fft(sums.astype(np.complex64), 4 * bins, norm="ortho")
    top = int((power := np.abs(spectrum) ** 2).argmax())
    if power[top] * 4 * bins < _LEAST_POWER * times.size:
        return None
    turns = (top - 4 * bins * (top > 2 * bins)) / 4
    line = Line(0, int(times[0]), turns * period / span / (1 - turns * period / span))
    mean = np.exp(2j * np.pi * phases(line.inverse().forward(times), period) / period).mean()
    line = line.moved(0, float(np.angle(mean)) / (2 * np.pi) * period)
    ideal = line.inverse().forward(times)
    peak = find_peak(
        ideal, phases(ideal, period), within=period / 2, drift=period / span / 4, width=period / 32
    )
    return Lock(peak.applied(line), peak) if peak else None


def _first_pulse(slots: Times, outcomes: np.ndarray, states: Bytes) -> int | None:
    """The slot in which pulse 0 arrived. It is negative if that was before the first tag."""
    size = min(1 << (int(slots[-1]) + states.size).bit_length(), _MOST_FOLDED)
    sent, received = np.zeros((2, size), np.complex64)
    for start in range(0, states.size, size):
        sent[: states[start : start + size].size] += _STATES[states[start : start + size]]
    np.add.at(received, slots % size, outcomes)
    heights = np.fft.ifft(np.fft.fft(received, norm="ortho") * np.fft.fft(sent, norm="ortho").conj()).real
    found = []
    for folded in np.argpartition(heights, -_PEAKS_TRIED)[-_PEAKS_TRIED:].tolist():
        for first in range(folded - (states.size // size + 1) * size, int(slots[-1]), size):
            rows = slice(*np.searchsorted(slots, [first, first + states.size]))
            agreement = (outcomes[rows] * _STATES[states[slots[rows] - first]].conj()).real
            found.append((float(agreement.sum()) / math.sqrt(np.count_nonzero(agreement) + 1), first))
    (best, first), (second, _) = sorted(found, reverse=True)[:2]
    if second > max(best / 2, _DEVIATIONS):
        raise Ambiguous
    return first if best > _DEVIATIONS else None
