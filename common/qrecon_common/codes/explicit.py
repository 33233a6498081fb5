"""A set of matrices given entry by entry, as the paper's and the user's own are.

The canonical form of a set, whose SHA-256 is its ID, is the 8 bytes `QRMATSET` and then little-endian
32-bit words: the format version (1), the column count and the number of matrices; then for each matrix in
turn its row count, the degree of each row, and each row's 0-based column indices in rising order.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError
from qrecon_common.codes import gf2
from qrecon_common.codes.sparse import SparseMatrix, shared_columns, stack

MAX_MATRICES = 16
#: Room for LDPC4QKD's codes, of up to 1,572,864 columns. A decoder holds up to 32 bytes an edge.
MAX_SIDE = 2**22
MAX_ONES = 2**24
MAX_BYTES = 20 + 4 * (MAX_MATRICES + MAX_SIDE + MAX_ONES)

MAGIC = b"QRMATSET"
_VERSION = 1


@dataclass(frozen=True, repr=False, kw_only=True)
class ExplicitSet:
    """Matrices that act on the same frame."""

    matrices: tuple[SparseMatrix, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrices", tuple(self.matrices))
        for what, amount, limit in (
            ("columns", shared_columns(self.matrices), MAX_SIDE),
            ("matrices", len(self.matrices), MAX_MATRICES),
            ("rows", self.rows, MAX_SIDE),
            ("ones", sum(matrix.ones for matrix in self.matrices), MAX_ONES),
        ):
            if amount > limit:
                raise InputError(
                    f"a matrix set may have {limit:,} {what}, but this one has {amount:,}; "
                    "use fewer or smaller matrices"
                )

    @property
    def columns(self) -> int:
        return self.matrices[0].columns

    @property
    def rows(self) -> int:
        """The rows of all matrices together: the number of syndrome bits that a frame sends."""
        return sum(matrix.rows for matrix in self.matrices)

    @cached_property
    def id(self) -> str:
        return hashlib.sha256(self.to_bytes()).hexdigest()

    @cached_property
    def rank(self) -> int:
        """The GF(2) rank of the stack: exactly how many bits a frame's syndromes disclose."""
        return gf2.rank(stack(self.matrices))

    @property
    def charged_bits(self) -> int:
        """What a frame's syndromes cost: the rank, or where that is out of reach a bound on it from above."""
        return self.rank if self.rows * self.columns <= gf2.MAX_CELLS else min(self.rows, self.columns)

    def syndromes(self, bits: ArrayLike) -> Bytes:
        """Each matrix's syndrome in turn, one byte per bit."""
        return np.concatenate([matrix.syndrome(bits) for matrix in self.matrices])

    def split(self, syndromes: Bytes) -> list[Bytes]:
        """Cut the result of `syndromes` into one array for each matrix."""
        if len(syndromes) != self.rows:
            raise InputError(f"this set's syndromes have {self.rows} bits, not {len(syndromes)}")
        return np.split(syndromes, np.cumsum([matrix.rows for matrix in self.matrices[:-1]], dtype=int))

    def to_bytes(self) -> bytes:
        """The canonical form."""
        parts: list[ArrayLike] = [[_VERSION, self.columns, len(self.matrices)]]
        for matrix in self.matrices:
            parts += [[matrix.rows], matrix.row_degrees(), matrix.indices]
        return b"".join([MAGIC, *(np.asarray(part).astype("<u4").tobytes() for part in parts)])

    @classmethod
    def from_bytes(cls, data: bytes) -> "ExplicitSet":
        if not data.startswith(MAGIC):
            raise InputError("this is not a qrecon matrix set: it does not start with QRMATSET")
        offset = len(MAGIC)

        def take(count: int) -> NDArray[np.int32]:
            nonlocal offset
            if not 0 <= 4 * count <= len(data) - offset:
                raise InputError(f"the matrix set is cut short or damaged at byte {offset}")
            offset += 4 * count
            return np.frombuffer(data, dtype="<i4", count=count, offset=offset - 4 * count)

        version, columns, count = take(3).tolist()
        if version != _VERSION:
            raise InputError(f"the matrix set has format version {version}; upgrade qrecon to read it")
        if not 1 <= count <= MAX_MATRICES:
            raise InputError(f"a matrix set holds from 1 to {MAX_MATRICES} matrices, not {count}")
        matrices = []
        for _ in range(count):
            starts = np.concatenate(([0], np.cumsum(take(int(take(1)[0])), dtype=np.int64)))
            matrices.append(SparseMatrix(columns=columns, starts=starts, indices=take(int(starts[-1]))))
        if offset != len(data):
            raise InputError(f"the matrix set ends at byte {offset}, but more data follows")
        return cls(matrices=tuple(matrices))

    def __repr__(self) -> str:
        return f"<set {self.id[:12]} of {len(self.matrices)} matrices, {self.rows} x {self.columns} in all>"
