"""Warnings about keys that are plainly not random. Passing these checks proves nothing."""

import math

import numpy as np
from numpy.typing import NDArray

from qrecon.keyfiles.correlation import correlations, stretch
from qrecon.keyfiles.formats import CHUNK_BYTES
from qrecon_common.bits import Key

_PLAIN_BIAS = 0.03
_CORRELATED_BITS = 1 << 16
_PROBES = 512
_PROBE_BITS = 128
_CONSEQUENCE = "it holds less secret randomness than its length suggests"


def quality_warnings(key: Key) -> list[str]:
    words = key.packed[: key.length // 64 * 8].view(np.uint64)
    counts = np.bitwise_count(words)
    share = (int(counts.sum()) + int(np.bitwise_count(key.packed[8 * words.size :]).sum())) / key.length
    findings = []
    if abs(share - 0.5) > max(_PLAIN_BIAS, 2.5 / math.sqrt(key.length)):
        findings.append(f"the key is biased: {share:.1%} of its bits are ones")
    elif (stuck := np.count_nonzero(counts == 0) + np.count_nonzero(counts == 64)) > 0:
        findings.append(f"the key has stretches of one value, at least {64 * stuck:,} bits in all")
    if distance := _noisy_period(key) or _exact_repeat(key, words):
        findings.append(f"the key repeats itself, at a distance of {distance:,} bit{'s' * (distance > 1)}")
    return [f"{finding}; {_CONSEQUENCE}" for finding in findings]


def _noisy_period(key: Key) -> int | None:
    """The shortest shift at which the start of the key resembles itself, errors and all."""
    bits = stretch(key, 0, _CORRELATED_BITS)
    shifts, values = correlations(bits, bits)
    values = np.where(shifts > 0, values, 0.0)
    strong = values > max(0.5, 0.8 * values.max())
    return int(shifts[strong.argmax()]) if strong.any() else None


def _exact_repeat(key: Key, words: NDArray[np.uint64]) -> int | None:
    """The distance at which a probed stretch comes again, anywhere in the key and at any alignment."""
    windows, positions = _probe(key)
    if not windows.size:
        return None
    maybe = np.zeros(1 << 22, dtype=np.bool_)
    maybe[windows >> 42] = True
    step = CHUNK_BYTES // 8
    for start in range(0, words.size, step):
        part = words[start : start + step]
        candidates = np.flatnonzero(maybe[(part >> 42).view(np.int64)])
        slots = np.searchsorted(windows, part[candidates]).clip(max=windows.size - 1)
        distances = np.abs(64 * (start + candidates) - positions[slots])
        hits = (windows[slots] == part[candidates]) & (distances > 0)
        values, counts = np.unique(distances[hits], return_counts=True)
        # One word can match by chance in a long, biased key; two at the same distance cannot.
        if (counts > 1).any():
            return int(values[counts.argmax()])
    return None


def _probe(key: Key) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
    """The sorted 64-bit windows at each bit of some evenly spread stretches, and where each starts."""
    room = key.length // 8 - 8
    starts = np.arange(0, room, max(_PROBE_BITS // 8, room // _PROBES))
    starts = (starts[:, None] + np.arange(_PROBE_BITS // 8)).ravel()
    starts = starts[starts < room]
    nine = key.packed[starts[:, None] + np.arange(9)].astype(np.uint16)
    pairs = nine[:, :8] << 8 | nine[:, 1:]
    shifted = pairs[:, None, :] >> np.arange(8, 0, -1, dtype=np.uint16)[:, None]
    windows = shifted.astype(np.uint8, order="C").view(np.uint64).ravel()
    positions = (8 * starts[:, None] + np.arange(8)).ravel()
    balanced = np.abs(np.bitwise_count(windows).astype(np.int8) - 32) <= 16
    windows, first = np.unique(windows[balanced], return_index=True)
    return windows, positions[balanced][first]
