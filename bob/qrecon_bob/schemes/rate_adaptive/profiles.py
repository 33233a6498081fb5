"""The trade between leakage, round trips and speed: how a frame is sized, opened and extended."""

import math
from dataclasses import dataclass

from qrecon_bob.qber.forecast import Forecast
from qrecon_common.codes.shape import LIFTING_SIZE, Shape, columns_for, fewest_base_rows, most_base_rows

PILOT_BITS = 16_384


@dataclass(frozen=True, kw_only=True)
class Profile:
    family: int
    frame_bits: int
    #: A frame of n bits, each of entropy h, opens with f = opening + low_rate / sqrt(h) + short / sqrt(n h).
    opening: float
    low_rate: float
    short: float = 3.0
    #: A frame is sized for a rate this many standard deviations under the likeliest: rows can be added,
    #: but not taken back.
    caution: float
    #: A deviation counts up to this share of the rate.
    most_doubt: float = 0.2
    #: Decoding is not tried while the rows fall short of that size by this share.
    hopeless: float
    #: The first request after a stall adds at least this share of the rows.
    step: float
    #: It also adds this share of the rate's deviation, and each later request so many times as much.
    doubt_step: float = 0.7
    step_growth: float = 1.3
    #: A stall: the unsatisfied checks have not fallen by `gain` in `patience` iterations.
    patience: int
    gain: float
    #: A shorter frame makes uneven progress, and its iterations cost little beside a round trip.
    short_bits: int = 50_000
    #: The least patience with such a frame.
    short_patience: int = 0
    #: How many frames may be open before one has been decoded.
    untested_frames: int = 1
    #: Every edge gets its exact sum-product message.
    exact: bool = False
    #: How long requests may wait to share a commit. Longer is faster, but more frames open on old forecasts.
    batch_seconds: float = 0.008
    #: While the error rate is low and has not jumped, they may wait for each worker to decode so many frames.
    batch_frames: int = 0
    #: See kernel.py.
    coarse: bool = False
    #: The last frame's set serves again while it is short of rows by no more than this share. Building one
    #: takes each node as long as decoding four frames.
    reuse: float = 0.0
    #: Base-graph rows keep so many significant bits, so that a steady link uses few sets.
    row_digits: int = 6

    def rows_for(self, bits: int, entropy: float) -> float:
        """Base-graph rows to open with, for `bits` key bits of `entropy` each."""
        efficiency = (
            self.opening + self.low_rate / math.sqrt(entropy) + self.short / math.sqrt(bits * entropy)
        )
        return efficiency * bits * entropy / LIFTING_SIZE

    def cautious(self, qber: float, deviation: float) -> float:
        """The rate to size for. A deviation as large as half the rate is ignorance, which is low already."""
        return qber if 2 * deviation >= qber else qber - self.caution * min(deviation, self.most_doubt * qber)


PROFILES = {
    "lean": Profile(
        family=3,
        frame_bits=1 << 20,
        opening=1.004,
        low_rate=0.0115,
        short=1.8,
        caution=1.5,
        most_doubt=0.11,
        hopeless=0.01,
        step=0.0025,
        doubt_step=0.15,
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
        hopeless=0.03,
        step=0.008,
        patience=5,
        gain=0.015,
    ),
    "balanced": Profile(
        family=1,
        frame_bits=1 << 18,
        opening=1.098,
        low_rate=0.009,
        caution=1.25,
        hopeless=0.05,
        step=0.025,
        patience=5,
        gain=0.02,
        batch_frames=4,
        coarse=True,
    ),
    "fast": Profile(
        family=2,
        frame_bits=1 << 18,
        opening=1.215,
        low_rate=0.005,
        caution=1.0,
        hopeless=0.08,
        step=0.05,
        patience=4,
        gain=0.03,
        batch_seconds=0.032,
        batch_frames=10,
        reuse=0.09,
        coarse=True,
    ),
}


@dataclass(frozen=True, kw_only=True)
class Opening:
    shape: Shape
    rows: int


def next_frame_bits(profile: Profile, remaining: int, *, pilot: bool) -> int:
    """The length of the next frame. It depends on no key bit, and leaves no short tail."""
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

    The frame already has `probed` rows.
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
