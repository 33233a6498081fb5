"""Finding that a choice which should be random, such as Alice's bit, repeats against the round index.

Loss hides a pattern generator's loop from any test of the detected bits in a row, but two rounds that lie a
whole number of periods apart still hold the same value. Three searches propose such distances, or lags:

- the usual lengths of a generator's memory: powers of two, one less, and round decimal numbers;
- the peaks of the autocorrelation, after summing the rounds into bins. Summing keeps a loop's correlation
  equal to the share of rounds that are recorded, so one short FFT covers a block of any length;
- a sieve of all lags up to a limit, which strikes a lag out at the first two rounds that differ. It needs
  no share of rounds, and finds the periods that are shorter than a bin.

Only `_first_period` decides, so a poor proposal can miss a loop but never invent one.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.jit import kernel

Integers = NDArray[np.int64]

#: Independent choices confirm one of a block's lags with a chance of at most 2^-40.
_CONFIDENCE_BITS = 40
#: A lag is dropped if this many equal pairs do not confirm it, which happens only where one value prevails.
_MOST_PAIRS = 4096
#: Bounds the time spent on one list of lags, in records so sparse that few rounds have a partner.
_MOST_STEPS = 1 << 23
_USUAL_LENGTHS = np.unique(
    [2**power - less for power in range(7, 41) for less in (0, 1)]
    + [digit * 10**power for power in range(3, 12) for digit in (1, 2, 5)]
)
#: The FFT of 2^20 bins takes about 15 ms. More are used only where they make a faint peak visible.
_USUAL_BINS, _MOST_BINS = 1 << 20, 1 << 22
#: A loop's peak, in standard deviations of the noise: what is aimed for, what is seen reliably, and the least
#: that is worth looking for. The highest of 2^19 noise values is near 4.7.
_WANTED_PEAK, _CLEAR_PEAK, _FAINT_PEAK = 16, 8, 2
_PEAKS_TRIED = 32
#: The longest lag that is sieved, beside a clear peak and without one. The sieve's time is in proportion.
_SHORT_SIEVE, _LONG_SIEVE = 1 << 18, 1 << 21


def find_period(index: Integers, values: Bytes) -> int | None:
    """The period in rounds with which `values`, each 0 or 1, repeat. `index` ascends from 0."""
    span, ones = int(index[-1]) + 1, np.count_nonzero(values)
    if min(ones, values.size - ones) < 16:
        return None
    needed_bits = _CONFIDENCE_BITS + math.log2(span * _MOST_PAIRS)
    for start, lags in _proposals(index, values, ones / values.size):
        if lag := _first_period(index[start:], values[start:], lags, needed_bits):
            return _first_period(index[start:], values[start:], _divisors(lag), needed_bits) or lag
    return None


def _proposals(index: Integers, values: Bytes, mean: float) -> Iterator[tuple[int, Integers]]:
    """Lists of lags, each with the row from which to try them: a generator may fall into a loop mid-block."""
    span = int(index[-1]) + 1
    density, rarer = index.size / span, int(mean < 0.5)
    starts = (0, index.size // 2, index.size * 7 // 8)
    for start in starts:
        yield start, _USUAL_LENGTHS[span > _USUAL_LENGTHS]

    bins = 1 << int(min(2 * (_WANTED_PEAK / density) ** 2, _USUAL_BINS, span)).bit_length() - 1
    if _FAINT_PEAK <= density * math.sqrt(bins) < _CLEAR_PEAK and bins == _USUAL_BINS:
        bins = _MOST_BINS
    peak = density * math.sqrt(bins)
    # Every shorter period has a multiple in the upper half of the range.
    longest = min(_SHORT_SIEVE if peak >= _CLEAR_PEAK else _LONG_SIEVE, span // 2)
    yield 0, _sieve(index, values, rarer, longest // 2 + 1, longest + 1)
    if peak < _FAINT_PEAK:
        return
    width = span / bins
    for at in _peaks(_summed(index, values, mean, bins)):
        low, high = max(int((at - 1) * width), 1), int((at + 2) * width) + 1
        for start in starts:
            if index[start] + high < span:
                yield start, _sieve(index[start:], values[start:], rarer, low, high)


def _peaks(sums: NDArray[np.float32]) -> list[int]:
    """The lags, in bins, at which the sums are most alike."""
    # Without a norm, NumPy transforms in double precision, which takes twice as long.
    spectrum = np.fft.rfft(sums, norm="ortho")
    circular = np.fft.irfft(spectrum * spectrum.conj())[1 : sums.size // 2 + 1]
    # A lag that is no whole number of bins shares its peak between two.
    heights = np.maximum(circular[:-1], (circular[:-1] + circular[1:]) * np.float32(math.sqrt(0.5)))
    high = np.flatnonzero(heights > 2.5 * heights[:: 1 + heights.size // 4096].std())
    best = high[np.argsort(-heights[high])[:_PEAKS_TRIED]] + 1
    # The circular correlation cannot tell a lag from the rest of the block.
    return [*best.tolist(), *(sums.size - 1 - best[:2]).tolist()]


def _divisors(number: int) -> Integers:
    small = np.arange(1, min(math.isqrt(number), 1 << 20) + 1)
    small = small[number % small == 0]
    return np.concatenate([small, number // small[::-1]])


@kernel
def _summed(index: Integers, values: Bytes, mean: float, bins: int) -> NDArray[np.float32]:
    """The values less their mean, summed over equal stretches of rounds."""
    # Each bin first notes the rows and the ones up to its end. Plain stores are faster than adding in place.
    ends, scale, counted = np.zeros(bins + 1, np.int64), bins / (index[-1] + 1), np.int64(0)
    for row in range(index.size):
        counted += (1 << 32) + np.int64(values[row])
        ends[np.uint32(index[row] * scale)] = counted
    sums, before = np.empty(bins, np.float32), 0
    for at in range(bins):
        within = max(ends[at] - before, 0)
        sums[at], before = (within & 0xFFFFFFFF) - mean * (within >> 32), before + within
    return sums


@kernel
def _sieve(index: Integers, values: Bytes, rarer: int, low: int, high: int) -> Integers:
    """The lags from `low` to below `high` at which the first rounds have no partner of another value.

    It starts from rounds of the `rarer` value, which strike out the most, and stops once independent values
    would leave about one lag.
    """
    struck = np.zeros(high - low, np.uint8)
    strikes_left = int(struck.size * np.log(struck.size + 1.0))
    for value in (rarer, 1 - rarer):
        first = np.searchsorted(index, index[0] + low)
        for row in range(index.size):
            if values[row] != value:
                continue
            origin = index[row] + low
            while first < index.size and index[first] < origin:
                first += 1
            if strikes_left <= 0 or first == index.size:
                break
            for partner in range(first, index.size):
                if index[partner] - origin >= struck.size:
                    break
                differs = values[partner] ^ values[row]
                struck[np.uint64(index[partner] - origin)] |= differs
                strikes_left -= differs
    return np.flatnonzero(struck == 0) + low


@kernel
def _first_period(index: Integers, values: Bytes, lags: Integers, needed_bits: float) -> int:
    """The first lag at which rounds go on repeating an earlier round's value for `needed_bits`, or 0.

    Independent values of any bias repeat a ones and b zeros with a chance of at most 2^-(a + b) h(a / (a +
    b)), and that exponent is the evidence. The lag's multiples add pairs, but no round counts twice.
    """
    counted, steps = np.empty(_MOST_PAIRS, np.int64), 0
    for lag in lags:
        pairs, ones, distance, alive = 0, 0, lag, True
        while alive and distance <= index[-1] - index[0]:
            early, late = 0, np.searchsorted(index, index[0] + distance)
            while alive and late < index.size:
                # A lag that has survived a few pairs is followed to its end.
                steps += pairs < 8
                if steps > _MOST_STEPS:
                    return 0
                apart = index[late] - index[early]
                if apart == distance and not (distance > lag and (counted[:pairs] == late).any()):
                    counted[pairs] = late
                    pairs, ones = pairs + 1, ones + values[late]
                    alive = values[early] == values[late] and pairs < _MOST_PAIRS
                    if alive and 0 < ones < pairs:
                        zeros = pairs - ones
                        if ones * np.log2(pairs / ones) + zeros * np.log2(pairs / zeros) > needed_bits:
                            return lag
                early, late = early + (apart >= distance), late + (apart <= distance)
            distance += lag
    return 0
