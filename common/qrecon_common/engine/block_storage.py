"""One block's view of the node's store. protocol/storage.py says what each method means."""

from collections.abc import Iterable, Sequence

from qrecon_common.base.bits import Key
from qrecon_common.base.errors import InputError, NotFoundError, QreconError
from qrecon_common.codes import catalogue
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.library import SetLibrary
from qrecon_common.config.options import Options
from qrecon_common.crypto.mac_keys import MacKey
from qrecon_common.protocol.peer.stops import StopKey
from qrecon_common.protocol.storage import Exchange, Place, Stretch
from qrecon_common.store import Store, StoredBlock, reuse
from qrecon_common.store.tables.pool import Pool
from qrecon_common.v1 import peer_pb2 as wire


class BlockMacKeys:
    """The authentication pool as one block uses it. A MAC key that it may not use stops the block."""

    def __init__(self, pool: Pool, number: int) -> None:
        self._pool, self._number = pool, number
        self.spent = pool.has_spent(number)

    def find(self, name: bytes) -> MacKey:
        if (found := self._pool.find(name, self._number)) is None or not found.tries_left:
            raise StopKey(wire.CAUSE_POOL_SPENT if self._pool.knows(name) else wire.CAUSE_POOL_UNKNOWN)
        return found

    def spend(self, name: bytes) -> None:
        self.find(name)
        self._pool.spend(name, self._number)
        self.spent = True

    def count_forgery(self, name: bytes) -> None:
        self._pool.count_failure(name)

    def note_named(self, name: bytes) -> None:
        self._pool.note_named(name)


class BlockStorage:
    """Implements protocol.storage.Storage, so that a move can reach no other block's data."""

    def __init__(self, store: Store, library: SetLibrary, block: StoredBlock) -> None:
        self._store, self._library, self._number, self._key_id = store, library, block.number, block.key_id
        self.mac_keys = BlockMacKeys(store.pool, block.number)

    def read_key(self, kind: int, offset: int, bits: int) -> Key:
        return self._store.pieces.read_key(self._number, kind, offset, bits)

    def write_key(self, kind: int, key: Key, *, offset: int, whole_bits: int) -> None:
        self._store.pieces.write_key(self._number, kind, offset, key, whole_bits)

    def put_key(self, kind: int, key: Key) -> None:
        self._store.pieces.put_whole(self._number, kind, key.packed.tobytes())

    def read_page(self, kind: int, page: int, size: int = -1) -> bytes:
        return self._store.pieces.read_page(self._number, kind, page, size)

    def write_page(self, kind: int, page: int, data: bytes) -> None:
        self._store.pieces.write_page(self._number, kind, page, data)

    def erase(self, *kinds: int) -> None:
        self._store.pieces.erase_kinds(self._number, kinds)

    def read_verified(self, key_bits: int, stretches: Sequence[Stretch]) -> Key:
        return self._store.pieces.verified_key(self._number, self._store.reconciled, key_bits, stretches)

    def read_transcript(self, start: Place, most: int, most_bytes: float = float("inf")) -> list[Exchange]:
        return self._store.transcripts.read_some(self._number, start, most, most_bytes)

    def fixed_set(self, options: Options) -> ExplicitSet:
        try:
            return catalogue.fixed_set(options, self._library)
        except (NotFoundError, InputError):
            raise StopKey(wire.CAUSE_UNKNOWN_SET) from None

    def admit_sifted(self, key_bits: int, strings: Sequence[Key]) -> None:
        try:
            reuse.admit_sifted(self._store, self._number, strings)
        except QreconError as error:
            raise StopKey(wire.CAUSE_RECORDS, reason=str(error)) from None
        self._store.blocks.update(self._number, key_bits=key_bits)

    def describe_rounds(self, rows: int, extent: wire.Extent) -> None:
        self._store.blocks.update(self._number, key_bits=rows, extent=extent.SerializeToString())

    def note_published(self, tags: int) -> None:
        before = self._store.blocks.require(self._key_id).published_tags
        self._store.blocks.update(self._number, published_tags=before + tags)

    def note_announced(self, bits: int) -> None:
        self._store.blocks.update(self._number, announced_bits=bits)

    def warn(self, sentences: Iterable[str]) -> None:
        before = self._store.blocks.require(self._key_id).warnings.splitlines()
        self._store.blocks.update(self._number, warnings="\n".join(dict.fromkeys([*before, *sentences])))

    def assume(self, names: Iterable[str]) -> None:
        self._store.blocks.update(self._number, assumptions=" ".join(sorted(set(names))))
