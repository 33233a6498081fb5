"""The local API, as protos/qrecon/v1/local.proto describes it."""

import logging
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import grpc
import numpy as np

from qrecon_common.base.errors import ConflictError, InputError, LimitError, StateError, UnavailableError
from qrecon_common.base.records import PAGE_ROWS, Records, from_gaps
from qrecon_common.base.tags import Tags
from qrecon_common.config.options import Options
from qrecon_common.engine import results
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.party import Party
from qrecon_common.intake.keys import Upload
from qrecon_common.intake.records import RecordsUpload
from qrecon_common.intake.tags import TagsUpload
from qrecon_common.pairing.pages import from_batch
from qrecon_common.service.api.stream_service import StreamService
from qrecon_common.service.api.watchdog import Watchdog
from qrecon_common.store import StoredBlock
from qrecon_common.store.tables.blocks import RELEASED, UNFINISHED
from qrecon_common.transport.call_threads import CallThreads
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1 import local_pb2_grpc

_PROGRESS_SECONDS = 0.25
#: The frames of a report, or the entries of the ledger, in one message.
_PAGE = 1000
#: A compact result has a mebibyte of key at most, as a chunk does.
_COMPACT_BITS = 1 << 23
_log = logging.getLogger("qrecon")


class LocalService(StreamService, local_pb2_grpc.LocalServiceServicer):
    def __init__(self, loop: Loop, status: Callable[[], api.GetStatusResponse], threads: CallThreads) -> None:
        super().__init__(loop)
        self._node_status, self._threads = status, threads
        self.watchdog = Watchdog(loop.engine.config.limits.idle_seconds)
        self._watchers: dict[threading.Event, str] = {}

    def wake_watchers(self, key_ids: Collection[str]) -> None:
        for event, key_id in self._watchers.copy().items():
            if key_id in key_ids:
                event.set()

    def Submit(
        self, requests: Iterator[api.SubmitRequest], context: grpc.ServicerContext
    ) -> api.SubmitResponse:
        with self.watchdog.guard(context.cancel) as progress:
            header = self._header(requests)
            options = Options.from_proto(header.options)
            upload = Upload(header.key_id, header.key_bits, options, self._library, header.warnings)

            def chunks() -> Iterator[bytes]:
                progress()
                for request in requests:
                    if not request.chunk:
                        raise InputError("only chunks of the key, none empty, may follow the header")
                    yield request.chunk
                    progress()

            receive = partial(upload.receive, self._loop, [header.key] if header.key else chunks())
            return api.SubmitResponse(status=self._take(header.key_id, receive), takes_key_in_header=True)

    def SubmitRecords(
        self, requests: Iterator[api.SubmitRecordsRequest], context: grpc.ServicerContext
    ) -> api.SubmitRecordsResponse:
        with self.watchdog.guard(context.cancel) as progress:
            header = self._header(requests)
            options = Options.from_proto(header.options, records=True)
            upload = RecordsUpload(
                header.key_id,
                options,
                self._loop.engine.config,
                self._library,
                indexed=header.indexed,
                marks_clicks=header.marks_clicks,
                warnings=header.warnings,
            )

            def batches() -> Iterator[Records]:
                rows = 0
                for request in requests:
                    progress()
                    if request.HasField("total_rows") and request.total_rows == rows:
                        return
                    if not 0 < (size := len(codes := request.batch.codes)) <= PAGE_ROWS:
                        break
                    index = (
                        from_gaps(request.batch.first_index, request.batch.gaps, size)
                        if header.indexed
                        else None
                    )
                    yield Records(codes=np.frombuffer(codes, np.uint8), index=index)
                    rows += size
                raise InputError(
                    f"after {rows:,} rows, a batch of 1 to 2^18 rows or their true total was due"
                )

            status = self._take(header.key_id, partial(upload.receive, self._loop, batches()))
            return api.SubmitRecordsResponse(status=status)

    def SubmitTags(
        self, requests: Iterator[api.SubmitTagsRequest], context: grpc.ServicerContext
    ) -> api.SubmitTagsResponse:
        with self.watchdog.guard(context.cancel) as progress:
            header = self._header(requests)
            options = Options.from_proto(header.options, records=True)
            upload = TagsUpload(
                header.key_id, options, self._loop.engine.config, self._library, header.warnings
            )

            def batches() -> Iterator[Tags]:
                total = 0
                for request in requests:
                    progress()
                    if request.HasField("total_tags") and request.total_tags == total:
                        return
                    if not request.batch.steps:
                        break
                    yield (tags := from_batch(request.batch))
                    total += len(tags)
                raise InputError(
                    f"after {total:,} tags, a batch of 1 to 2^18 tags or their true total was due"
                )

            return api.SubmitTagsResponse(
                status=self._take(header.key_id, partial(upload.receive, self._loop, batches()))
            )

    def _header(self, requests: Iterator[Any]) -> Any:
        first = next(requests, None)
        if first is None or not first.HasField("header"):
            raise InputError("a submission starts with its header")
        if fault := self._loop.engine.faults.kernels:
            raise UnavailableError(fault)
        return first.header

    def _take(self, key_id: str, receive: Callable[[], StoredBlock]) -> api.KeyStatus:
        try:
            block = receive()
        except (InputError, ConflictError) as error:
            _log.warning("key refused", extra={"fields": {"key_id": key_id, "reason": str(error)}})
            raise
        _log.info("key submitted", extra={"fields": {"key_id": key_id, "key_bits": block.key_bits}})
        for warning in block.warnings.splitlines():
            _log.warning("key suspect", extra={"fields": {"key_id": key_id, "reason": warning}})
        return self._status(key_id)

    @contextmanager
    def _watching(self, key_id: str, context: grpc.ServicerContext) -> Iterator[threading.Event]:
        """An event that is set when the key ends, or the call does."""
        self._watchers[ended := threading.Event()] = key_id
        try:
            if not context.add_callback(ended.set):
                ended.set()
            yield ended
        finally:
            del self._watchers[ended]

    def Watch(self, request: api.WatchRequest, context: grpc.ServicerContext) -> Iterator[api.WatchResponse]:
        with self._watching(request.key_id, context) as ended:
            # The first status also answers `status` for one key, so it is given even with no room to wait.
            yield api.WatchResponse(status=(last := self._status(request.key_id)))
            if last.state not in UNFINISHED:
                return
            with self._threads.long_call(waiting=True):
                while last.state in UNFINISHED and context.is_active():
                    ended.wait(_PROGRESS_SECONDS)
                    ended.clear()
                    if (status := self._status(request.key_id)) != last:
                        yield api.WatchResponse(status=(last := status))

    def Fetch(self, request: api.FetchRequest, context: grpc.ServicerContext) -> Iterator[api.FetchResponse]:
        key_id, with_key = request.key_id, not request.report_only
        with self._watching(key_id, context) as ended, suppress(LimitError):
            if request.wait_seconds > 0 and key_id in self._loop.engine.snapshot.unfinished:
                with self._threads.long_call(waiting=True):
                    ended.wait(min(request.wait_seconds, threading.TIMEOUT_MAX))
        with self._threads.long_call(), self.watchdog.guard(context.cancel) as progress:
            block, report = results.read_report(self._loop, key_id, with_key=with_key)
            header = api.FetchHeader(report=report, released_bits=with_key * results.released_bits(report))
            chunks = results.released_chunks(self._loop, block, report) if with_key else ()
            if request.compact and report.key_bits <= _COMPACT_BITS and len(report.frames) <= _PAGE:
                header.key = b"".join(chunks)
                yield api.FetchResponse(header=header)
                return
            header.report.ClearField("frames")
            yield api.FetchResponse(header=header)
            for start in range(0, len(report.frames), _PAGE):
                yield api.FetchResponse(frames=api.FrameReports(frames=report.frames[start : start + _PAGE]))
            for chunk in chunks:
                progress()
                yield api.FetchResponse(chunk=chunk)

    def Acknowledge(
        self, request: api.AcknowledgeRequest, context: grpc.ServicerContext
    ) -> api.AcknowledgeResponse:
        def acknowledge(party: Party[Any]) -> None:
            block = party.store.blocks.require(request.key_id)
            if block.state not in RELEASED:
                why = block.detail or "it is not done; `qrecon cancel` stops it"
                raise StateError(f"key {block.key_id!r} has not been released: {why}")
            # One that goes to key delivery is erased when it gets there.
            if not block.deliver:
                party.acknowledge(block)

        self._loop.erase(acknowledge)
        return api.AcknowledgeResponse()

    def Cancel(self, request: api.CancelRequest, context: grpc.ServicerContext) -> api.CancelResponse:
        self._loop.erase(lambda party: party.cancel(request.key_id, withdraw=request.withdraw))
        return api.CancelResponse()

    def GetStatus(
        self, request: api.GetStatusRequest, context: grpc.ServicerContext
    ) -> api.GetStatusResponse:
        return self._node_status()

    def ReadLedger(
        self, request: api.ReadLedgerRequest, context: grpc.ServicerContext
    ) -> Iterator[api.ReadLedgerResponse]:
        for entries in results.ledger_pages(self._loop, _PAGE):
            yield api.ReadLedgerResponse(entries=entries)

    def AddPool(self, request: api.AddPoolRequest, context: grpc.ServicerContext) -> api.AddPoolResponse:
        def add(party: Party[Any]) -> int:
            party.store.pool.add(request.content, replace=request.replace)
            return party.store.pool.available()

        keys = self._loop.call(add)
        _log.info("pool added", extra={"fields": {"pool_keys": keys, "replaced": request.replace}})
        return api.AddPoolResponse(pool_keys=keys)

    def _status(self, key_id: str) -> api.KeyStatus:
        snapshot = self._loop.engine.snapshot
        block = snapshot.block(key_id) or self._loop.read(lambda store: store.blocks.require(key_id))
        return results.key_status(snapshot, block)
