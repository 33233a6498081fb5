"""Phase errors and lost rounds at receivers whose detectors are unequal. docs/receivers.md gives the
argument.

The argument is this project's own. Unequal detectors act on a photon as a filter F whose transmissions lie
between rho and 1 times the largest. For any state v and any measurement operator G from 0 to 1,

    |sqrt(G) sqrt(F) v|  <=  sqrt(rho) (A |sqrt(G) v| + B |v|),    A, B = (1 / sqrt(rho) +- 1) / 2.

So the root of the expected phase errors is at most A times that of the test basis's errors, scaled to the key
basis, plus B times that of the key's rounds. Each function below adds the tails that lead from the observed
counts to those expectations, and back. Each phase error falls as `rounds` grows, so a lower bound may stand
in.
"""

from qrecon_common.security.bounds.dependent import DependentTails
from qrecon_common.security.bounds.tails import Arithmetic, Number, Tails

#: The squared smoothing, (epsilon / 4)^2, is split over this many tails. No model uses more than 19.
_TAILS = 32


def tails_for(epsilon: float, maths: Arithmetic) -> tuple[Tails, DependentTails]:
    """Both kinds of tail, each of which fails with a probability of epsilon^2 / 512."""
    exponent = maths.ln(maths.number(16 * _TAILS)) - 2 * maths.ln(maths.number(epsilon))
    return Tails(maths, exponent, tight=True), DependentTails(maths, exponent)


def epsilons_for(epsilon: float) -> dict[str, float]:
    """For the report: the smoothing, and the root of one tail's probability."""
    return {"smoothing": epsilon / 4, f"each_of_{_TAILS}_tails": epsilon / (16 * _TAILS) ** 0.5}


def efficiency_ratio(mismatch: float, maths: Arithmetic) -> Number:
    """rho: the least efficiency over the greatest, for detectors within `mismatch` of nominal."""
    return (1 - maths.number(mismatch)) / (1 + maths.number(mismatch))


def active_phase_error(
    tails: DependentTails, rho: Number, *, rounds: Number, sampled: Number, test: Number, errors: Number
) -> Number:
    """For the key's single-photon `rounds`, from the test basis's single photons and their `errors`.

    The ratio of the two bases' probabilities need not be known: their own counts bound it.
    """
    if rounds < 1 or not (test_mean := tails.mean_below(test)) > 0:
        return tails.maths.number(0.5)
    key_over_test = tails.mean_above(rounds + sampled) / (rho * test_mean)
    return phase_error(tails, rho, key_over_test, rounds=rounds, sampled=sampled, errors=errors)


def phase_error(
    tails: DependentTails,
    rho: Number,
    key_over_test: Number,
    *,
    rounds: Number,
    sampled: Number,
    errors: Number,
) -> Number:
    """An upper bound for the key's good `rounds`, or 1/2 where there is none below that.

    `key_over_test` is the ratio of the probabilities that a round is sifted into either basis. The `sampled`
    rounds left the key basis after sifting, and any of them may have been good.
    """
    maths, half = tails.maths, tails.maths.number(0.5)
    if rounds < 1:
        return half
    a, b = (1 / maths.sqrt(rho) + 1) / 2, (1 / maths.sqrt(rho) - 1) / 2
    root = a * maths.sqrt(key_over_test * tails.mean_above(errors))
    root += b * maths.sqrt(tails.mean_above(rounds + sampled))
    return min(tails.count_above(root**2) / rounds, half)


def several_photons(tails: DependentTails, rho: Number, splitter: Number, cross_clicks: Number) -> Number:
    """An upper bound on the key rounds in which two photons or more reached a passive receiver."""
    return tails.count_above(one_arm_over_both(rho, splitter) * tails.mean_above(cross_clicks))


def one_arm_over_both(rho: Number, share: Number) -> Number:
    """The most times that several photons fire only the arm with this `share` q, for each cross click.

    Whatever their state, the other arm stays silent with a chance of (1 - rho (1 - q))^2 at most, and both
    arms click with one of 2 rho^2 q (1 - q) at least.
    """
    return (1 - rho * (1 - share)) ** 2 / (2 * rho**2 * share * (1 - share))
