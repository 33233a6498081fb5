"""Spatially coupled codes with a windowed decoder: `uv run python benchmarks/coupled.py`.

They run on the product's kernel, and get the best case: the error rate is known, only syndromes are counted,
and only decoding is timed.
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from qrecon_bob.rate_adaptive import kernel as bp
from qrecon_bob.rate_adaptive.graph import _aligned_zeros, _prior
from qrecon_bob.rate_adaptive.runs import longest_run
from qrecon_common.codes import interleave, placement
from qrecon_common.codes.placement import Indices
from qrecon_common.codes.rate_adaptive import Words, run_parities
from qrecon_common.codes.shape import LIFTING_SIZE
from qrecon_common.entropy import binary_entropy
from qrecon_common.jit import kernel
from qrecon_common.jit import lanes as vector
from qrecon_common.jit.splitmix import seeded

#: At one place of the window.
_MOST_ITERATIONS = 500


@dataclass(frozen=True, kw_only=True)
class Design:
    bits: int
    #: The chain's length, and how many of its positions a column's edges reach.
    positions: int
    width: int
    #: The share of the columns that has each degree.
    degrees: dict[int, float]
    #: f in the middle of the chain, before any request.
    opening: float
    window: int = 10
    #: After `patience` iterations without progress, this share of rows is added where the wave stands.
    step: float = 0.01
    patience: int = 10
    #: The window moves on when its first position has fewer unsatisfied checks than this.
    floor: int = 10


def build(design: Design, qber: float, random: np.random.Generator) -> tuple[Words, list[Indices]]:
    """The edges row by row, and the bounds of each position's rows."""
    columns, chain = design.bits // LIFTING_SIZE, design.positions + design.width - 1
    per_position = columns // design.positions
    rows = round(design.opening * binary_entropy(qber) * per_position)
    degrees = random.choice(list(design.degrees), columns, p=list(design.degrees.values()))
    first = np.concatenate([[0], np.cumsum(degrees)])
    column = np.repeat(np.arange(columns), degrees)
    reach = (np.arange(column.size) - first[column] + column) % design.width
    position = column // per_position + reach
    row_of = np.empty(column.size, np.int64)
    for members in np.split(np.argsort(position, kind="stable"), np.cumsum(np.bincount(position))[:-1]):
        dealt = random.permutation(members.size) % rows
        while (twice := _repeats(column[members] * rows + dealt)).size:
            for one, other in zip(twice, random.integers(members.size, size=twice.size), strict=True):
                dealt[one], dealt[other] = dealt[other], dealt[one]
        row_of[members] = position[members[0]] * rows + dealt
    edges = column * LIFTING_SIZE + placement.choose_shifts(first, row_of, chain * rows, seeded(1))
    mixed = random.permutation(column.size)
    edges, bounds = placement.group_by_row(edges.astype(np.uint32)[mixed], row_of[mixed], chain * rows)
    return edges, [bounds[at * rows : (at + 1) * rows + 1] for at in range(chain)]


def _repeats(values: Indices) -> Indices:
    order = np.argsort(values)
    return order[1:][np.diff(values[order]) == 0]


@kernel
def _turn(posteriors: bp.Values, resting: Words, wanted: Words, low: int, high: int) -> None:
    """Turn the columns from `low` to `high` into the rotations `wanted`."""
    for column in range(low, high):
        at, turn = (column + 1) * LIFTING_SIZE, (np.int64(wanted[column]) - resting[column]) & 31
        vector.store(posteriors, at, vector.load_rotated(posteriors, at, turn))
        resting[column] = wanted[column]


def _split(bounds: Indices, share: float) -> Indices:
    sizes = np.diff(bounds)
    longest = np.argsort(-sizes, kind="stable")[: math.ceil(share * sizes.size)]
    return np.union1d(bounds, bounds[longest] + sizes[longest] // 2)


def trial(design: Design, qber: float, seed: int) -> tuple[float, int, float, int]:
    """One frame: f, requests for more rows, Mbit/s, and bits left wrong."""
    random = np.random.default_rng(seed)
    edges, bounds = build(design, qber, random)
    flips = random.random(design.bits) < qber
    errors = interleave.pack_words(flips)
    targets = [run_parities(edges, each[:-1], each[1:], errors) for each in bounds]
    posteriors, messages, rotated = _aligned_zeros(errors.size + 2, edges.size, max(map(longest_run, bounds)))
    posteriors[:] = _prior(qber)
    steps, resting = np.empty_like(edges), np.zeros(errors.size, np.uint32)

    began, requests = time.perf_counter(), 0
    for front in range(len(bounds)):
        window = range(front, min(front + design.window, len(bounds)))
        span = slice(bounds[front][0], bounds[window[-1]][-1])
        steps[span], wanted = bp.plan_steps(edges[span], errors.size)
        _turn(
            posteriors,
            resting,
            wanted,
            int(edges[span].min()) // LIFTING_SIZE,
            int(edges[span].max()) // LIFTING_SIZE + 1,
        )
        best, idle = math.inf, 0
        for _ in range(_MOST_ITERATIONS):
            unsatisfied = [
                bp._iteration(steps, bounds[at], targets[at], posteriors, messages, rotated) for at in window
            ]
            if unsatisfied[0] < design.floor:
                break
            best, idle = (0.997 * sum(unsatisfied), 0) if sum(unsatisfied) < best else (best, idle + 1)
            if idle < design.patience:
                continue
            # The wave stands where the unsatisfied checks pass a quarter of their most.
            wave = next(at for at, count in enumerate(unsatisfied) if 4 * count >= max(unsatisfied))
            for at in window[wave : wave + design.width + 1]:
                bounds[at] = _split(bounds[at], design.step)
                targets[at] = run_parities(edges, bounds[at][:-1], bounds[at][1:], errors)
            best, idle, requests = math.inf, 0, requests + 1
    seconds = time.perf_counter() - began
    found = np.empty_like(errors)
    bp._decide(edges, bounds[0], targets[0], resting, posteriors, found)
    wrong = int(np.bitwise_count(found ^ errors).sum())
    disclosed = LIFTING_SIZE * sum(each.size for each in targets)
    return (
        disclosed / (design.bits * binary_entropy(flips.mean())),
        requests,
        design.bits / seconds / 1e6,
        wrong,
    )


# A regular code needs degree 6 or more here: sparser checks are so biased that their parities waste bits.
_MIXED = {3: 0.7, 8: 0.15, 40: 0.15}
DESIGNS = (
    Design(bits=1 << 22, positions=64, width=4, degrees={8: 1.0}, opening=1.04),
    Design(bits=1 << 19, positions=16, width=2, degrees=_MIXED, opening=1.04, step=0.02, floor=3),
    Design(bits=1 << 22, positions=64, width=2, degrees=_MIXED, opening=1.05),
    Design(bits=1 << 24, positions=128, width=2, degrees=_MIXED, opening=1.035),
)

if __name__ == "__main__":
    trial(DESIGNS[1], 0.02, 0)
    for chosen in DESIGNS:
        for rate in (0.02, 0.05):
            efficiency, asked, speed, left = np.mean([trial(chosen, rate, seed) for seed in range(3)], axis=0)
            print(
                f"{chosen.bits:,} bits, degrees {list(chosen.degrees)}, {rate:.0%}: f {efficiency:.3f}, "
                f"{asked:.1f} requests, {speed:.1f} Mbit/s, {left:.1f} bits left wrong"
            )
