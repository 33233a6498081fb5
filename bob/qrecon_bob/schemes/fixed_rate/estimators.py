"""The paper's three estimates of the error rate: from a sample, from one syndrome and from several.

Each interval is for the error rate of a channel that flips bits independently.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qrecon_bob.qber.estimation import Estimate, check_confidence, estimate_qber
from qrecon_bob.schemes.fixed_rate.graph import checked_frame, graph_of
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import InputError
from qrecon_common.codes.sparse import SparseMatrix, checked_bits

DEFAULT_THRESHOLD = 0.11
"""The error rate past which BB84 with one-way post-processing yields no key."""


@dataclass(frozen=True, kw_only=True)
class SyndromeEstimate(Estimate):
    """`exceeds_threshold` is the paper's rule for abandoning a key: `qber` is above the threshold."""

    exceeds_threshold: bool


@dataclass(frozen=True, kw_only=True)
class SampleEstimate(Estimate):
    """`disclosed` lists the positions that were compared in public, and must leave the key."""

    exceeds_threshold: bool
    disclosed: NDArray[np.int64] = field(repr=False, compare=False)


def estimate_from_syndromes(
    matrices: Sequence[SparseMatrix],
    syndromes: Sequence[ArrayLike],
    bits: ArrayLike,
    *,
    threshold: float = DEFAULT_THRESHOLD,
    confidence: float = 0.95,
    known: ArrayLike | None = None,
) -> SyndromeEstimate:
    """The maximum-likelihood error rate of those of Bob's `bits` that are not `known`.

    The search covers [0, 0.5], since one that stopped at the threshold could never exceed it. The estimate
    uses the paper's likelihood, which takes the checks as independent; the interval allows for their overlap.
    """
    _check_threshold(threshold)
    target, received, certain = checked_frame(matrices, syndromes, bits, known)
    stacked = graph_of(tuple(matrices), False).checks
    rows, columns = stacked.entry_rows(), stacked.indices
    if certain.any():
        rows, columns = rows[~certain[columns]], columns[~certain[columns]]
    row_degrees = np.bincount(rows, minlength=stacked.rows)
    degrees, kinds, checks = np.unique(row_degrees, return_inverse=True, return_counts=True)
    mismatches = np.bincount(kinds, weights=stacked.syndrome(received) ^ target)
    # Overlap matters more the lower the rate, so it is judged at the low end.
    rough = estimate_qber(degrees, checks, mismatches, confidence=confidence)
    dispersion = _dispersion(row_degrees, rows, columns, max(rough.low, 1e-9))
    found = estimate_qber(degrees, checks, mismatches, confidence=confidence, dispersion=dispersion)
    return SyndromeEstimate(
        qber=found.qber, low=found.low, high=found.high, exceeds_threshold=found.qber > threshold
    )


def estimate_from_sample(
    alice_bits: ArrayLike,
    bob_bits: ArrayLike,
    *,
    fraction: float = 0.5,
    threshold: float = DEFAULT_THRESHOLD,
    confidence: float = 0.95,
    rng: np.random.Generator | None = None,
) -> SampleEstimate:
    """Compare a random `fraction` of the two keys. The interval is Clopper and Pearson's."""
    from scipy.special import betaincinv

    _check_threshold(threshold)
    check_confidence(confidence)
    alice = Key.from_bits(alice_bits).to_bits()
    bob = checked_bits(bob_bits, alice.size, "Bob's key")
    if not 0 < fraction <= 1 or (size := round(fraction * alice.size)) == 0:
        raise InputError(f"fraction must be at most 1 and pick at least one bit, but is {fraction}")
    disclosed = np.sort(np.random.default_rng(rng).choice(alice.size, size, replace=False))
    errors = int(np.count_nonzero(alice[disclosed] != bob[disclosed]))
    tail = (1 - confidence) / 2
    return SampleEstimate(
        qber=errors / size,
        low=float(betaincinv(errors, size - errors + 1, tail)) if errors else 0.0,
        high=float(betaincinv(errors + 1, size - errors, 1 - tail)) if errors < size else 1.0,
        exceeds_threshold=errors / size > threshold,
        disclosed=disclosed,
    )


def _check_threshold(threshold: float) -> None:
    if not 0 <= threshold <= 0.5:
        raise InputError(f"the threshold must be a fraction from 0 to 0.5, such as 0.11, not {threshold}")


def _dispersion(
    row_degrees: NDArray[np.int64], rows: NDArray[np.integer], columns: NDArray[np.integer], rate: float
) -> float:
    """The variance of the likelihood's slope, over what it would be if the checks were independent.

    With t = 1 - 2e, the slope is the sum of the checks' signs weighted by d t^(d-1) / (1 - t^2d). A sign has
    variance 1 - t^2d, and two checks that share a bit have covariance t^(d-1) t^(d'-1) (1 - t^2). Summing
    that over shared bits is exact without 4-cycles, and right to first order in e with them.
    """
    bias = 1 - 2 * rate
    degrees = np.maximum(row_degrees, 1)
    others, variances = bias ** (degrees - 1), 1 - bias ** (2 * degrees)
    weights = row_degrees * others / variances
    independent = np.sum(weights**2 * variances)
    if independent == 0:
        return 1.0
    pulls = weights * others
    pairs = np.sum(np.bincount(columns, weights=pulls[rows]) ** 2) - np.sum(row_degrees * pulls**2)
    return float(1 + (1 - bias**2) * max(pairs, 0.0) / independent)
