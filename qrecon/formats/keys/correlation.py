"""Comparing stretches of bits at every shift."""

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes, Key

# Unrelated bits pass this many standard deviations about once in 1e11 shifts.
_SIGNIFICANT = 7.0


def stretch(key: Key, start: int, count: int) -> Bytes:
    """Up to `count` bits from position `start`, one per byte."""
    stop = min(start + count, key.length)
    return np.unpackbits(key.packed[start // 8 : (stop + 7) // 8])[start % 8 :][: max(stop - start, 0)]


def correlations(first: Bytes, second: Bytes) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Shifts, and for each the correlation of `first[i + shift]` with `second[i]`.

    Without bias a correlation is 1 - 2 x the error rate. It is 0 where chance could explain it.
    """
    shifts = np.arange(1 - second.size, first.size)
    spread = float(first.std() * second.std()) if first.size and second.size else 0.0
    if not spread:
        return shifts, np.zeros(shifts.size)
    size = 1 << shifts.size.bit_length()
    spectrum = np.fft.rfft(first - first.mean(), size) * np.fft.rfft(second - second.mean(), size).conj()
    overlaps = np.minimum(first.size - shifts, second.size) - np.maximum(-shifts, 0)
    values = np.fft.irfft(spectrum, size)[shifts] / (overlaps * spread)
    # The second test drops overlaps with too few of the rarer bit for the normal approximation.
    sure = (np.abs(values) * np.sqrt(overlaps) > _SIGNIFICANT) & (overlaps * spread**2 >= 4)
    return shifts, np.where(sure, values, 0.0)
