"""Taking in a sifted key, a span at a time, and refusing one whose ID or bits are in use."""

import hmac
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qrecon_common.bits import byte_length
from qrecon_common.codes import catalogue
from qrecon_common.codes.interleave import SPAN_BITS, span_order
from qrecon_common.codes.library import SetLibrary
from qrecon_common.crypto.toeplitz import MAX_INPUT_BITS
from qrecon_common.errors import ConflictError, InputError, LimitError, QreconError, UnavailableError
from qrecon_common.node.engine import Engine
from qrecon_common.node.party import Party
from qrecon_common.options import Options, check_key_bits, check_key_id
from qrecon_common.store import Job
from qrecon_common.store.pieces import SPAN_BYTES, Kind
from qrecon_common.v1 import local_pb2 as api

_SPANS_PER_COMMIT = 8
#: Disk taken for each byte of key at worst: the key, its corrected copy, its syndromes and the log.
_DISK_PER_BYTE = 4


class Upload:
    def __init__(self, key_id: str, key_bits: int, options: Options, library: SetLibrary) -> None:
        check_key_id(key_id)
        check_key_bits(key_bits)
        if options.amplification:
            options.amplification.check(key_bits)
            if key_bits > MAX_INPUT_BITS:
                raise LimitError(f"a key to be amplified has 2^27 bits at most, not {key_bits:,}; split it")
        if fixed := catalogue.fixed_set(options, library):
            # This also finds the rank here, so that the engine does not wait for it.
            set_id = catalogue.describe(fixed).id
            options = replace(options, matrix_set=options.matrix_set and set_id)
        self._key_id, self._key_bits = key_id, key_bits
        self._options = options.to_proto().SerializeToString()
        self._digest: hmac.HMAC | None = None
        #: None if the ID is taken: the bits are then only compared with those that it holds.
        self._number: int | None = None

    def receive(self, engine: Engine, chunks: Iterable[bytes]) -> Job:
        """Returns once the key is durable."""
        try:
            if self._key_bits > SPAN_BITS:
                engine.call(self._begin)
            spans: list[tuple[int, bytes]] = []
            for span in self._spans(chunks):
                if len(spans) == _SPANS_PER_COMMIT:
                    engine.call(partial(self._put, spans))
                    spans = []
                spans.append(span)
            return engine.call(partial(self._finish, spans))
        except BaseException:
            if (number := self._number) is not None:
                with suppress(QreconError):
                    engine.call(lambda party: party.store.drop_upload(number))
            raise

    def _spans(self, chunks: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
        """Each span's first byte, and its shuffled bytes."""
        size, start, pending = byte_length(self._key_bits), 0, bytearray()
        for chunk in chunks:
            pending += chunk
            if start + len(pending) > size:
                raise InputError(
                    f"the header says {self._key_bits:,} bits, but more than {size:,} bytes came"
                )
            while pending and len(pending) >= (length := min(SPAN_BYTES, size - start)):
                span, bits = (
                    np.frombuffer(pending[:length], np.uint8),
                    min(SPAN_BITS, self._key_bits - 8 * start),
                )
                if bits % 8 and span[-1] & 0xFF >> bits % 8:
                    raise InputError(
                        "the last byte's padding is not zero; pack the most significant bit first"
                    )
                yield start, span.take(span_order(bits)).tobytes()
                del pending[:length]
                start += length
        if start < size:
            raise InputError(
                f"the header says {self._key_bits:,} bits, but only {start + len(pending):,} bytes came"
            )

    def _begin(self, party: Party[Any]) -> None:
        store, limits = party.store, party.config.limits
        self._digest = hmac.new(
            store.database.recall("fingerprint_key"), self._key_bits.to_bytes(8), "sha256"
        )
        if (job := store.jobs.named(self._key_id)) and not job.reusable:
            return
        if self._key_bits > limits.max_key_bits:
            raise LimitError(
                f"the key has {self._key_bits:,} bits, and [limits] max_key_bits is {limits.max_key_bits:,}"
            )
        keys, bits = store.jobs.queued()
        if keys >= limits.max_queued_keys or bits + self._key_bits > limits.max_queued_bits:
            raise LimitError(
                f"the queue is full, with {keys:,} keys of {bits:,} bits in all; acknowledge or cancel "
                "some, or raise [limits] max_queued_keys or max_queued_bits"
            )
        needed = limits.min_free_disk_bytes + _DISK_PER_BYTE * byte_length(self._key_bits)
        if store.database.free_bytes() < needed + bits // 4:
            raise LimitError(
                f"the node's disk is too full to take this key: it needs {needed + bits // 4:,} bytes free, "
                "counting [limits] min_free_disk_bytes"
            )
        self._number = store.jobs.begin_upload(self._key_bits)

    def _put(self, spans: list[tuple[int, bytes]], party: Party[Any]) -> None:
        for start, data in spans:
            if self._digest:
                self._digest.update(data)
            if self._number is not None:
                party.store.pieces.put(self._number, Kind.SIFTED, start, data)

    def _finish(self, spans: list[tuple[int, bytes]], party: Party[Any]) -> Job:
        if self._digest is None:
            self._begin(party)
        self._put(spans, party)
        jobs, fingerprint = party.store.jobs, self._digest.digest() if self._digest else b""
        if (job := jobs.named(self._key_id)) and not job.reusable:
            if job.fingerprint != fingerprint:
                raise ConflictError(
                    f"the key ID {self._key_id!r} is already in use for other bits; choose a new one"
                )
            if job.options != self._options:
                raise ConflictError(
                    f"key {self._key_id!r} was already submitted with other options, which stand"
                )
            if self._number is not None:
                party.store.drop_upload(self._number)
            return job
        if self._number is None:
            raise UnavailableError(
                f"the key under the ID {self._key_id!r} ended during this upload; try again"
            )
        if twin := jobs.with_fingerprint(fingerprint):
            raise ConflictError(
                f"these bits were already submitted as {twin.key_id!r}; reconciling them twice would add up "
                "their leakage"
            )
        if job:
            jobs.forget(job)
        jobs.update(
            self._number,
            key_id=self._key_id,
            state=api.KEY_STATE_WAITING,
            options=self._options,
            fingerprint=fingerprint,
            submitted_at=time.time(),
        )
        job = jobs.require(self._key_id)
        party.submitted(job)
        return job
