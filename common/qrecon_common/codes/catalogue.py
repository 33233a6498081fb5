"""Finding the fixed matrix set that a key's options name."""

from qrecon_common.base.errors import InputError
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.library import SetLibrary
from qrecon_common.codes.paper import paper_set
from qrecon_common.config.options import DEFAULT_PAPER_MATRICES, Options
from qrecon_common.v1.peer_pb2 import FixedSet


def fixed_set(options: Options, library: SetLibrary) -> ExplicitSet | None:
    """The paper's or an imported set, or None for rate-adaptive ones. NotFoundError if never imported."""
    if options.scheme == "paper":
        return paper_set(options.matrices or DEFAULT_PAPER_MATRICES)
    if options.matrix_set is None:
        return None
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
