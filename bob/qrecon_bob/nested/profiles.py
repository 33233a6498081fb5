"""The trade between leakage, round trips and speed: how a frame is sized, opened and extended."""

import math
from dataclasses import dataclass

from qrecon_bob.forecast import Forecast
from qrecon_common.codes.shape import LANES, Shape, columns_for, fewest_base_rows, most_base_rows

PILOT_BITS = 16_384


@dataclass(frozen=True, kw_only=True)
class Profile:
    family: int
    frame_bits: int
    #: A frame opens with f = opening + short_frame / sqrt(its entropy in bits).
    opening: float
    short_frame: float
    #: Decoding is not tried while f, on the estimate, is this far under the opening figure.
    hopeless: float
    #: The first request after a stall adds this share of the rows; each further one grows by `growth`.
    step: float
    growth: float
    #: A stall: the unsatisfied checks have not fallen by `gain` in `patience` sweeps.
    patience: int
    gain: float
    caution: float = 1.0

    def rows_for(self, bits: int, entropy: float) -> float:
        """Base rows to open with, for `bits` key bits of `entropy` each."""
        needed = bits * entropy
        return (self.opening * needed + self.short_frame * math.sqrt(needed)) / LANES


PROFILES = {
    "efficient": Profile(
        family=0,
        frame_bits=1 << 19,
        opening=1.06,
        short_frame=4.0,
        hopeless=0.03,
        step=0.008,
        growth=1.3,
        patience=8,
        gain=0.01,
    ),
    "balanced": Profile(
        family=1,
        frame_bits=1 << 18,
        opening=1.105,
        short_frame=5.0,
        hopeless=0.05,
        step=0.025,
        growth=1.3,
        patience=5,
        gain=0.02,
    ),
    "fast": Profile(
        family=2,
        frame_bits=1 << 18,
        opening=1.215,
        short_frame=4.0,
        hopeless=0.08,
        step=0.05,
        growth=1.3,
        patience=4,
        gain=0.03,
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


def plan_opening(profile: Profile, bits: int, forecast: Forecast, most_rows: int) -> Opening | None:
    """The set and the rows to ask for first, or None if `most_rows` allows no set at all."""
    columns = columns_for(bits)
    fewest = fewest_base_rows(columns)
    if most_rows < fewest:
        return None
    # Doubt about the link is settled on the low side: rows can be added, but not taken back.
    doubt = math.sqrt(forecast.variance)
    qber = forecast.qber - profile.caution * doubt if doubt < forecast.qber / 2 else forecast.qber
    rows = min(max(round(profile.rows_for(bits, forecast.entropy(qber))), fewest), most_rows)
    # Base rows keep six significant bits, so that a steady link uses few sets.
    step = 1 << max(rows.bit_length() - 6, 0)
    base_rows = min(max(rows // step * step, fewest), most_base_rows(columns))
    return Opening(shape=Shape(family=profile.family, columns=columns, base_rows=base_rows), rows=rows)
