"""Tail bounds for a count over rounds that may depend on each other, as under a coherent attack.

Rounds are measured one after another. Let x count some event, and let its *mean* be the sum of the event's
probabilities, each given all earlier outcomes. For any theta, exp(theta x - (exp(theta) - 1) mean) is a
supermartingale that starts at 1. Markov's inequality and a union over a grid of thetas give each bound here,
which fails with a probability of exp(-L) at most. All three rise with their argument.
"""

from qrecon_common.security.bounds.tails import Arithmetic, Number

#: The thetas run from 16 down to about 1e-6, which suits counts from 0 to 10^14.
_GRID = 48


class DependentTails:
    def __init__(self, maths: Arithmetic, exponent: Number) -> None:
        self.maths, self._exponent = maths, exponent + maths.ln(maths.number(_GRID))
        root = maths.sqrt(maths.number(2))
        thetas = [root ** (8 - step) for step in range(_GRID)]
        #: Each theta, with exp(theta).
        self._grid = [(theta, maths.exp(theta)) for theta in thetas]

    def count_above(self, mean: Number) -> Number:
        return min(((power - 1) * mean + self._exponent) / theta for theta, power in self._grid)

    def mean_above(self, count: Number) -> Number:
        return min((theta * count + self._exponent) / (1 - 1 / power) for theta, power in self._grid)

    def mean_below(self, count: Number) -> Number:
        best = max((theta * count - self._exponent) / (power - 1) for theta, power in self._grid)
        return max(best, self.maths.number(0))
