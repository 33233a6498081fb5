"""A client's calls for blocks, and for the node as a whole."""

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import grpc
from numpy.typing import ArrayLike

from qrecon.client.stream import Stream
from qrecon.client.stream_writer import Node
from qrecon.results import Record, Result, as_record
from qrecon_common.base.bits import Key, byte_length
from qrecon_common.base.errors import InputError, QreconError, StateError, UnavailableError
from qrecon_common.base.naming import naming_arguments
from qrecon_common.base.records import CROSS_CLICK, PAGE_ROWS, Records, to_gaps
from qrecon_common.base.shell import command_line
from qrecon_common.base.tags import PAGE_TAGS, Tags
from qrecon_common.config.loading import load_config
from qrecon_common.config.options import Options, check_key_bits, check_key_id
from qrecon_common.config.streams import DEFAULT_ROUNDS, check_stream_name, stream_settings
from qrecon_common.config.timing import TAGS
from qrecon_common.pairing.pages import to_batch
from qrecon_common.security.amplification import Amplification
from qrecon_common.security.models.base import RECEIVERS
from qrecon_common.transport.connections import open_channel
from qrecon_common.transport.identity import load_identity
from qrecon_common.transport.status import error_for, is_refusal
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1.local_pb2_grpc import LocalServiceStub
from qrecon_common.v1.report_pb2 import Report

if TYPE_CHECKING:
    from qrecon.formats.records.sources import Columns, GivenSource
    from qrecon.formats.tables.values import Values

_CHUNK_BYTES = 1 << 20
_UNFINISHED = ("waiting", "running")
#: How long a Fetch waits for its key. Beside a longer wait, the cost of a Watch is nothing.
_FETCH_WAIT_SECONDS = 5.0
#: How a call ends when its node stops.
_BROKEN = grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED
#: An integer, such as a block number, stands for its decimal text.
KeyId = str | int
Answer = TypeVar("Answer")


class Client:
    """Talks to the running node whose folder is `node_dir`. Threads may share one.

    A call waits up to `connect_seconds` for the node to be listening. Every failure is a QreconError.
    """

    def __init__(self, node_dir: str | PathLike[str], *, connect_seconds: float = 5.0) -> None:
        self._config = config = load_config(Path(node_dir))
        identity = load_identity(config.tls.ca, config.tls.client_certificate, config.tls.client_key)
        self._channel = open_channel(config.local.address, identity, identity.ca, config.tls.name)
        self._stub = LocalServiceStub(self._channel)
        self._connect_seconds = connect_seconds
        #: Submit with a single message, which spares the thread that gRPC starts to feed a stream.
        self._submit_whole = self._channel.unary_unary(
            f"/{api.DESCRIPTOR.services_by_name['LocalService'].full_name}/Submit",
            api.SubmitRequest.SerializeToString,
            api.SubmitResponse.FromString,
        )
        #: Whether the node allows that, as its answer to the last submission said.
        self._takes_whole = False

    @naming_arguments()
    def submit(
        self,
        key_id: KeyId,
        bits: ArrayLike | Key,
        *,
        qber_hint: float | None = None,
        profile: str | None = None,
        scheme: str | None = None,
        matrices: int | None = None,
        schedule: str | None = None,
        matrix_set: str | None = None,
        amplification: Amplification | None = None,
        test_key: bool = False,
        retry_of: KeyId | Collection[KeyId] = (),
        warnings: Sequence[str] = (),
    ) -> Record:
        """Hand over this side's sifted key, an array of zeros and ones. Returns its status once durable."""
        key_id = _as_text(key_id)
        key = bits if isinstance(bits, Key) else Key.from_bits(bits)
        check_key_bits(key.length)
        options = Options(
            qber_hint=qber_hint,
            profile=profile,
            scheme=scheme,
            matrices=matrices,
            schedule=schedule,
            matrix_set=matrix_set,
            amplification=amplification,
            test_key=test_key,
            retry_of=_as_texts(retry_of),
        )
        header = api.SubmitHeader(
            key_id=key_id,
            key_bits=key.length,
            options=options.to_proto(),
            warnings=_encodable(warnings),
        )

        def parts() -> Iterator[api.SubmitRequest]:
            yield api.SubmitRequest(header=header)
            for start in range(0, key.packed.size, _CHUNK_BYTES):
                yield api.SubmitRequest(chunk=key.packed[start : start + _CHUNK_BYTES].tobytes())

        try:
            if self._takes_whole and key.packed.size <= _CHUNK_BYTES:
                header.key = key.packed.tobytes()
                response = self._call(lambda: self._submit_whole(api.SubmitRequest(header=header)))
            else:
                response = self._call(lambda: self._stub.Submit(parts()))
        except QreconError:
            # An older node may have taken this one's place.
            self._takes_whole = False
            raise
        self._takes_whole = response.takes_key_in_header
        return as_record(response.status)

    @naming_arguments()
    def submit_records(
        self,
        key_id: KeyId,
        records: Any,
        *,
        source: "GivenSource" = None,
        columns: "Columns" = None,
        values: "Values" = None,
        warnings: Sequence[str] = (),
        **options: Any,
    ) -> Record:
        """Hand over this side's detector records: a path, or a table of columns.

        With a source, given here or in the node's config, the result is secret. `options` are as in `submit`.
        """
        from qrecon.formats.records.sources import as_source, records_for

        key_id = _as_text(key_id)
        options["retry_of"] = _as_texts(options.get("retry_of"))
        source = as_source(source) or self._config.source
        file = records_for(self._config.role, records, source, columns, values)
        header = api.RecordsHeader(
            key_id=key_id,
            options=Options(records=True, source=source, **options).to_proto(),
            warnings=_encodable([*file.warnings, *warnings]),
            indexed=file.indexed,
            marks_clicks=file.marks_clicks,
        )
        # An older node would drop these settings unread, and take a passive receiver for an active one.
        if source and source.more:
            self._require(RECEIVERS, f"the source's {', '.join(name for name, _ in source.more)}")

        def batches() -> Iterator[Records]:
            asked = bool(source and source.more)
            for batch in file.batches():
                if not asked and batch.codes.max() >= CROSS_CLICK:
                    self._require(RECEIVERS, "cross clicks")
                    asked = True
                yield batch

        return self._upload(self._stub.SubmitRecords, lambda: _record_parts(header, batches()))

    @naming_arguments()
    def submit_tags(
        self,
        key_id: KeyId,
        tags: Any,
        tagger: Any,
        *,
        source: "GivenSource" = None,
        warnings: Sequence[str] = (),
        **options: Any,
    ) -> Record:
        """Hand over this side's time tags: a path, or a table with the columns time and channel.

        `tagger` is the path of a tagger.toml, or a mapping of its settings. The rest is as in
        `submit_records`.
        """
        from qrecon.formats.records.sources import as_source
        from qrecon.formats.tags import as_tagger, read_tags

        key_id, tagger = _as_text(key_id), as_tagger(tagger)
        options["retry_of"] = _as_texts(options.get("retry_of"))
        source, file = as_source(source) or self._config.source, read_tags(tags, tagger)
        header = api.RecordsHeader(
            key_id=key_id,
            options=Options(records=True, source=source, timing=tagger.timing, **options).to_proto(),
            warnings=_encodable([*file.warnings, *warnings]),
        )
        self._require(TAGS, "time tags")
        return self._upload(self._stub.SubmitTags, lambda: _tag_parts(header, file.batches()))

    @naming_arguments()
    def stream(
        self,
        name: str,
        *,
        block_bits: int | None = None,
        block_rounds: int | None = None,
        block_seconds: float | None = None,
        min_entropy_per_bit: float | None = None,
        epsilon: float | None = None,
        records: bool = False,
        source: "GivenSource" = None,
        tags: Any = None,
        **options: Any,
    ) -> Stream:
        """This side of a named stream, to write and to read. The nodes cut it into blocks.

        A block closes at `block_bits`, or for records at `block_rounds`, or else after `block_seconds`.
        Sifted bits are amplified if `min_entropy_per_bit` is given, and records if they have a source, here
        or in the node's config. `options` are as in `submit`. The settings take effect with the first write.
        With `tags`, which is the path of a tagger.toml or its settings, the stream takes time tags.
        """
        check_stream_name(name)
        tagger = None
        if tags is not None:
            from qrecon.formats.tags import as_tagger

            tagger, records = as_tagger(tags), True
            options["timing"] = tagger.timing
        if records := records or source is not None:
            from qrecon.formats.records.sources import as_source

            # Each block's `pulses` follows from its span, so a source.toml need not state any.
            source = as_source(source, pulses=DEFAULT_ROUNDS) or self._config.source
        settings = stream_settings(
            Options(records=records, source=source, **options),
            block_bits=block_bits,
            block_rounds=block_rounds,
            block_seconds=block_seconds,
            min_entropy_per_bit=min_entropy_per_bit,
            epsilon=epsilon,
        )
        return Stream(name, settings, Node(self._config.role, self._stub, self._call, self._fetch), tagger)

    def wait(
        self,
        key_id: KeyId,
        *,
        timeout: float | None = None,
        progress: Callable[[Record], object] | None = None,
    ) -> Record:
        """The key's status once it has ended, well or badly. `progress` gets each status on the way."""
        key_id = _as_text(key_id)
        deadline = None if timeout is None else time.monotonic() + timeout
        status: Record = {}

        def watch() -> None:
            nonlocal status
            left = None if deadline is None else max(deadline - time.monotonic(), 0.5)
            call = self._stub.Watch(api.WatchRequest(key_id=key_id), timeout=left)
            try:
                for response in call:
                    status = as_record(response.status)
                    if progress:
                        progress(status)
            except grpc.RpcError as failure:
                # A node that restarts is waited for, as the key outlives it.
                if not status or failure.code() not in _BROKEN:
                    raise
            finally:
                call.cancel()

        while True:
            status = {}
            self._call(watch)
            if status["state"] not in _UNFINISHED:
                return status
            if deadline is not None and time.monotonic() >= deadline:
                why = status["detail"] or "it is being reconciled"
                raise StateError(f"key {key_id!r} is not ready after {timeout:g} s: {why}")

    def fetch(self, key_id: KeyId, *, wait: bool = True, timeout: float | None = None) -> Result:
        """The released key and its report. StateError, with the reason, if none was released."""
        if wait:
            # A key that ends soon takes one call. For any other, `wait` outlasts a restart of the node.
            seconds = _FETCH_WAIT_SECONDS if timeout is None else 0.0
            with suppress(StateError):
                return self._fetch(key_id, report_only=False, wait_seconds=seconds)
            self.wait(key_id, timeout=timeout)
        return self._fetch(key_id, report_only=False)

    def report(self, key_id: KeyId) -> Record:
        """The report of any key that has ended."""
        return self._fetch(key_id, report_only=True).report

    def acknowledge(self, key_id: KeyId) -> None:
        """Erase a released key from the node. Its report and its ledger entry stay."""
        key_id = _as_text(key_id)
        self._call(lambda: self._stub.Acknowledge(api.AcknowledgeRequest(key_id=key_id)))

    def cancel(self, key_id: KeyId, *, withdraw: bool = False) -> None:
        """Stop work on a key and erase it. What it leaked stays charged.

        With `withdraw`, a secret that is already with key delivery is erased there too.
        """
        request = api.CancelRequest(key_id=_as_text(key_id), withdraw=withdraw)
        self._call(lambda: self._stub.Cancel(request))

    def status(self, key_id: KeyId | None = None) -> Record:
        """The node's status, or one key's."""
        if key_id is None:
            return as_record(self._call(lambda: self._stub.GetStatus(api.GetStatusRequest(), timeout=30)))
        key_id = _as_text(key_id)
        return as_record(self._call(lambda: next(self._stub.Watch(api.WatchRequest(key_id=key_id)))).status)

    def ledger(self) -> list[Record]:
        """The status of every key that the node has held, oldest first."""
        pages = self._call(lambda: list(self._stub.ReadLedger(api.ReadLedgerRequest())))
        return [as_record(entry) for page in pages for entry in page.entries]

    def add_pool(self, content: bytes, *, replace: bool = False) -> int:
        """Add a pool file's content, and return how many keys the pool now covers."""
        return self._call(
            lambda: self._stub.AddPool(api.AddPoolRequest(content=content, replace=replace))
        ).pool_keys

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _fetch(self, key_id: KeyId, *, report_only: bool, wait_seconds: float = 0.0) -> Result:
        key_id = _as_text(key_id)
        request = api.FetchRequest(
            key_id=key_id, report_only=report_only, wait_seconds=wait_seconds, compact=True
        )

        def fetch() -> Result:
            report, bits, data = Report(), 0, bytearray()
            try:
                for part in self._stub.Fetch(request):
                    if part.HasField("header"):
                        report, bits = part.header.report, part.header.released_bits
                    report.frames.extend(part.frames.frames)
                    data += part.chunk or part.header.key
            except grpc.RpcError as failure:
                if wait_seconds and failure.code() in _BROKEN and not is_refusal(failure):
                    raise StateError(f"the wait for key {key_id!r} was interrupted") from None
                raise
            if len(data) != byte_length(bits):
                raise UnavailableError(f"key {key_id!r} arrived cut short; fetch it again")
            return Result(Key.from_bytes(data, bits), as_record(report))

        return self._call(fetch)

    def _upload(self, method: Callable[[Iterator[Any]], Any], parts: Callable[[], Iterator[Any]]) -> Record:
        """Submit the parts of a file. A fault in reading it is raised here."""
        faults: list[Exception] = []

        def read() -> Iterator[Any]:
            try:
                yield from parts()
            except Exception as error:
                # gRPC would log it and cancel the call. Without its total, the node drops the upload.
                faults.append(error)

        try:
            return as_record(self._call(lambda: method(read())).status)
        except QreconError as error:
            raise next(iter(faults), error) from None

    @naming_arguments()
    def _require(self, feature: str, subject: str) -> None:
        if feature not in self.status()["features"]:
            raise InputError(
                f"the running node is too old to know {subject}; upgrade qrecon on both nodes and restart "
                f"them"
            )

    def _call(self, call: Callable[[], Answer]) -> Answer:
        deadline = time.monotonic() + self._connect_seconds
        while True:
            try:
                return call()
            except grpc.RpcError as failure:
                error: QreconError = error_for(failure, self._config.local.address)
                if is_refusal(failure):
                    start = command_line("qrecon", self._config.role, self._config.folder)
                    error = UnavailableError(f"the node is not running: {error}; start it with `{start}`")
                if not is_refusal(failure) or time.monotonic() >= deadline:
                    raise error from None
            time.sleep(0.05)


def _as_text(key_id: Any) -> str:
    if isinstance(key_id, Integral) and not isinstance(key_id, bool):
        key_id = str(key_id)
    check_key_id(key_id)
    return key_id


def _as_texts(key_ids: Any) -> list[str]:
    if key_ids is None:
        return []
    several = isinstance(key_ids, Collection) and not isinstance(key_ids, str | bytes)
    return [_as_text(each) for each in (key_ids if several else [key_ids])]


def _encodable(warnings: Sequence[str]) -> list[str]:
    return [each.encode(errors="replace").decode() for each in warnings]


def _tag_parts(header: api.RecordsHeader, batches: Iterator[Tags]) -> Iterator[api.SubmitTagsRequest]:
    yield api.SubmitTagsRequest(header=header)
    total = 0
    for tags in batches:
        for start in range(0, len(tags), PAGE_TAGS):
            yield api.SubmitTagsRequest(batch=to_batch(tags.rows(slice(start, start + PAGE_TAGS))))
        total += len(tags)
    yield api.SubmitTagsRequest(total_tags=total)


def _record_parts(
    header: api.RecordsHeader, batches: Iterator[Records]
) -> Iterator[api.SubmitRecordsRequest]:
    yield api.SubmitRecordsRequest(header=header)
    rows = 0
    for records in batches:
        for start in range(0, records.codes.size, PAGE_ROWS):
            part = api.SubmitRecordsRequest(
                batch={"codes": records.codes[start : start + PAGE_ROWS].tobytes()}
            )
            if records.index is not None:
                index = records.index[start : start + PAGE_ROWS]
                part.batch.first_index, part.batch.gaps = int(index[0]), to_gaps(index)
            yield part
        rows += records.codes.size
    yield api.SubmitRecordsRequest(total_rows=rows)
