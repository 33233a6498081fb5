"""The trade between leakage, round trips and speed: how a frame is sized, opened and extended."""

import math
from dataclasses import dataclass

from qrecon_bob.qber.forecast import Forecast
from qrecon_common.codes.shape import LIFTING_SIZE, Shape, columns_for, fewest_base_rows, most_base_rows

#: The length of a pilot frame: a short first frame that finds the error rate where Alice takes no probes.
PILOT_BITS = 16_384


@dataclass(frozen=True, kw_only=True)
class Profile:
    """The tuning of one `--profile`. `qrecon bench` measures what a change does to f and to the speed."""

    #: The family of column degrees (codes/degrees.py) that its matrix sets are built from.
    family: int
    frame_bits: int
    #: While the error rate is stable, one request opens frames of up to so many bits in all.
    batch_bits: int = 0
    #: A frame of n bits, each of entropy h, opens with f = opening + low_rate / sqrt(h) + short / sqrt(n h).
    opening: float
    low_rate: float
    short: float = 3.0
    #: A frame is sized for a rate this many standard deviations under the likeliest: rows can be added,
    #: but not taken back.
    caution: float
    #: For that margin, the standard deviation is capped at this share of the rate.
    most_deviation: float = 0.2
    #: If a frame lacks more than this share of the rows that its rate calls for, Bob asks for them without
    #: trying to decode.
    most_shortfall: float
    #: The first request after a stall adds at least this share of the rows.
    step: float
    #: The share added is the larger of `step` and `deviation_step` times the rate's relative standard
    #: deviation. It grows by the factor `step_growth` with each further stall.
    deviation_step: float = 0.7
    step_growth: float = 1.3
    #: A stall: the unsatisfied checks have not fallen by `gain` in `patience` iterations.
    patience: int
    gain: float
    #: A frame shorter than this gets twice the patience: its progress is uneven, and its iterations cost
    #: little beside a round trip.
    short_bits: int = 50_000
    #: The least patience with such a frame.
    short_patience: int = 0
    #: How many frames may be open before one has been decoded.
    untested_frames: int = 1
    #: Every edge gets its exact sum-product message.
    exact: bool = False
    #: Use the kernel's faster and less accurate update (kernel.py).
    coarse: bool = False
    #: The last frame's set serves again while it is short of rows by no more than this share. Building one
    #: takes each node as long as decoding four frames.
    reuse: float = 0.0
    #: A set's row count is rounded down to this many significant bits, so that a steady link uses few sets.
    row_digits: int = 6

    def rows_for(self, bits: int, entropy: float) -> float:
        """Base-graph rows to open with, for `bits` key bits of `entropy` each."""
        efficiency = (
            self.opening + self.low_rate / math.sqrt(entropy) + self.short / math.sqrt(bits * entropy)
        )
        return efficiency * bits * entropy / LIFTING_SIZE

    def cautious(self, qber: float, deviation: float) -> float:
        """The rate to size a frame for: `qber` less a margin, since rows can be added but not taken back.

        A deviation of half the rate or more marks a blind guess, which is low already and gets no margin.
        """
        return (
            qber
            if 2 * deviation >= qber
            else qber - self.caution * min(deviation, self.most_deviation * qber)
        )


PROFILES = {
    "lean": Profile(
        family=3,
        frame_bits=1 << 20,
        opening=1.004,
        low_rate=0.0115,
        short=1.8,
        caution=1.5,
        most_deviation=0.11,
        most_shortfall=0.01,
        step=0.0025,
        deviation_step=0.15,
        step_growth=1.08,
        patience=7,
        gain=0.005,
        short_bits=1 << 18,
        short_patience=24,
        exact=True,
        untested_frames=2,
        row_digits=8,
    ),
    "efficient": Profile(
        family=0,
        frame_bits=1 << 19,
        opening=1.037,
        low_rate=0.013,
        caution=1.75,
        most_shortfall=0.03,
        step=0.008,
        patience=5,
        gain=0.015,
    ),
    "balanced": Profile(
        family=1,
        frame_bits=1 << 18,
        batch_bits=1 << 21,
        opening=1.098,
        low_rate=0.009,
        caution=1.25,
        most_shortfall=0.05,
        step=0.025,
        patience=5,
        gain=0.02,
        coarse=True,
    ),
    "fast": Profile(
        family=2,
        frame_bits=1 << 18,
        batch_bits=1 << 22,
        opening=1.215,
        low_rate=0.005,
        caution=1.0,
        most_shortfall=0.08,
        step=0.05,
        patience=4,
        gain=0.03,
        reuse=0.09,
        coarse=True,
    ),
}


@dataclass(frozen=True, kw_only=True)
class Opening:
    shape: Shape
    rows: int


def next_frame_bits(profile: Profile, remaining: int, *, pilot: bool) -> int:
    """The profile's frame length, or all `remaining` bits if they are at most one and a half frames."""
    if pilot and remaining >= 3 * PILOT_BITS:
        return PILOT_BITS
    return profile.frame_bits if 2 * remaining > 3 * profile.frame_bits else remaining


def plan_opening(
    profile: Profile,
    bits: int,
    forecast: Forecast,
    most_rows: int,
    last: Shape | None = None,
    probed: int = 0,
) -> Opening | None:
    """The set and the rows to ask for first, or None if `most_rows` allows no set at all.

    `last` names the previous frame's set, which may serve again. Probes have given the frame `probed` rows.
    """
    columns = columns_for(bits)
    fewest = fewest_base_rows(columns)
    if most_rows < fewest:
        return None
    qber = profile.cautious(forecast.qber, math.sqrt(forecast.variance))
    rows = min(max(round(profile.rows_for(bits, forecast.entropy(qber))) - probed, fewest), most_rows)
    if last and last.columns == columns and last.base_rows <= rows <= last.base_rows * (1 + profile.reuse):
        return Opening(shape=last, rows=rows)
    step = 1 << max(rows.bit_length() - profile.row_digits, 0)
    base_rows = min(max(rows // step * step, fewest), most_base_rows(columns))
    return Opening(shape=Shape(family=profile.family, columns=columns, base_rows=base_rows), rows=rows)
