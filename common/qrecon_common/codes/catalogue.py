"""Finding the fixed matrix set that a key's options name."""

from qrecon_common.base.errors import InputError
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.library import SetLibrary
from qrecon_common.codes.paper import paper_set
from qrecon_common.config.options import DEFAULT_PAPER_MATRICES, Options
from qrecon_common.v1.peer_pb2 import FixedSet


def fixed_set(options: Options, library: SetLibrary) -> ExplicitSet:
    """The imported set that the options name, or else the paper's. NotFoundError if it was never imported."""
    if options.matrix_set is None:
        return paper_set(options.matrices or DEFAULT_PAPER_MATRICES)
    found = library.get(options.matrix_set)
    if found.columns < 8:
        raise InputError(f"a set needs 8 columns or more to reconcile keys, but this one has {found.columns}")
    return found


def describe(matrices: ExplicitSet) -> FixedSet:
    return FixedSet(
        id=matrices.id,
        columns=matrices.columns,
        matrices=len(matrices.matrices),
        rows=matrices.rows,
        rank=matrices.charged_bits,
    )
