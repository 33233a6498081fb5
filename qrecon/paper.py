"""The paper's algorithms on NumPy arrays, with no service running. docs/paper.md is the guide.

Wherever `matrices` are taken, give one matrix, a list of them or a set. A matrix is a NumPy array, a SciPy
sparse matrix or a `SparseMatrix`. Bits are arrays of zeros and ones, and are never changed in place.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from qrecon.formats import matrices as matrixfiles
from qrecon.formats.matrices import read_matrices
from qrecon_bob.schemes import fixed_rate as sparse
from qrecon_bob.schemes.fixed_rate import (
    Combine,
    Decoding,
    Iteration,
    Schedule,
    SyndromeEstimate,
    estimate_from_sample,
)
from qrecon_bob.schemes.fixed_rate.estimators import DEFAULT_THRESHOLD
from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError
from qrecon_common.codes import gf2
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.paper import Waves, paper_set, permuted_set
from qrecon_common.codes.peg import grow as peg_matrix
from qrecon_common.codes.sparse import SparseMatrix, checked_bits, stack

__all__ = [
    "ExplicitSet",
    "SparseMatrix",
    "appendix_b",
    "as_matrices",
    "candidate_keys",
    "decode",
    "drop_pivot_bits",
    "estimate_from_sample",
    "estimate_from_syndromes",
    "iterate",
    "leak_after_dropping",
    "paper_set",
    "peg_matrix",
    "pivot_bits",
    "rank",
    "read_matrices",
    "syndromes",
    "write_matrices",
]

Matrices = Any
Syndromes = Sequence[ArrayLike] | ArrayLike


def as_matrices(matrices: Matrices) -> tuple[SparseMatrix, ...]:
    """Convert once, to spare a loop the conversion on every call."""
    if isinstance(matrices, ExplicitSet):
        return matrices.matrices
    several = isinstance(matrices, list | tuple) and all(map(_is_matrix, matrices))
    if several or (isinstance(matrices, np.ndarray) and matrices.ndim == 3):
        return tuple(map(_matrix, matrices))
    return (_matrix(matrices),)


def syndromes(matrices: Matrices, bits: ArrayLike) -> list[Bytes]:
    """What Alice sends: H_k x for each matrix."""
    return [matrix.syndrome(bits) for matrix in as_matrices(matrices)]


def decode(
    matrices: Matrices,
    syndromes: Syndromes,
    bits: ArrayLike,
    qber: float,
    *,
    schedule: Schedule = "flooding",
    combine: Combine = "separate",
    max_iterations: int = 100,
    known: ArrayLike | None = None,
) -> Decoding:
    """Correct Bob's `bits` toward Alice's `syndromes`.

    The schedules `flooding`, `shuffled` and `layered` give BP, SBP and LBP on one matrix, and MBP, MSBP and
    MLBP on several. Under `separate`, the paper's form, matrices share only the decision; under `joint`
    they share one posterior. Bits marked in the mask `known` are certain.
    """
    return sparse.decode(
        *_paired(matrices, syndromes),
        bits,
        qber,
        schedule=schedule,
        combine=combine,
        max_iterations=max_iterations,
        known=known,
    )


def iterate(
    matrices: Matrices,
    syndromes: Syndromes,
    bits: ArrayLike,
    qber: float,
    *,
    schedule: Schedule = "flooding",
    combine: Combine = "separate",
    known: ArrayLike | None = None,
) -> Iterator[Iteration]:
    """`decode`'s states, with their soft values, after 0, 1, 2, ... iterations. It never ends by itself."""
    return sparse.iterate(
        *_paired(matrices, syndromes), bits, qber, schedule=schedule, combine=combine, known=known
    )


def estimate_from_syndromes(
    matrices: Matrices,
    syndromes: Syndromes,
    bits: ArrayLike,
    *,
    threshold: float = DEFAULT_THRESHOLD,
    confidence: float = 0.95,
    known: ArrayLike | None = None,
) -> SyndromeEstimate:
    """The maximum-likelihood error rate of Bob's `bits`, from one syndrome or several, with its interval."""
    return sparse.estimate_from_syndromes(
        *_paired(matrices, syndromes), bits, threshold=threshold, confidence=confidence, known=known
    )


def appendix_b(
    first: Matrices, count: int, *, waves: Waves = "separated", seed: int = 0
) -> tuple[SparseMatrix, ...]:
    """`first` and `count` - 1 column permutations of it that keep its pivot columns among themselves."""
    return permuted_set(_matrix(first), count, waves=waves, seed=seed)


def rank(matrices: Matrices) -> int:
    """The GF(2) rank of the stack: how many bits of a key its syndromes disclose."""
    return gf2.rank(stack(as_matrices(matrices)))


def candidate_keys(matrices: Matrices, syndromes: Syndromes) -> gf2.Solutions:
    """What an eavesdropper learns from the syndromes alone: an iterable of 2^`dimension` possible keys."""
    converted, parts = _paired(matrices, syndromes)
    return gf2.solve(stack(converted), np.concatenate(parts))


def pivot_bits(matrices: Matrices) -> NDArray[np.int64]:
    """The positions that Appendix A drops: independent columns of the first matrix."""
    return gf2.pivots(stack(as_matrices(matrices)[:1]))


def drop_pivot_bits(matrices: Matrices, bits: ArrayLike) -> Bytes:
    """Appendix A's shortened key. For study only: with several matrices it is not secret."""
    stacked = stack(as_matrices(matrices)[:1])
    return np.delete(checked_bits(bits, stacked.columns, "the key"), gf2.pivots(stacked))


def leak_after_dropping(matrices: Matrices) -> int:
    """The bits that the syndromes still disclose about `drop_pivot_bits` of a uniform key.

    These are the sums of rows that avoid every dropped bit: the stack's rank less the dropped columns' rank.
    """
    converted = as_matrices(matrices)
    stacked, dropped = stack(converted), pivot_bits(converted)
    return gf2.rank(stacked) - (rank(stacked.to_scipy()[:, dropped]) if dropped.size else 0)


def write_matrices(path: matrixfiles.AnyPath, matrices: Matrices, *, overwrite: bool = False) -> list[Path]:
    """Write in the format that the name's ending tells, and return the files written."""
    return matrixfiles.write_matrices(path, as_matrices(matrices), overwrite=overwrite)


def _is_matrix(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and isinstance(item[0], list | tuple | np.ndarray)
    return isinstance(item, SparseMatrix) or getattr(item, "ndim", None) == 2


def _matrix(matrix: Any) -> SparseMatrix:
    if isinstance(matrix, SparseMatrix):
        return matrix
    return (
        SparseMatrix.from_scipy(matrix) if scipy.sparse.issparse(matrix) else SparseMatrix.from_dense(matrix)
    )


def _paired(matrices: Matrices, syndromes: Any) -> tuple[tuple[SparseMatrix, ...], list[Bytes]]:
    """The matrices and a syndrome for each, whether those come as a list or end to end."""
    converted = as_matrices(matrices)
    lengths = [matrix.rows for matrix in converted]
    listed = isinstance(syndromes, list | tuple) and any(map(np.iterable, syndromes[:1]))
    if not listed and getattr(syndromes, "ndim", None) != 2:
        joined = checked_bits(syndromes, sum(lengths), "the syndrome")
        return converted, np.split(joined, np.cumsum(lengths[:-1], dtype=int))
    if len(syndromes) != len(converted):
        raise InputError(f"{len(converted)} matrices need as many syndromes, not {len(syndromes)}")
    pairs = enumerate(zip(syndromes, lengths, strict=True), start=1)
    return converted, [checked_bits(part, length, f"syndrome {number}") for number, (part, length) in pairs]
