"""The matrix sets that a node's operator has imported: one file each, named by its ID."""

import hashlib
import re
from functools import lru_cache
from pathlib import Path

from qrecon_common.base.errors import InputError, NotFoundError
from qrecon_common.base.files import write_private
from qrecon_common.codes.explicit import MAX_BYTES, ExplicitSet

SUFFIX = ".qrset"
SHORTEST_PREFIX = 6

_CACHED_SETS = 8
_PREFIX = re.compile(rf"[0-9a-fA-F]{{{SHORTEST_PREFIX},64}}")
_FILE_NAME = re.compile(rf"[0-9a-f]{{64}}{re.escape(SUFFIX)}")


class SetLibrary:
    """A folder of sets in their canonical form. Safe across threads, and while another process adds to it.

    `get` may be called for a peer, so its errors name no path.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._load = lru_cache(maxsize=_CACHED_SETS)(self._read)

    def add(self, matrix_set: ExplicitSet) -> str:
        """Store the set, whole or not at all, and return its ID. Adding it again mends a damaged copy."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            write_private(self._folder / (matrix_set.id + SUFFIX), matrix_set.to_bytes())
        except OSError as error:
            raise InputError(f"cannot store the matrix set in {self._folder}: {error.strerror}") from None
        return matrix_set.id

    def get(self, id_or_prefix: str) -> ExplicitSet:
        """The set with this ID, or the only one whose ID starts so."""
        if not _PREFIX.fullmatch(id_or_prefix):
            raise NotFoundError(
                f"that is not a matrix-set ID, which has {SHORTEST_PREFIX} to 64 hexadecimal digits; "
                "`qrecon matrices list` shows them"
            )
        matches = [name for name in self.list() if name.startswith(id_or_prefix.lower())]
        if not matches:
            raise NotFoundError(
                f"there is no matrix set {id_or_prefix} here; "
                "add it on both nodes with `qrecon matrices import`"
            )
        if len(matches) > 1:
            raise NotFoundError(f"{len(matches)} matrix sets start with {id_or_prefix}; give more of the ID")
        return self._load(matches[0])

    def _read(self, set_id: str) -> ExplicitSet:
        try:
            with (self._folder / (set_id + SUFFIX)).open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise NotFoundError(f"cannot read matrix set {set_id}: {error.strerror}") from None
        if hashlib.sha256(data).hexdigest() != set_id:
            raise NotFoundError(f"the stored copy of matrix set {set_id} is damaged; import it again")
        return ExplicitSet.from_bytes(data)

    def list(self) -> list[str]:
        """The IDs of the stored sets, sorted."""
        return sorted(path.stem for path in self._folder.glob("*") if _FILE_NAME.fullmatch(path.name))
