from qrecon_common.v1 import options_pb2 as _options_pb2
from qrecon_common.v1 import report_pb2 as _report_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class KeyState(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    KEY_STATE_UNSPECIFIED: _ClassVar[KeyState]
    KEY_STATE_WAITING: _ClassVar[KeyState]
    KEY_STATE_RUNNING: _ClassVar[KeyState]
    KEY_STATE_DONE: _ClassVar[KeyState]
    KEY_STATE_ACKNOWLEDGED: _ClassVar[KeyState]
    KEY_STATE_FAILED: _ClassVar[KeyState]
    KEY_STATE_CANCELLED: _ClassVar[KeyState]
    KEY_STATE_EXPIRED: _ClassVar[KeyState]
KEY_STATE_UNSPECIFIED: KeyState
KEY_STATE_WAITING: KeyState
KEY_STATE_RUNNING: KeyState
KEY_STATE_DONE: KeyState
KEY_STATE_ACKNOWLEDGED: KeyState
KEY_STATE_FAILED: KeyState
KEY_STATE_CANCELLED: KeyState
KEY_STATE_EXPIRED: KeyState

class KeyStatus(_message.Message):
    __slots__ = ("key_id", "state", "detail", "key_bits", "verified_bits", "discarded_bits", "leaked_bits", "leakage", "submitted_at", "warnings", "announced_bits", "ended_at", "seconds", "qber", "qber_basis_0", "qber_basis_1", "efficiency", "secret_bits", "pool_keys", "stock_keys", "assumptions")
    KEY_ID_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    KEY_BITS_FIELD_NUMBER: _ClassVar[int]
    VERIFIED_BITS_FIELD_NUMBER: _ClassVar[int]
    DISCARDED_BITS_FIELD_NUMBER: _ClassVar[int]
    LEAKED_BITS_FIELD_NUMBER: _ClassVar[int]
    LEAKAGE_FIELD_NUMBER: _ClassVar[int]
    SUBMITTED_AT_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    ANNOUNCED_BITS_FIELD_NUMBER: _ClassVar[int]
    ENDED_AT_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    QBER_FIELD_NUMBER: _ClassVar[int]
    QBER_BASIS_0_FIELD_NUMBER: _ClassVar[int]
    QBER_BASIS_1_FIELD_NUMBER: _ClassVar[int]
    EFFICIENCY_FIELD_NUMBER: _ClassVar[int]
    SECRET_BITS_FIELD_NUMBER: _ClassVar[int]
    POOL_KEYS_FIELD_NUMBER: _ClassVar[int]
    STOCK_KEYS_FIELD_NUMBER: _ClassVar[int]
    ASSUMPTIONS_FIELD_NUMBER: _ClassVar[int]
    key_id: str
    state: KeyState
    detail: str
    key_bits: int
    verified_bits: int
    discarded_bits: int
    leaked_bits: int
    leakage: _report_pb2.Leakage
    submitted_at: float
    warnings: _containers.RepeatedScalarFieldContainer[str]
    announced_bits: int
    ended_at: float
    seconds: float
    qber: float
    qber_basis_0: float
    qber_basis_1: float
    efficiency: float
    secret_bits: int
    pool_keys: int
    stock_keys: int
    assumptions: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, key_id: _Optional[str] = ..., state: _Optional[_Union[KeyState, str]] = ..., detail: _Optional[str] = ..., key_bits: _Optional[int] = ..., verified_bits: _Optional[int] = ..., discarded_bits: _Optional[int] = ..., leaked_bits: _Optional[int] = ..., leakage: _Optional[_Union[_report_pb2.Leakage, _Mapping]] = ..., submitted_at: _Optional[float] = ..., warnings: _Optional[_Iterable[str]] = ..., announced_bits: _Optional[int] = ..., ended_at: _Optional[float] = ..., seconds: _Optional[float] = ..., qber: _Optional[float] = ..., qber_basis_0: _Optional[float] = ..., qber_basis_1: _Optional[float] = ..., efficiency: _Optional[float] = ..., secret_bits: _Optional[int] = ..., pool_keys: _Optional[int] = ..., stock_keys: _Optional[int] = ..., assumptions: _Optional[_Iterable[str]] = ...) -> None: ...

class SubmitRequest(_message.Message):
    __slots__ = ("header", "chunk")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    header: SubmitHeader
    chunk: bytes
    def __init__(self, header: _Optional[_Union[SubmitHeader, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class SubmitHeader(_message.Message):
    __slots__ = ("key_id", "key_bits", "options", "warnings", "key")
    KEY_ID_FIELD_NUMBER: _ClassVar[int]
    KEY_BITS_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    key_id: str
    key_bits: int
    options: _options_pb2.Options
    warnings: _containers.RepeatedScalarFieldContainer[str]
    key: bytes
    def __init__(self, key_id: _Optional[str] = ..., key_bits: _Optional[int] = ..., options: _Optional[_Union[_options_pb2.Options, _Mapping]] = ..., warnings: _Optional[_Iterable[str]] = ..., key: _Optional[bytes] = ...) -> None: ...

class SubmitResponse(_message.Message):
    __slots__ = ("status", "takes_key_in_header")
    STATUS_FIELD_NUMBER: _ClassVar[int]
    TAKES_KEY_IN_HEADER_FIELD_NUMBER: _ClassVar[int]
    status: KeyStatus
    takes_key_in_header: bool
    def __init__(self, status: _Optional[_Union[KeyStatus, _Mapping]] = ..., takes_key_in_header: bool = ...) -> None: ...

class SubmitRecordsRequest(_message.Message):
    __slots__ = ("header", "batch", "total_rows")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    TOTAL_ROWS_FIELD_NUMBER: _ClassVar[int]
    header: RecordsHeader
    batch: RecordBatch
    total_rows: int
    def __init__(self, header: _Optional[_Union[RecordsHeader, _Mapping]] = ..., batch: _Optional[_Union[RecordBatch, _Mapping]] = ..., total_rows: _Optional[int] = ...) -> None: ...

class RecordsHeader(_message.Message):
    __slots__ = ("key_id", "options", "warnings", "indexed", "marks_clicks")
    KEY_ID_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    INDEXED_FIELD_NUMBER: _ClassVar[int]
    MARKS_CLICKS_FIELD_NUMBER: _ClassVar[int]
    key_id: str
    options: _options_pb2.Options
    warnings: _containers.RepeatedScalarFieldContainer[str]
    indexed: bool
    marks_clicks: bool
    def __init__(self, key_id: _Optional[str] = ..., options: _Optional[_Union[_options_pb2.Options, _Mapping]] = ..., warnings: _Optional[_Iterable[str]] = ..., indexed: bool = ..., marks_clicks: bool = ...) -> None: ...

class RecordBatch(_message.Message):
    __slots__ = ("codes", "first_index", "gaps")
    CODES_FIELD_NUMBER: _ClassVar[int]
    FIRST_INDEX_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    codes: bytes
    first_index: int
    gaps: bytes
    def __init__(self, codes: _Optional[bytes] = ..., first_index: _Optional[int] = ..., gaps: _Optional[bytes] = ...) -> None: ...

class SubmitRecordsResponse(_message.Message):
    __slots__ = ("status",)
    STATUS_FIELD_NUMBER: _ClassVar[int]
    status: KeyStatus
    def __init__(self, status: _Optional[_Union[KeyStatus, _Mapping]] = ...) -> None: ...

class SubmitTagsRequest(_message.Message):
    __slots__ = ("header", "batch", "total_tags")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    TOTAL_TAGS_FIELD_NUMBER: _ClassVar[int]
    header: RecordsHeader
    batch: _options_pb2.TagBatch
    total_tags: int
    def __init__(self, header: _Optional[_Union[RecordsHeader, _Mapping]] = ..., batch: _Optional[_Union[_options_pb2.TagBatch, _Mapping]] = ..., total_tags: _Optional[int] = ...) -> None: ...

class SubmitTagsResponse(_message.Message):
    __slots__ = ("status",)
    STATUS_FIELD_NUMBER: _ClassVar[int]
    status: KeyStatus
    def __init__(self, status: _Optional[_Union[KeyStatus, _Mapping]] = ...) -> None: ...

class WatchRequest(_message.Message):
    __slots__ = ("key_id",)
    KEY_ID_FIELD_NUMBER: _ClassVar[int]
    key_id: str
    def __init__(self, key_id: _Optional[str] = ...) -> None: ...

class WatchResponse(_message.Message):
    __slots__ = ("status",)
    STATUS_FIELD_NUMBER: _ClassVar[int]
    status: KeyStatus
    def __init__(self, status: _Optional[_Union[KeyStatus, _Mapping]] = ...) -> None: ...

class FetchRequest(_message.Message):
    __slots__ = ("key_id", "report_only", "wait_seconds", "compact")
    KEY_ID_FIELD_NUMBER: _ClassVar[int]
    REPORT_ONLY_FIELD_NUMBER: _ClassVar[int]
    WAIT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    COMPACT_FIELD_NUMBER: _ClassVar[int]
    key_id: str
    report_only: bool
    wait_seconds: float
    compact: bool
    def __init__(self, key_id: _Optional[str] = ..., report_only: bool = ..., wait_seconds: _Optional[float] = ..., compact: bool = ...) -> None: ...

class FetchResponse(_message.Message):
    __slots__ = ("header", "frames", "chunk")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    FRAMES_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    header: FetchHeader
    frames: FrameReports
    chunk: bytes
    def __init__(self, header: _Optional[_Union[FetchHeader, _Mapping]] = ..., frames: _Optional[_Union[FrameReports, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class FetchHeader(_message.Message):
    __slots__ = ("report", "released_bits", "key")
    REPORT_FIELD_NUMBER: _ClassVar[int]
    RELEASED_BITS_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    report: _report_pb2.Report
    released_bits: int
    key: bytes
    def __init__(self, report: _Optional[_Union[_report_pb2.Report, _Mapping]] = ..., released_bits: _Optional[int] = ..., key: _Optional[bytes] = ...) -> None: ...

class FrameReports(_message.Message):
    __slots__ = ("frames",)
    FRAMES_FIELD_NUMBER: _ClassVar[int]
    frames: _containers.RepeatedCompositeFieldContainer[_report_pb2.FrameReport]
    def __init__(self, frames: _Optional[_Iterable[_Union[_report_pb2.FrameReport, _Mapping]]] = ...) -> None: ...

class AcknowledgeRequest(_message.Message):
    __slots__ = ("key_id",)
    KEY_ID_FIELD_NUMBER: _ClassVar[int]
    key_id: str
    def __init__(self, key_id: _Optional[str] = ...) -> None: ...

class AcknowledgeResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class CancelRequest(_message.Message):
    __slots__ = ("key_id", "withdraw")
    KEY_ID_FIELD_NUMBER: _ClassVar[int]
    WITHDRAW_FIELD_NUMBER: _ClassVar[int]
    key_id: str
    withdraw: bool
    def __init__(self, key_id: _Optional[str] = ..., withdraw: bool = ...) -> None: ...

class CancelResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetStatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetStatusResponse(_message.Message):
    __slots__ = ("role", "peer_connected", "peer_detail", "queued_keys", "queued_bits", "pool_keys", "pool_bits", "warnings", "keys", "warming_up", "stock_keys", "stock_bits", "certificate_ends_at", "application_certificate_ends_at", "page_url", "compiling", "features", "streams")
    ROLE_FIELD_NUMBER: _ClassVar[int]
    PEER_CONNECTED_FIELD_NUMBER: _ClassVar[int]
    PEER_DETAIL_FIELD_NUMBER: _ClassVar[int]
    QUEUED_KEYS_FIELD_NUMBER: _ClassVar[int]
    QUEUED_BITS_FIELD_NUMBER: _ClassVar[int]
    POOL_KEYS_FIELD_NUMBER: _ClassVar[int]
    POOL_BITS_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    WARMING_UP_FIELD_NUMBER: _ClassVar[int]
    STOCK_KEYS_FIELD_NUMBER: _ClassVar[int]
    STOCK_BITS_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_ENDS_AT_FIELD_NUMBER: _ClassVar[int]
    APPLICATION_CERTIFICATE_ENDS_AT_FIELD_NUMBER: _ClassVar[int]
    PAGE_URL_FIELD_NUMBER: _ClassVar[int]
    COMPILING_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    STREAMS_FIELD_NUMBER: _ClassVar[int]
    role: str
    peer_connected: bool
    peer_detail: str
    queued_keys: int
    queued_bits: int
    pool_keys: int
    pool_bits: int
    warnings: _containers.RepeatedScalarFieldContainer[str]
    keys: _containers.RepeatedCompositeFieldContainer[KeyStatus]
    warming_up: bool
    stock_keys: int
    stock_bits: int
    certificate_ends_at: float
    application_certificate_ends_at: float
    page_url: str
    compiling: bool
    features: _containers.RepeatedScalarFieldContainer[str]
    streams: _containers.RepeatedCompositeFieldContainer[StreamStatus]
    def __init__(self, role: _Optional[str] = ..., peer_connected: bool = ..., peer_detail: _Optional[str] = ..., queued_keys: _Optional[int] = ..., queued_bits: _Optional[int] = ..., pool_keys: _Optional[int] = ..., pool_bits: _Optional[int] = ..., warnings: _Optional[_Iterable[str]] = ..., keys: _Optional[_Iterable[_Union[KeyStatus, _Mapping]]] = ..., warming_up: bool = ..., stock_keys: _Optional[int] = ..., stock_bits: _Optional[int] = ..., certificate_ends_at: _Optional[float] = ..., application_certificate_ends_at: _Optional[float] = ..., page_url: _Optional[str] = ..., compiling: bool = ..., features: _Optional[_Iterable[str]] = ..., streams: _Optional[_Iterable[_Union[StreamStatus, _Mapping]]] = ...) -> None: ...

class ReadLedgerRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ReadLedgerResponse(_message.Message):
    __slots__ = ("entries",)
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[KeyStatus]
    def __init__(self, entries: _Optional[_Iterable[_Union[KeyStatus, _Mapping]]] = ...) -> None: ...

class AddPoolRequest(_message.Message):
    __slots__ = ("content", "replace")
    CONTENT_FIELD_NUMBER: _ClassVar[int]
    REPLACE_FIELD_NUMBER: _ClassVar[int]
    content: bytes
    replace: bool
    def __init__(self, content: _Optional[bytes] = ..., replace: bool = ...) -> None: ...

class AddPoolResponse(_message.Message):
    __slots__ = ("pool_keys",)
    POOL_KEYS_FIELD_NUMBER: _ClassVar[int]
    pool_keys: int
    def __init__(self, pool_keys: _Optional[int] = ...) -> None: ...

class WriteStreamRequest(_message.Message):
    __slots__ = ("header", "pieces", "end")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    PIECES_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    header: StreamHeader
    pieces: _containers.RepeatedCompositeFieldContainer[StreamPiece]
    end: bool
    def __init__(self, header: _Optional[_Union[StreamHeader, _Mapping]] = ..., pieces: _Optional[_Iterable[_Union[StreamPiece, _Mapping]]] = ..., end: bool = ...) -> None: ...

class StreamHeader(_message.Message):
    __slots__ = ("name", "settings", "reconnecting")
    NAME_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    RECONNECTING_FIELD_NUMBER: _ClassVar[int]
    name: str
    settings: _options_pb2.StreamSettings
    reconnecting: bool
    def __init__(self, name: _Optional[str] = ..., settings: _Optional[_Union[_options_pb2.StreamSettings, _Mapping]] = ..., reconnecting: bool = ...) -> None: ...

class StreamPiece(_message.Message):
    __slots__ = ("position", "packed", "bits", "rows", "until", "tags")
    POSITION_FIELD_NUMBER: _ClassVar[int]
    PACKED_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    UNTIL_FIELD_NUMBER: _ClassVar[int]
    TAGS_FIELD_NUMBER: _ClassVar[int]
    position: int
    packed: bytes
    bits: int
    rows: RecordBatch
    until: int
    tags: TagPiece
    def __init__(self, position: _Optional[int] = ..., packed: _Optional[bytes] = ..., bits: _Optional[int] = ..., rows: _Optional[_Union[RecordBatch, _Mapping]] = ..., until: _Optional[int] = ..., tags: _Optional[_Union[TagPiece, _Mapping]] = ...) -> None: ...

class TagPiece(_message.Message):
    __slots__ = ("batch", "start", "end", "run")
    BATCH_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    batch: _options_pb2.TagBatch
    start: int
    end: int
    run: int
    def __init__(self, batch: _Optional[_Union[_options_pb2.TagBatch, _Mapping]] = ..., start: _Optional[int] = ..., end: _Optional[int] = ..., run: _Optional[int] = ...) -> None: ...

class WriteStreamResponse(_message.Message):
    __slots__ = ("status",)
    STATUS_FIELD_NUMBER: _ClassVar[int]
    status: StreamStatus
    def __init__(self, status: _Optional[_Union[StreamStatus, _Mapping]] = ...) -> None: ...

class WatchStreamRequest(_message.Message):
    __slots__ = ("name",)
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class WatchStreamResponse(_message.Message):
    __slots__ = ("status",)
    STATUS_FIELD_NUMBER: _ClassVar[int]
    status: StreamStatus
    def __init__(self, status: _Optional[_Union[StreamStatus, _Mapping]] = ...) -> None: ...

class AcknowledgeStreamRequest(_message.Message):
    __slots__ = ("name", "blocks")
    NAME_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    name: str
    blocks: int
    def __init__(self, name: _Optional[str] = ..., blocks: _Optional[int] = ...) -> None: ...

class AcknowledgeStreamResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class CancelStreamRequest(_message.Message):
    __slots__ = ("name",)
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class CancelStreamResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StreamStatus(_message.Message):
    __slots__ = ("name", "records", "position", "lag", "lag_seconds", "dropped", "blocks", "ended_blocks", "acknowledged_blocks", "slips", "full", "finished", "paused", "detail")
    NAME_FIELD_NUMBER: _ClassVar[int]
    RECORDS_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    LAG_FIELD_NUMBER: _ClassVar[int]
    LAG_SECONDS_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    ENDED_BLOCKS_FIELD_NUMBER: _ClassVar[int]
    ACKNOWLEDGED_BLOCKS_FIELD_NUMBER: _ClassVar[int]
    SLIPS_FIELD_NUMBER: _ClassVar[int]
    FULL_FIELD_NUMBER: _ClassVar[int]
    FINISHED_FIELD_NUMBER: _ClassVar[int]
    PAUSED_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    name: str
    records: bool
    position: int
    lag: int
    lag_seconds: float
    dropped: int
    blocks: int
    ended_blocks: int
    acknowledged_blocks: int
    slips: int
    full: bool
    finished: bool
    paused: str
    detail: str
    def __init__(self, name: _Optional[str] = ..., records: bool = ..., position: _Optional[int] = ..., lag: _Optional[int] = ..., lag_seconds: _Optional[float] = ..., dropped: _Optional[int] = ..., blocks: _Optional[int] = ..., ended_blocks: _Optional[int] = ..., acknowledged_blocks: _Optional[int] = ..., slips: _Optional[int] = ..., full: bool = ..., finished: bool = ..., paused: _Optional[str] = ..., detail: _Optional[str] = ...) -> None: ...
