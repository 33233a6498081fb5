"""Figures from samples of independent frames, each with its 95% confidence interval."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, gammaincinv, stdtrit

Samples = NDArray[np.float64]

_TAIL = 0.025


@dataclass(frozen=True, kw_only=True)
class Interval:
    value: float
    low: float
    high: float
    #: The frames behind the figure; 0 for one that is computed and not sampled.
    frames: int
    #: Set when an event was never seen, so that only `high`, or only `low`, says anything.
    bound: Literal["", "upper", "lower"] = ""


def exact(value: float) -> Interval:
    return Interval(value=value, low=value, high=value, frames=0)


def mean(samples: Samples) -> Interval:
    """Student's interval."""
    value, frames = float(samples.mean()), samples.size
    margin = float(stdtrit(frames - 1, 1 - _TAIL) * samples.std(ddof=1)) / math.sqrt(frames)
    return Interval(value=value, low=value - margin, high=value + margin, frames=frames)


def root_mean_square(samples: Samples) -> Interval:
    squares = mean(samples**2)
    value, low, high = (math.sqrt(max(end, 0.0)) for end in (squares.value, squares.low, squares.high))
    return replace(squares, value=value, low=low, high=high)


def reduction(before: Samples, after: Samples) -> Interval:
    """1 - mean(after) / mean(before), for samples paired frame by frame, by the delta method."""
    ratio = after.mean() / before.mean()
    return mean(1 - ratio - (after - ratio * before) / before.mean())


def proportion(samples: Samples) -> Interval:
    """The share of samples that are not zero, with Clopper and Pearson's interval."""
    hits, frames = int(np.count_nonzero(samples)), samples.size
    return Interval(
        value=hits / frames,
        low=float(betaincinv(hits, frames - hits + 1, _TAIL)) if hits else 0.0,
        high=float(betaincinv(hits + 1, frames - hits, 1 - _TAIL)) if hits < frames else 1.0,
        frames=frames,
        bound="upper" if hits == 0 else "lower" if hits == frames else "",
    )


def event_rate(counts: Samples, chances: int) -> Interval:
    """Events per chance, from each frame's count in `chances` of them.

    The interval is Poisson's, widened by as much as the events cluster in frames. With no event there is no
    clustering to measure, so that bound takes them as independent.
    """
    total, exposure = float(counts.sum()), counts.size * chances
    cluster = max(float(counts.var(ddof=1) / counts.mean()), 1.0) if total else 1.0
    return Interval(
        value=total / exposure,
        low=cluster * float(gammaincinv(total / cluster, _TAIL)) / exposure if total else 0.0,
        high=cluster * float(gammaincinv(total / cluster + 1, 1 - _TAIL)) / exposure,
        frames=counts.size,
        bound="" if total else "upper",
    )
