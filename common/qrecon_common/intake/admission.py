"""What every upload shares: its limits, and refusing an ID or bits that are in use."""

import hmac
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from qrecon_common.base.errors import (
    ConflictError,
    InputError,
    LimitError,
    OtherOptionsError,
    QreconError,
    UnavailableError,
)
from qrecon_common.codes import catalogue
from qrecon_common.codes.library import SetLibrary
from qrecon_common.config.options import Options, check_key_id
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.party import Party
from qrecon_common.store import StoredBlock, reuse

_MOST_WARNINGS, _WARNING_CHARACTERS = 8, 500


class Admission:
    """One upload's place in the store: `begin` reserves it, and `finish` makes it a waiting block."""

    def __init__(self, key_id: str, options: Options, library: SetLibrary, warnings: Sequence[str]) -> None:
        """`warnings` are the client's own, such as those of a file's reader. They stay with the block."""
        check_key_id(key_id)
        if key_id in options.retry_of:
            raise InputError(f"a retry of {key_id!r} needs a new ID of its own")
        if options.names_fixed_set:
            fixed = catalogue.fixed_set(options, library)
            # This also finds the rank here, so that the engine does not wait for it.
            set_id = catalogue.describe(fixed).id
            options = replace(options, matrix_set=options.matrix_set and set_id)
        self.key_id, self.options = key_id, options
        self.warnings = [
            "".join(each if each.isprintable() else "?" for each in warning[:_WARNING_CHARACTERS])
            for warning in warnings[:_MOST_WARNINGS]
        ]
        #: A keyed hash of all that is uploaded, by which a repeated submission is recognised. None until
        #: `begin`.
        self.digest: hmac.HMAC | None = None
        #: The upload's row in the store. None if the ID is taken, since the bits are then only compared.
        self.number: int | None = None
        #: The hashes in the upload that may be fingerprints of other blocks. `finish` looks them up.
        self.seen = [np.zeros(0, np.uint64)]
        #: For a block of a stream: what else to do in the transaction that admits it.
        self.on_admitted: Callable[[Party[Any], StoredBlock], None] | None = None

    @contextmanager
    def undone_on_failure(self, loop: Loop) -> Iterator[None]:
        """Erase what has been uploaded if the call fails or its client goes away."""
        try:
            yield
        except BaseException:
            if (number := self.number) is not None:
                with suppress(QreconError):
                    loop.erase(lambda party: party.store.drop_upload(number))
            raise

    def begin(self, party: Party[Any], key_bits: int, disk_bytes: int) -> None:
        store = party.store
        self.digest = hmac.new(store.database.recall("fingerprint_key"), key_bits.to_bytes(8), "sha256")
        if (block := store.blocks.named(self.key_id)) is None or block.reusable:
            self.check_room(party, key_bits, disk_bytes)
            self.number = store.blocks.begin_upload(key_bits)

    def _check_id_is_free(self, party: Party[Any]) -> None:
        if not self.on_admitted and (name := party.streams.owner(self.key_id)):
            raise ConflictError(f"the key ID {self.key_id!r} belongs to the stream {name!r}; choose another")

    def check_room(self, party: Party[Any], key_bits: int, disk_bytes: int) -> None:
        """Raise LimitError unless the queue has room for `key_bits`, and the disk for `disk_bytes`."""
        limits, (keys, bits) = party.config.limits, party.store.blocks.queued()
        keys -= self.number is not None
        if keys >= limits.max_queued_keys or bits + key_bits > limits.max_queued_bits:
            raise LimitError(
                f"the queue is full, with {keys:,} keys of {bits:,} bits in all; acknowledge or cancel "
                "some, or raise [limits] max_queued_keys or max_queued_bits"
            )
        if party.store.database.free_bytes() < (
            needed := limits.min_free_disk_bytes + disk_bytes + bits // 4
        ):
            raise LimitError(
                f"the node's disk is too full to take this key: it needs {needed:,} bytes free, "
                "counting [limits] min_free_disk_bytes"
            )

    def finish(self, party: Party[Any], **columns: Any) -> StoredBlock:
        """Turn the upload into a waiting block, with these further `columns`, unless its bits are in use.

        A submission that repeats an earlier one exactly changes nothing, and returns that block.
        """
        store, fingerprint = party.store, self.digest.digest() if self.digest else b""
        options = self.options.to_proto().SerializeToString()
        if (block := store.blocks.named(self.key_id)) and not block.reusable:
            if block.fingerprint != fingerprint:
                raise ConflictError(
                    f"the key ID {self.key_id!r} is already in use for other bits; choose a new one"
                )
            if block.options != options:
                raise OtherOptionsError(
                    f"key {self.key_id!r} was already submitted with other options, which stand"
                )
            if self.number is not None:
                store.drop_upload(self.number)
            return block
        self._check_id_is_free(party)
        if self.number is None:
            raise UnavailableError(
                f"the key under the ID {self.key_id!r} ended during this upload; try again"
            )
        try:
            reuse.admit(
                store,
                self.number,
                digest=fingerprint,
                seen=np.unique(np.concatenate(self.seen)),
                earlier=reuse.earlier_attempts(store, self.options.retry_of),
                test_key=self.options.test_key,
            )
        except QreconError:
            store.drop_upload(self.number)
            raise
        if block:
            store.blocks.forget(block)
        store.blocks.update(
            self.number,
            key_id=self.key_id,
            options=options,
            fingerprint=fingerprint,
            warnings="\n".join(self.warnings),
            submitted_at=party.host.time(),
            waiting_since=party.clock.stamp(),
            **columns,
        )
        block = party.submitted(store.blocks.require(self.key_id))
        if self.on_admitted:
            self.on_admitted(party, block)
        return block
