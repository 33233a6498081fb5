"""Confidence bounds on counts, in decimals for the result and in floats for forecasts.

Each bound takes an `exponent` L and fails with probability at most exp(-L).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

Number = Any  # a Decimal or a float, as the Arithmetic in use makes them

_ROUNDING_MARGIN = 1e-6  # bits; far above the decimals' error, so that a floor is never too high
# Every step of the iteration is a valid bound, so these two decide only how tight it is.
_MAX_STEPS = 12
_SETTLED = 10_000  # stop once a step is this many times smaller than the margin


@dataclass(frozen=True)
class Arithmetic:
    """The number type that a bound is computed in, with its functions: DECIMALS or FLOATS."""

    number: Callable[[Any], Number]
    ln: Callable[[Number], Number]
    exp: Callable[[Number], Number]
    sqrt: Callable[[Number], Number]

    def entropy(self, rate: Number) -> Number:
        """The binary entropy in nats."""
        if not 0 < rate < 1:
            return self.number(0)
        return -rate * self.ln(rate) - (1 - rate) * self.ln(1 - rate)

    def min_entropy_bits(self, rounds: Number, phase_error: Number) -> int:
        """floor(rounds (1 - h(phase_error))), or 0 where the phase error reaches 1/2."""
        if 2 * phase_error >= 1:
            return 0
        entropy = rounds * (1 - self.entropy(phase_error) / self.ln(self.number(2)))
        return max(0, math.floor(entropy - self.number(_ROUNDING_MARGIN)))


def _decimal(value: Any) -> Decimal:
    return Decimal(value if isinstance(value, float | Decimal) else int(value))


DECIMALS = Arithmetic(_decimal, Decimal.ln, Decimal.exp, Decimal.sqrt)  # correctly rounded on every platform
FLOATS = Arithmetic(float, math.log, math.exp, math.sqrt)


@dataclass(frozen=True)
class Tails:
    """The published inequalities (Hoeffding's and Serfling's), or with `tight` Chernoff's where it is better.

    Two bounds on one tail fail on nested sets of outcomes, so taking the better one costs no epsilon.
    """

    maths: Arithmetic
    exponent: Number
    tight: bool

    def hoeffding(self, trials: Number) -> Number:
        """Hoeffding's margin, sqrt(n L / 2): how far a sum of n trials may stray to one side of its mean."""
        return self.maths.sqrt(trials * self.exponent / 2)

    def mean_above(self, count: Number, trials: Number) -> Number:
        """An upper bound on the mean of a sum of independent trials. It grows with both arguments."""
        if not self.tight:
            return count + self.hoeffding(trials)
        return trials * self._rate_above(count, trials)

    def mean_below(self, count: Number, trials: Number) -> Number:
        return trials - self.mean_above(trials - count, trials)

    def count_above(self, mean: Number, trials: Number) -> Number:
        """An upper bound on a sum of independent trials whose mean is known."""
        margin = self.hoeffding(trials)
        if self.tight:
            third = self.exponent / 3
            margin = min(margin, third + self.maths.sqrt(third**2 + 2 * mean * self.exponent))  # Bernstein
        return mean + margin

    def unseen_rate_above(self, errors: Number, seen: Number, unseen: Number) -> Number:
        """An upper bound on the error rate of `unseen` bits, from a uniform sample of `seen` others.

        It falls as either size grows and rises with `errors`, so it may be given bounds on all three. The
        exact hypergeometric tail has no such order.

        Chernoff's bound holds without replacement too (Hoeffding 1963, theorem 4), and bounds the rate p of
        all the bits. The unseen ones then have the rate p + (seen p - errors) / unseen, and seen p is at most
        the limit for a Poisson count, which does not depend on `seen`.
        """
        serfling = self.maths.sqrt(self.exponent * (unseen + seen) * (seen + 1) / (2 * unseen * seen**2))
        rate = errors / seen + serfling
        if self.tight:
            rate = min(rate, self._rate_above(errors, seen) + self._poisson_margin(errors) / unseen)
        return rate

    def _rate_above(self, count: Number, trials: Number) -> Number:
        """The p above count / trials at which trials * D(count / trials || p) reaches the exponent.

        D is convex in p, so Newton's method, started above the root, never passes below it.
        """
        maths = self.maths
        if count >= trials:
            return maths.number(1)
        seen = count / trials
        target = self.exponent + trials * maths.entropy(seen)
        rate = min(
            (count + min(self.hoeffding(trials), self._loose_margin(count))) / trials,
            1 - maths.exp(-target / (trials - count)),
        )
        for _ in range(_MAX_STEPS):
            if not seen < rate < 1:
                break
            excess = -count * maths.ln(rate) - (trials - count) * maths.ln(1 - rate) - target
            step = excess * rate * (1 - rate) / (trials * (rate - seen))
            rate -= step
            if step * _SETTLED < rate - seen:
                break
        return max(rate, seen)

    def _poisson_margin(self, count: Number) -> Number:
        """The d at which d - count ln(1 + d / count) reaches the exponent, likewise from above."""
        if count <= 0:
            return self.exponent
        margin = self._loose_margin(count)
        for _ in range(_MAX_STEPS):
            excess = margin - count * self.maths.ln(1 + margin / count) - self.exponent
            step = excess * (count + margin) / margin
            if not margin > step > margin / _SETTLED:
                break
            margin -= step
        return margin

    def _loose_margin(self, count: Number) -> Number:
        """A start above the root, from D(q || p) >= (p - q)^2 / 2p."""
        return self.exponent + self.maths.sqrt(self.exponent * (self.exponent + 2 * count))
