"""Density evolution of sum-product decoding on the binary symmetric channel.

A message's density is symmetric, so the chances of its magnitudes describe it. They lie on a grid that holds
the channel's value exactly; the last point stands for certainty.

The built-in sets deal each row an equal part of the edges of every column degree, which evolves differently
from edges thrown at random. So three kinds of edge are followed: of degree 2, of degree 3, and the rest.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrecon_common.jit import kernel

Floats = NDArray[np.float64]

_STEP_NATS = 0.3
_CERTAIN_NATS = 11.0
_KINDS = 3
#: Decoding counts as finished at this mean Bhattacharyya parameter: about one wrong bit in 2^18.
_FINISHED = 2e-5


class Channel:
    """The tables for one error rate."""

    def __init__(self, qber: float) -> None:
        value = math.log((1 - qber) / qber)
        position = max(round(value / _STEP_NATS), 1)
        nats = np.arange(0, _CERTAIN_NATS, value / position)

        # A check multiplies tanh(L / 2). The product is shared between two grid points, keeping its entropy.
        soft = np.append(np.tanh(nats / 2), 1.0)
        grid, products = _information(soft), _information(np.outer(soft, soft))
        lower = np.clip(np.searchsorted(grid, products, side="right") - 1, 0, nats.size - 1)
        upper_share = (products - grid[lower]) / (grid[lower + 1] - grid[lower])

        # A column adds its inputs. Weighted by exp(-L / 2) a density is even and decays fast, so that a short
        # cosine transform turns the sum into a product.
        points = 3 * nats.size
        cosines = np.cos(np.pi * np.outer(np.arange(nats.size), np.arange(points) + 0.5) / points)
        weights = np.cosh(nats / 2)[:, None]
        forward, backward = cosines / weights, 2 * cosines * weights / points
        backward[0] /= 2
        self._tables = lower, upper_share, forward, backward, forward[position].copy(), 1 / weights[:, 0]
        self._bhattacharyya = 2 * math.sqrt(qber * (1 - qber))

    def iterations(self, degrees: NDArray[np.int64], fractions: Floats, rows: float, most: int) -> float:
        """Flooding iterations that an endless frame needs, as a smooth number, or infinity if over `most`.

        `fractions[i]` of the columns have degree `degrees[i]`, and there are `rows` rows for each column.
        """
        return float(_evolve(self._tables, self._bhattacharyya, degrees, fractions, rows, most))


def _information(soft: Floats) -> Floats:
    from scipy.special import xlog1py

    return np.asarray(xlog1py(1 + soft, soft) + xlog1py(1 - soft, -soft))


@kernel
def _check(tables: Any, first: Floats, second: Floats) -> Floats:
    """The density of a check's output for two inputs."""
    lower, upper_share = tables[0], tables[1]
    result = np.zeros(first.size)
    for small in range(first.size):
        at, below, above = lower[small, small], 0.0, 0.0
        for large in range(small, first.size):
            if lower[small, large] != at:
                result[at] += below - above
                result[at + 1] += above
                at, below, above = lower[small, large], 0.0, 0.0
            chance = first[small] * second[large] + (first[large] * second[small] if large > small else 0.0)
            below += chance
            above += chance * upper_share[small, large]
        result[at] += below - above
        result[at + 1] += above
    return result


@kernel
def _check_of_kind(tables: Any, density: Floats, count: float) -> tuple[Floats, Floats]:
    """Combine a row's edges of one kind, `count` rounded up or down: all of them, and all but a given one."""
    certain = np.zeros(density.size)
    certain[-1] = 1.0
    whole, part = int(count), count % 1
    if whole == 0:
        return certain + part * (density - certain), certain
    fewer, square, left = certain, density, whole - 1
    while left:
        if left & 1:
            fewer = _check(tables, fewer, square)
        left >>= 1
        if left:
            square = _check(tables, square, square)
    exact = _check(tables, fewer, density)
    more = _check(tables, exact, density)
    return exact + part * (more - exact), fewer + (whole + 1) * part / count * (exact - fewer)


@kernel
def _evolve(
    tables: Any, bhattacharyya: float, degrees: NDArray[np.int64], fractions: Floats, rows: float, most: int
) -> float:
    forward, backward, channel, roots = tables[2:]
    size = roots.size
    kinds = np.minimum(degrees - 2, _KINDS - 1)
    edges = np.full(_KINDS, 1e-12)
    for at in range(degrees.size):
        edges[kinds[at]] += degrees[at] * fractions[at]
    to_columns = np.zeros((_KINDS, size + 1))
    to_columns[:, 0] = 1.0
    before = bhattacharyya
    for iteration in range(most):
        parts = []
        for kind in range(_KINDS):
            incoming = to_columns[kind, :size] @ forward
            outgoing, power, raised = np.zeros(channel.size), channel.copy(), 1
            for member in np.nonzero(kinds == kind)[0]:
                for _ in range(degrees[member] - raised):
                    power *= incoming
                raised = degrees[member]
                weight = degrees[member] * fractions[member] / edges[kind]
                for point in range(power.size):
                    outgoing[point] += weight * power[point]
            density = np.append(np.maximum(backward @ outgoing, 0.0), 0.0)
            density[size] = max(1 - density.sum(), 0.0)
            parts.append(_check_of_kind(tables, density / density.sum(), edges[kind] / rows))
        uncertainty = np.empty(_KINDS)
        for kind in range(_KINDS):
            others = _check(tables, parts[(kind + 1) % _KINDS][0], parts[(kind + 2) % _KINDS][0])
            to_columns[kind] = _check(tables, parts[kind][1], others)
            uncertainty[kind] = to_columns[kind, :size] @ roots
        now = max(bhattacharyya * np.sum(fractions * uncertainty[kinds] ** degrees), 1e-300)
        if now < _FINISHED:
            return iteration + math.log(before / _FINISHED) / math.log(before / now)
        if now > before * (1 - 1e-6):
            break
        before = now
    return math.inf
