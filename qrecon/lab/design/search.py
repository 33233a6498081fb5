"""Searches for the column degrees that decode with the least work at a given efficiency."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from qrecon.lab.design.evolution import Channel, Floats
from qrecon_common.base.entropy import binary_entropy
from qrecon_common.base.errors import InputError
from qrecon_common.codes.degrees import DesignPoint

DESIGN_RATES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.033, 0.05, 0.08, 0.11)
_DEGREES = (2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20, 24, 32, 48, 64, 96, 128)
_MOST_ITERATIONS = 600
#: A row costs the decoder about as much as this many edges.
_ROW_COST = 4.0
_LEAST_SHARE = 0.012


@dataclass(frozen=True, kw_only=True)
class Goal:
    """Minimise log(work) + price * f, with f no lower than `efficiency`."""

    efficiency: float
    top_degree: int
    #: A cap on degree-2 columns per row, since density evolution cannot see their low-weight codewords.
    most_degree_two: float
    #: At 30, a rise of 0.01 in f must save about a quarter of the work.
    price: float = 30.0


#: Each profile's goal, in the order of its family number in codes/degrees.py.
GOALS = {
    "efficient": Goal(efficiency=1.055, top_degree=64, most_degree_two=0.9),
    "balanced": Goal(efficiency=1.115, top_degree=32, most_degree_two=0.8),
    "fast": Goal(efficiency=1.21, top_degree=16, most_degree_two=0.5),
    "lean": Goal(efficiency=1.01, top_degree=128, most_degree_two=0.97, price=120.0),
}


@dataclass(frozen=True, kw_only=True)
class Design:
    """A design point, with what density evolution says of it as rounded."""

    qber: float
    design_point: DesignPoint
    efficiency: float
    #: The lowest f at which an endless frame decodes.
    threshold: float
    mean_degree: float
    iterations: float


def check_rate(qber: float) -> None:
    if not 0.0005 <= qber <= 0.15:
        raise InputError(f"codes are designed for error rates from 0.0005 to 0.15, not {qber}")


def derive(goal: Goal, qber: float, seed: int) -> Design:
    """Descend from a seeded starting point, drop the degrees that are hardly used, and descend again."""
    check_rate(qber)
    channel, entropy = Channel(qber), binary_entropy(qber)
    degrees = np.array([degree for degree in _DEGREES if degree <= goal.top_degree])
    # A point is f, the degree-2 columns for each row, and the other degrees' fractions of their edges.
    spread = np.random.default_rng(seed).uniform(1, 2, degrees.size - 2)
    point = np.concatenate(
        [[1.5 if qber > 0.004 else 1.8, goal.most_degree_two, 0.35], 0.65 * spread / spread.sum()]
    )
    point = _descend(channel, entropy, goal, degrees, point)
    used = point[2:] > _LEAST_SHARE
    degrees = degrees[np.append(True, used)]
    point = _descend(
        channel, entropy, goal, degrees, np.append(point[0] + 0.02, point[1:][np.append(True, used)])
    )

    others = point[2:] / degrees[1:]
    fractions = np.diff(np.round(1000 * np.cumsum(others) / others.sum()), prepend=0)
    table = {int(degree): int(share) for degree, share in zip(degrees[1:], fractions, strict=True) if share}
    return assess((round(10_000 * point[0] * entropy), round(1000 * point[1]), table), qber)


def assess(design_point: DesignPoint, qber: float) -> Design:
    channel, entropy = Channel(qber), binary_entropy(qber)
    rows, degree_two, table = design_point[0] / 10_000, design_point[1] / 1000, design_point[2]
    degrees, others = np.array([2, *table]), np.array(list(table.values()), dtype=np.float64)
    low, high = 1.0, 2.0
    for _ in range(11):
        middle = (low + high) / 2
        fractions = _fractions(degree_two * middle * entropy, others)
        decodes = channel.iterations(degrees, fractions, middle * entropy, 2 * _MOST_ITERATIONS) < math.inf
        low, high = (low, middle) if decodes else (middle, high)
    fractions = _fractions(degree_two * rows, others)
    return Design(
        qber=qber,
        design_point=design_point,
        efficiency=rows / entropy,
        threshold=high,
        mean_degree=float(fractions @ degrees),
        iterations=_iterations_needed(channel, degrees, fractions, rows),
    )


def as_source(families: Iterable[tuple[str, Iterable[Design]]]) -> str:
    """The tables as they stand in qrecon_common/codes/degrees.py."""
    lines = []
    for name, designs in families:
        lines += [f"_{name.upper()} = (", *(f"    {design.design_point}," for design in designs), ")"]
    return "\n".join(lines)


def _fractions(degree_two: float, others: Floats) -> Floats:
    return np.append(degree_two, (1 - degree_two) * others / others.sum())


def _iterations_needed(channel: Channel, degrees: NDArray[np.int64], fractions: Floats, rows: float) -> float:
    """A layered iteration does the work of about two flooding iterations."""
    return channel.iterations(degrees, fractions, rows, _MOST_ITERATIONS) / 2 + 1


def _descend(
    channel: Channel, entropy: float, goal: Goal, degrees: NDArray[np.int64], start: Floats
) -> Floats:
    best = math.inf, start

    def cost(point: Floats) -> float:
        nonlocal best
        rows = point[0] * entropy
        fractions = _fractions(point[1] * rows, np.maximum(point[2:], 1e-9) / degrees[1:])
        work = (fractions @ degrees + _ROW_COST * rows) * _iterations_needed(
            channel, degrees, fractions, rows
        )
        # A code that never decodes must cost more than the whole range of f, whatever the price.
        value = float(point[0] + math.log(min(work, 10.0**goal.price)) / goal.price)
        if value < best[0]:
            best = value, point.copy()
        return value

    minimize(
        cost,
        start,
        method="SLSQP",
        bounds=[(goal.efficiency, 2.0), (0.0, goal.most_degree_two)] + [(0.0, 1.0)] * (degrees.size - 1),
        constraints={"type": "eq", "fun": lambda point: point[2:].sum() - 1},
        options={"eps": 1e-5, "ftol": 1e-6, "maxiter": 60},
    )
    return best[1]
