"""One sum-product iteration under each schedule.

In terms of L = log P(0)/P(1), where a negative value means 1, and with z_j the syndrome bit of check j:

    check to variable:  r_ji = (-1)^z_j * 2 atanh( product over i' != i of tanh(q_i'j / 2) )
    variable to check:  q_ij = posterior_i - r_ji
    posterior_i = prior_i + sum over j of r_ji

The kernels hold the odds exp(L) instead. Sums become products, tanh(L / 2) is (odds - 1) / (odds + 1), and
no edge needs an exponential or a logarithm. A posterior is `odds` x 2^(256 x `levels`), so that it cannot
overflow at any degree.

Every iteration updates `messages` (r, by edge), `odds` and `levels` in place; `factors` (tanh(q / 2)) and
`later` are working space, by edge. A product that leaves one edge out is that of the edges before it times
that of the edges after it, so nothing is divided by zero.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.codes.sparse import Indices
from qrecon_common.jit import inline, kernel

Values = NDArray[np.float64]
Levels = NDArray[np.int64]

LEVEL = 2.0**256
LOG_LEVEL = math.log(LEVEL)

# Keeps a message's odds within 2^-46 and 2^46.
_SUREST = 1.0 - 2.0**-45
# Off level 0 the odds stay beyond this, where no message can move their tanh off +-1. So only `_update`
# needs to look at the level.
_BEYOND_DOUBT = 2.0**128


@inline
def _factor(posterior: float, message: float) -> float:
    return (posterior - message) / (posterior + message)


@inline
def _message(product: float) -> float:
    return (1.0 + product * _SUREST) / (1.0 - product * _SUREST)


@inline
def _update(odds: float, level: int, change: float) -> tuple[float, int]:
    odds *= change
    if odds > LEVEL * LEVEL or (level < 0 and odds > 1 / _BEYOND_DOUBT):
        return odds / LEVEL, level + 1
    if odds < 1 / (LEVEL * LEVEL) or (level > 0 and odds < _BEYOND_DOUBT):
        return odds * LEVEL, level - 1
    return odds, level


@kernel
def update_checks(
    starts: Indices,
    variables: Indices,
    syndrome: Bytes,
    heard: Values,
    odds: Values,
    levels: Levels,
    messages: Values,
    factors: Values,
    later: Values,
) -> None:
    """Update check after check from the posteriors in `heard`.

    With a copy of `odds` as `heard` this is flooding: no check hears of another until the next iteration.
    With `odds` itself it is the layered schedule.
    """
    for check in range(syndrome.size):
        first, end = starts[check], starts[check + 1]
        product = 1.0
        for index in range(end - 1, first - 1, -1):
            edge = np.uint32(index)
            factor = factors[edge] = _factor(heard[np.uint32(variables[edge])], messages[edge])
            later[edge] = product
            product *= factor
        earlier = 1.0 - 2.0 * syndrome[check]
        for index in range(first, end):
            edge = np.uint32(index)
            node = np.uint32(variables[edge])
            message = _message(earlier * later[edge])
            earlier *= factors[edge]
            odds[node], levels[node] = _update(odds[node], levels[node], message / messages[edge])
            messages[edge] = message


@kernel
def update_variables(
    starts: Indices,
    variable_starts: Indices,
    edges: Indices,
    checks: Indices,
    syndrome: Bytes,
    odds: Values,
    levels: Levels,
    messages: Values,
    factors: Values,
    later: Values,
    earlier: Values,
) -> None:
    """The shuffled schedule: update variable after variable, each hearing the news of those before it.

    Here `messages` is in the order of `edges`, and `factors` carries over between iterations. A row's
    columns rise, so the edges before this one are those already updated; `earlier` holds their product.
    """
    for check in range(syndrome.size):
        product = 1.0
        for index in range(starts[check + 1] - 1, starts[check] - 1, -1):
            later[np.uint32(index)] = product
            product *= factors[np.uint32(index)]
        earlier[check] = 1.0 - 2.0 * syndrome[check]
    for node in range(odds.size):
        first, end = variable_starts[node], variable_starts[node + 1]
        posterior, level = odds[node], levels[node]
        for index in range(first, end):
            slot = np.uint32(index)
            message = _message(earlier[np.uint32(checks[slot])] * later[np.uint32(edges[slot])])
            posterior, level = _update(posterior, level, message / messages[slot])
            messages[slot] = message
        odds[node], levels[node] = posterior, level
        for index in range(first, end):
            slot = np.uint32(index)
            factor = factors[np.uint32(edges[slot])] = _factor(posterior, messages[slot])
            earlier[np.uint32(checks[slot])] *= factor
