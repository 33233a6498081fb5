from qrecon_common.v1 import options_pb2 as _options_pb2
from qrecon_common.v1 import report_pb2 as _report_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Stage(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    STAGE_UNSPECIFIED: _ClassVar[Stage]
    STAGE_NEGOTIATE: _ClassVar[Stage]
    STAGE_PAIR: _ClassVar[Stage]
    STAGE_SIFT: _ClassVar[Stage]
    STAGE_ESTIMATE: _ClassVar[Stage]
    STAGE_RECONCILE: _ClassVar[Stage]
    STAGE_AMPLIFY: _ClassVar[Stage]
    STAGE_AUTHENTICATE: _ClassVar[Stage]

class Role(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ROLE_UNSPECIFIED: _ClassVar[Role]
    ROLE_ALICE: _ClassVar[Role]
    ROLE_BOB: _ClassVar[Role]

class Fault(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    FAULT_UNSPECIFIED: _ClassVar[Fault]
    FAULT_PATTERN: _ClassVar[Fault]
    FAULT_BASES: _ClassVar[Fault]
    FAULT_INTENSITIES: _ClassVar[Fault]
    FAULT_DOUBLE_CLICKS: _ClassVar[Fault]
    FAULT_CROSS_CLICKS: _ClassVar[Fault]
    FAULT_SPLITTER: _ClassVar[Fault]
    FAULT_BASIS_PROBABILITY: _ClassVar[Fault]
    FAULT_HOLD_OFF: _ClassVar[Fault]
    FAULT_SINGLES: _ClassVar[Fault]
    FAULT_TIMING: _ClassVar[Fault]

class Cause(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    CAUSE_UNSPECIFIED: _ClassVar[Cause]
    CAUSE_GONE: _ClassVar[Cause]
    CAUSE_VERSION: _ClassVar[Cause]
    CAUSE_LENGTH: _ClassVar[Cause]
    CAUSE_OPTIONS: _ClassVar[Cause]
    CAUSE_AMPLIFICATION: _ClassVar[Cause]
    CAUSE_UNKNOWN_SET: _ClassVar[Cause]
    CAUSE_SET_MISMATCH: _ClassVar[Cause]
    CAUSE_BUDGET: _ClassVar[Cause]
    CAUSE_PROTOCOL: _ClassVar[Cause]
    CAUSE_AUTHENTICATION: _ClassVar[Cause]
    CAUSE_POOL_UNKNOWN: _ClassVar[Cause]
    CAUSE_POOL_SPENT: _ClassVar[Cause]
    CAUSE_FRAMES: _ClassVar[Cause]
    CAUSE_RETRY: _ClassVar[Cause]
    CAUSE_INTERNAL: _ClassVar[Cause]
    CAUSE_SOURCE: _ClassVar[Cause]
    CAUSE_INDEX: _ClassVar[Cause]
    CAUSE_ROWS: _ClassVar[Cause]
    CAUSE_RECORDS: _ClassVar[Cause]
    CAUSE_TIMING: _ClassVar[Cause]
    CAUSE_NO_LOCK: _ClassVar[Cause]
    CAUSE_AMBIGUOUS_LOCK: _ClassVar[Cause]
    CAUSE_NO_BEACON: _ClassVar[Cause]
    CAUSE_NO_OVERLAP: _ClassVar[Cause]

class Discard(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    DISCARD_UNSPECIFIED: _ClassVar[Discard]
    DISCARD_THRESHOLD: _ClassVar[Discard]
    DISCARD_BUDGET: _ClassVar[Discard]
    DISCARD_UNDECODED: _ClassVar[Discard]
    DISCARD_UNVERIFIED: _ClassVar[Discard]
STAGE_UNSPECIFIED: Stage
STAGE_NEGOTIATE: Stage
STAGE_PAIR: Stage
STAGE_SIFT: Stage
STAGE_ESTIMATE: Stage
STAGE_RECONCILE: Stage
STAGE_AMPLIFY: Stage
STAGE_AUTHENTICATE: Stage
ROLE_UNSPECIFIED: Role
ROLE_ALICE: Role
ROLE_BOB: Role
FAULT_UNSPECIFIED: Fault
FAULT_PATTERN: Fault
FAULT_BASES: Fault
FAULT_INTENSITIES: Fault
FAULT_DOUBLE_CLICKS: Fault
FAULT_CROSS_CLICKS: Fault
FAULT_SPLITTER: Fault
FAULT_BASIS_PROBABILITY: Fault
FAULT_HOLD_OFF: Fault
FAULT_SINGLES: Fault
FAULT_TIMING: Fault
CAUSE_UNSPECIFIED: Cause
CAUSE_GONE: Cause
CAUSE_VERSION: Cause
CAUSE_LENGTH: Cause
CAUSE_OPTIONS: Cause
CAUSE_AMPLIFICATION: Cause
CAUSE_UNKNOWN_SET: Cause
CAUSE_SET_MISMATCH: Cause
CAUSE_BUDGET: Cause
CAUSE_PROTOCOL: Cause
CAUSE_AUTHENTICATION: Cause
CAUSE_POOL_UNKNOWN: Cause
CAUSE_POOL_SPENT: Cause
CAUSE_FRAMES: Cause
CAUSE_RETRY: Cause
CAUSE_INTERNAL: Cause
CAUSE_SOURCE: Cause
CAUSE_INDEX: Cause
CAUSE_ROWS: Cause
CAUSE_RECORDS: Cause
CAUSE_TIMING: Cause
CAUSE_NO_LOCK: Cause
CAUSE_AMBIGUOUS_LOCK: Cause
CAUSE_NO_BEACON: Cause
CAUSE_NO_OVERLAP: Cause
DISCARD_UNSPECIFIED: Discard
DISCARD_THRESHOLD: Discard
DISCARD_BUDGET: Discard
DISCARD_UNDECODED: Discard
DISCARD_UNVERIFIED: Discard

class ReconcileRequest(_message.Message):
    __slots__ = ("envelopes",)
    ENVELOPES_FIELD_NUMBER: _ClassVar[int]
    envelopes: _containers.RepeatedCompositeFieldContainer[Envelope]
    def __init__(self, envelopes: _Optional[_Iterable[_Union[Envelope, _Mapping]]] = ...) -> None: ...

class ReconcileResponse(_message.Message):
    __slots__ = ("envelopes",)
    ENVELOPES_FIELD_NUMBER: _ClassVar[int]
    envelopes: _containers.RepeatedCompositeFieldContainer[Envelope]
    def __init__(self, envelopes: _Optional[_Iterable[_Union[Envelope, _Mapping]]] = ...) -> None: ...

class WakeRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class WakeResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Envelope(_message.Message):
    __slots__ = ("session", "frame", "step", "body", "offer", "stop", "accepted", "capabilities", "stage", "stream")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    FRAME_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    BODY_FIELD_NUMBER: _ClassVar[int]
    OFFER_FIELD_NUMBER: _ClassVar[int]
    STOP_FIELD_NUMBER: _ClassVar[int]
    ACCEPTED_FIELD_NUMBER: _ClassVar[int]
    CAPABILITIES_FIELD_NUMBER: _ClassVar[int]
    STAGE_FIELD_NUMBER: _ClassVar[int]
    STREAM_FIELD_NUMBER: _ClassVar[int]
    session: bytes
    frame: int
    step: int
    body: bytes
    offer: str
    stop: Stop
    accepted: bool
    capabilities: bytes
    stage: Stage
    stream: StreamState
    def __init__(self, session: _Optional[bytes] = ..., frame: _Optional[int] = ..., step: _Optional[int] = ..., body: _Optional[bytes] = ..., offer: _Optional[str] = ..., stop: _Optional[_Union[Stop, _Mapping]] = ..., accepted: bool = ..., capabilities: _Optional[bytes] = ..., stage: _Optional[_Union[Stage, str]] = ..., stream: _Optional[_Union[StreamState, _Mapping]] = ...) -> None: ...

class StreamState(_message.Message):
    __slots__ = ("name", "settings", "delivers", "position", "ended", "ends", "full", "cancelled", "blocks", "unfinished", "cuts", "floor", "openings", "held", "wants_parities", "paused_for", "losses", "slips")
    NAME_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    DELIVERS_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    ENDED_FIELD_NUMBER: _ClassVar[int]
    ENDS_FIELD_NUMBER: _ClassVar[int]
    FULL_FIELD_NUMBER: _ClassVar[int]
    CANCELLED_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    UNFINISHED_FIELD_NUMBER: _ClassVar[int]
    CUTS_FIELD_NUMBER: _ClassVar[int]
    FLOOR_FIELD_NUMBER: _ClassVar[int]
    OPENINGS_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    WANTS_PARITIES_FIELD_NUMBER: _ClassVar[int]
    PAUSED_FOR_FIELD_NUMBER: _ClassVar[int]
    LOSSES_FIELD_NUMBER: _ClassVar[int]
    SLIPS_FIELD_NUMBER: _ClassVar[int]
    name: str
    settings: _options_pb2.StreamSettings
    delivers: bool
    position: int
    ended: bool
    ends: int
    full: bool
    cancelled: bool
    blocks: int
    unfinished: _containers.RepeatedScalarFieldContainer[int]
    cuts: _containers.RepeatedCompositeFieldContainer[Cut]
    floor: int
    openings: int
    held: _containers.RepeatedCompositeFieldContainer[Span]
    wants_parities: bool
    paused_for: int
    losses: _containers.RepeatedCompositeFieldContainer[Loss]
    slips: int
    def __init__(self, name: _Optional[str] = ..., settings: _Optional[_Union[_options_pb2.StreamSettings, _Mapping]] = ..., delivers: bool = ..., position: _Optional[int] = ..., ended: bool = ..., ends: _Optional[int] = ..., full: bool = ..., cancelled: bool = ..., blocks: _Optional[int] = ..., unfinished: _Optional[_Iterable[int]] = ..., cuts: _Optional[_Iterable[_Union[Cut, _Mapping]]] = ..., floor: _Optional[int] = ..., openings: _Optional[int] = ..., held: _Optional[_Iterable[_Union[Span, _Mapping]]] = ..., wants_parities: bool = ..., paused_for: _Optional[int] = ..., losses: _Optional[_Iterable[_Union[Loss, _Mapping]]] = ..., slips: _Optional[int] = ...) -> None: ...

class Span(_message.Message):
    __slots__ = ("start", "end")
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    start: int
    end: int
    def __init__(self, start: _Optional[int] = ..., end: _Optional[int] = ...) -> None: ...

class Cut(_message.Message):
    __slots__ = ("number", "spans", "parities")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    SPANS_FIELD_NUMBER: _ClassVar[int]
    PARITIES_FIELD_NUMBER: _ClassVar[int]
    number: int
    spans: _containers.RepeatedCompositeFieldContainer[Span]
    parities: bytes
    def __init__(self, number: _Optional[int] = ..., spans: _Optional[_Iterable[_Union[Span, _Mapping]]] = ..., parities: _Optional[bytes] = ...) -> None: ...

class Loss(_message.Message):
    __slots__ = ("number", "slip")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    SLIP_FIELD_NUMBER: _ClassVar[int]
    number: int
    slip: int
    def __init__(self, number: _Optional[int] = ..., slip: _Optional[int] = ...) -> None: ...

class Capabilities(_message.Message):
    __slots__ = ("version", "features")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    version: int
    features: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, version: _Optional[int] = ..., features: _Optional[_Iterable[str]] = ...) -> None: ...

class Stop(_message.Message):
    __slots__ = ("cause", "amount", "allowed", "outdated", "fault")
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    AMOUNT_FIELD_NUMBER: _ClassVar[int]
    ALLOWED_FIELD_NUMBER: _ClassVar[int]
    OUTDATED_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    cause: Cause
    amount: int
    allowed: int
    outdated: Role
    fault: Fault
    def __init__(self, cause: _Optional[_Union[Cause, str]] = ..., amount: _Optional[int] = ..., allowed: _Optional[int] = ..., outdated: _Optional[_Union[Role, str]] = ..., fault: _Optional[_Union[Fault, str]] = ...) -> None: ...

class Request(_message.Message):
    __slots__ = ("start", "open", "more", "repair", "verify", "abandon", "seed", "commit", "skip", "close", "detections", "bases", "sample", "announce", "bound", "probe", "opening", "search", "track", "clock")
    START_FIELD_NUMBER: _ClassVar[int]
    OPEN_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    REPAIR_FIELD_NUMBER: _ClassVar[int]
    VERIFY_FIELD_NUMBER: _ClassVar[int]
    ABANDON_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    SKIP_FIELD_NUMBER: _ClassVar[int]
    CLOSE_FIELD_NUMBER: _ClassVar[int]
    DETECTIONS_FIELD_NUMBER: _ClassVar[int]
    BASES_FIELD_NUMBER: _ClassVar[int]
    SAMPLE_FIELD_NUMBER: _ClassVar[int]
    ANNOUNCE_FIELD_NUMBER: _ClassVar[int]
    BOUND_FIELD_NUMBER: _ClassVar[int]
    PROBE_FIELD_NUMBER: _ClassVar[int]
    OPENING_FIELD_NUMBER: _ClassVar[int]
    SEARCH_FIELD_NUMBER: _ClassVar[int]
    TRACK_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    start: Start
    open: Open
    more: More
    repair: Repair
    verify: Verify
    abandon: Abandon
    seed: Seed
    commit: Commit
    skip: Skip
    close: Close
    detections: Detections
    bases: Bases
    sample: Sample
    announce: Announce
    bound: Bound
    probe: Probe
    opening: Opening
    search: Search
    track: Track
    clock: Clock
    def __init__(self, start: _Optional[_Union[Start, _Mapping]] = ..., open: _Optional[_Union[Open, _Mapping]] = ..., more: _Optional[_Union[More, _Mapping]] = ..., repair: _Optional[_Union[Repair, _Mapping]] = ..., verify: _Optional[_Union[Verify, _Mapping]] = ..., abandon: _Optional[_Union[Abandon, _Mapping]] = ..., seed: _Optional[_Union[Seed, _Mapping]] = ..., commit: _Optional[_Union[Commit, _Mapping]] = ..., skip: _Optional[_Union[Skip, _Mapping]] = ..., close: _Optional[_Union[Close, _Mapping]] = ..., detections: _Optional[_Union[Detections, _Mapping]] = ..., bases: _Optional[_Union[Bases, _Mapping]] = ..., sample: _Optional[_Union[Sample, _Mapping]] = ..., announce: _Optional[_Union[Announce, _Mapping]] = ..., bound: _Optional[_Union[Bound, _Mapping]] = ..., probe: _Optional[_Union[Probe, _Mapping]] = ..., opening: _Optional[_Union[Opening, _Mapping]] = ..., search: _Optional[_Union[Search, _Mapping]] = ..., track: _Optional[_Union[Track, _Mapping]] = ..., clock: _Optional[_Union[Clock, _Mapping]] = ...) -> None: ...

class Reply(_message.Message):
    __slots__ = ("accept", "syndromes", "equal", "noted", "seed", "mac", "held", "settings", "bits", "opened", "found", "test_tags", "clicks")
    ACCEPT_FIELD_NUMBER: _ClassVar[int]
    SYNDROMES_FIELD_NUMBER: _ClassVar[int]
    EQUAL_FIELD_NUMBER: _ClassVar[int]
    NOTED_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    MAC_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    OPENED_FIELD_NUMBER: _ClassVar[int]
    FOUND_FIELD_NUMBER: _ClassVar[int]
    TEST_TAGS_FIELD_NUMBER: _ClassVar[int]
    CLICKS_FIELD_NUMBER: _ClassVar[int]
    accept: Accept
    syndromes: bytes
    equal: bool
    noted: bool
    seed: bytes
    mac: bytes
    held: bytes
    settings: Settings
    bits: bytes
    opened: Opened
    found: Found
    test_tags: TestTags
    clicks: int
    def __init__(self, accept: _Optional[_Union[Accept, _Mapping]] = ..., syndromes: _Optional[bytes] = ..., equal: bool = ..., noted: bool = ..., seed: _Optional[bytes] = ..., mac: _Optional[bytes] = ..., held: _Optional[bytes] = ..., settings: _Optional[_Union[Settings, _Mapping]] = ..., bits: _Optional[bytes] = ..., opened: _Optional[_Union[Opened, _Mapping]] = ..., found: _Optional[_Union[Found, _Mapping]] = ..., test_tags: _Optional[_Union[TestTags, _Mapping]] = ..., clicks: _Optional[int] = ...) -> None: ...

class Start(_message.Message):
    __slots__ = ("version", "key_id", "key_bits", "options", "default_profile", "segment", "refill_segments", "deliver", "offered", "features", "earlier", "deliver_test_keys", "extent", "auto_profile", "master", "alignment")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    KEY_ID_FIELD_NUMBER: _ClassVar[int]
    KEY_BITS_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    DEFAULT_PROFILE_FIELD_NUMBER: _ClassVar[int]
    SEGMENT_FIELD_NUMBER: _ClassVar[int]
    REFILL_SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    DELIVER_FIELD_NUMBER: _ClassVar[int]
    OFFERED_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    EARLIER_FIELD_NUMBER: _ClassVar[int]
    DELIVER_TEST_KEYS_FIELD_NUMBER: _ClassVar[int]
    EXTENT_FIELD_NUMBER: _ClassVar[int]
    AUTO_PROFILE_FIELD_NUMBER: _ClassVar[int]
    MASTER_FIELD_NUMBER: _ClassVar[int]
    ALIGNMENT_FIELD_NUMBER: _ClassVar[int]
    version: int
    key_id: str
    key_bits: int
    options: _options_pb2.Options
    default_profile: str
    segment: bytes
    refill_segments: int
    deliver: bool
    offered: bytes
    features: _containers.RepeatedScalarFieldContainer[str]
    earlier: _report_pb2.Leakage
    deliver_test_keys: bool
    extent: Extent
    auto_profile: str
    master: Role
    alignment: _report_pb2.Leakage
    def __init__(self, version: _Optional[int] = ..., key_id: _Optional[str] = ..., key_bits: _Optional[int] = ..., options: _Optional[_Union[_options_pb2.Options, _Mapping]] = ..., default_profile: _Optional[str] = ..., segment: _Optional[bytes] = ..., refill_segments: _Optional[int] = ..., deliver: bool = ..., offered: _Optional[bytes] = ..., features: _Optional[_Iterable[str]] = ..., earlier: _Optional[_Union[_report_pb2.Leakage, _Mapping]] = ..., deliver_test_keys: bool = ..., extent: _Optional[_Union[Extent, _Mapping]] = ..., auto_profile: _Optional[str] = ..., master: _Optional[_Union[Role, str]] = ..., alignment: _Optional[_Union[_report_pb2.Leakage, _Mapping]] = ...) -> None: ...

class Extent(_message.Message):
    __slots__ = ("rows", "indexed", "last_index", "level_rows", "marks_clicks", "has_double_clicks", "basis_rows", "first_time", "last_time", "lock")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    INDEXED_FIELD_NUMBER: _ClassVar[int]
    LAST_INDEX_FIELD_NUMBER: _ClassVar[int]
    LEVEL_ROWS_FIELD_NUMBER: _ClassVar[int]
    MARKS_CLICKS_FIELD_NUMBER: _ClassVar[int]
    HAS_DOUBLE_CLICKS_FIELD_NUMBER: _ClassVar[int]
    BASIS_ROWS_FIELD_NUMBER: _ClassVar[int]
    FIRST_TIME_FIELD_NUMBER: _ClassVar[int]
    LAST_TIME_FIELD_NUMBER: _ClassVar[int]
    LOCK_FIELD_NUMBER: _ClassVar[int]
    rows: int
    indexed: bool
    last_index: int
    level_rows: _containers.RepeatedScalarFieldContainer[int]
    marks_clicks: bool
    has_double_clicks: bool
    basis_rows: _containers.RepeatedScalarFieldContainer[int]
    first_time: int
    last_time: int
    lock: Lock
    def __init__(self, rows: _Optional[int] = ..., indexed: bool = ..., last_index: _Optional[int] = ..., level_rows: _Optional[_Iterable[int]] = ..., marks_clicks: bool = ..., has_double_clicks: bool = ..., basis_rows: _Optional[_Iterable[int]] = ..., first_time: _Optional[int] = ..., last_time: _Optional[int] = ..., lock: _Optional[_Union[Lock, _Mapping]] = ...) -> None: ...

class Accept(_message.Message):
    __slots__ = ("options", "leak_budget", "frames_in_flight", "fixed_set", "earlier", "deliver_test_keys", "master", "alignment")
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    LEAK_BUDGET_FIELD_NUMBER: _ClassVar[int]
    FRAMES_IN_FLIGHT_FIELD_NUMBER: _ClassVar[int]
    FIXED_SET_FIELD_NUMBER: _ClassVar[int]
    EARLIER_FIELD_NUMBER: _ClassVar[int]
    DELIVER_TEST_KEYS_FIELD_NUMBER: _ClassVar[int]
    MASTER_FIELD_NUMBER: _ClassVar[int]
    ALIGNMENT_FIELD_NUMBER: _ClassVar[int]
    options: _options_pb2.Options
    leak_budget: float
    frames_in_flight: int
    fixed_set: FixedSet
    earlier: _report_pb2.Leakage
    deliver_test_keys: bool
    master: Role
    alignment: _report_pb2.Leakage
    def __init__(self, options: _Optional[_Union[_options_pb2.Options, _Mapping]] = ..., leak_budget: _Optional[float] = ..., frames_in_flight: _Optional[int] = ..., fixed_set: _Optional[_Union[FixedSet, _Mapping]] = ..., earlier: _Optional[_Union[_report_pb2.Leakage, _Mapping]] = ..., deliver_test_keys: bool = ..., master: _Optional[_Union[Role, str]] = ..., alignment: _Optional[_Union[_report_pb2.Leakage, _Mapping]] = ...) -> None: ...

class FixedSet(_message.Message):
    __slots__ = ("id", "columns", "matrices", "rows", "rank")
    ID_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    MATRICES_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    RANK_FIELD_NUMBER: _ClassVar[int]
    id: str
    columns: int
    matrices: int
    rows: int
    rank: int
    def __init__(self, id: _Optional[str] = ..., columns: _Optional[int] = ..., matrices: _Optional[int] = ..., rows: _Optional[int] = ..., rank: _Optional[int] = ...) -> None: ...

class Opening(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Opened(_message.Message):
    __slots__ = ("tags", "origin", "bits", "bases", "first_index", "rounds")
    TAGS_FIELD_NUMBER: _ClassVar[int]
    ORIGIN_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    BASES_FIELD_NUMBER: _ClassVar[int]
    FIRST_INDEX_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    tags: _options_pb2.TagBatch
    origin: int
    bits: bytes
    bases: bytes
    first_index: int
    rounds: int
    def __init__(self, tags: _Optional[_Union[_options_pb2.TagBatch, _Mapping]] = ..., origin: _Optional[int] = ..., bits: _Optional[bytes] = ..., bases: _Optional[bytes] = ..., first_index: _Optional[int] = ..., rounds: _Optional[int] = ...) -> None: ...

class Search(_message.Message):
    __slots__ = ("tags", "drift")
    TAGS_FIELD_NUMBER: _ClassVar[int]
    DRIFT_FIELD_NUMBER: _ClassVar[int]
    tags: _options_pb2.TagBatch
    drift: float
    def __init__(self, tags: _Optional[_Union[_options_pb2.TagBatch, _Mapping]] = ..., drift: _Optional[float] = ...) -> None: ...

class Found(_message.Message):
    __slots__ = ("lock", "first_round")
    LOCK_FIELD_NUMBER: _ClassVar[int]
    FIRST_ROUND_FIELD_NUMBER: _ClassVar[int]
    lock: Lock
    first_round: int
    def __init__(self, lock: _Optional[_Union[Lock, _Mapping]] = ..., first_round: _Optional[int] = ...) -> None: ...

class Lock(_message.Message):
    __slots__ = ("at", "offset", "drift", "width", "count", "spread", "lost", "block_start")
    AT_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    DRIFT_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    SPREAD_FIELD_NUMBER: _ClassVar[int]
    LOST_FIELD_NUMBER: _ClassVar[int]
    BLOCK_START_FIELD_NUMBER: _ClassVar[int]
    at: int
    offset: int
    drift: float
    width: float
    count: float
    spread: float
    lost: bool
    block_start: int
    def __init__(self, at: _Optional[int] = ..., offset: _Optional[int] = ..., drift: _Optional[float] = ..., width: _Optional[float] = ..., count: _Optional[float] = ..., spread: _Optional[float] = ..., lost: bool = ..., block_start: _Optional[int] = ...) -> None: ...

class Track(_message.Message):
    __slots__ = ("round",)
    ROUND_FIELD_NUMBER: _ClassVar[int]
    round: int
    def __init__(self, round: _Optional[int] = ...) -> None: ...

class TestTags(_message.Message):
    __slots__ = ("segments",)
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    segments: _containers.RepeatedCompositeFieldContainer[_options_pb2.TagBatch]
    def __init__(self, segments: _Optional[_Iterable[_Union[_options_pb2.TagBatch, _Mapping]]] = ...) -> None: ...

class Clock(_message.Message):
    __slots__ = ("first_round", "end_round", "detections", "flashes", "beacon_lag", "test_tags", "report")
    FIRST_ROUND_FIELD_NUMBER: _ClassVar[int]
    END_ROUND_FIELD_NUMBER: _ClassVar[int]
    DETECTIONS_FIELD_NUMBER: _ClassVar[int]
    FLASHES_FIELD_NUMBER: _ClassVar[int]
    BEACON_LAG_FIELD_NUMBER: _ClassVar[int]
    TEST_TAGS_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    first_round: int
    end_round: int
    detections: int
    flashes: _containers.RepeatedCompositeFieldContainer[Flashes]
    beacon_lag: float
    test_tags: _options_pb2.TagBatch
    report: _report_pb2.PairingReport
    def __init__(self, first_round: _Optional[int] = ..., end_round: _Optional[int] = ..., detections: _Optional[int] = ..., flashes: _Optional[_Iterable[_Union[Flashes, _Mapping]]] = ..., beacon_lag: _Optional[float] = ..., test_tags: _Optional[_Union[_options_pb2.TagBatch, _Mapping]] = ..., report: _Optional[_Union[_report_pb2.PairingReport, _Mapping]] = ...) -> None: ...

class Flashes(_message.Message):
    __slots__ = ("first", "period", "guard")
    FIRST_FIELD_NUMBER: _ClassVar[int]
    PERIOD_FIELD_NUMBER: _ClassVar[int]
    GUARD_FIELD_NUMBER: _ClassVar[int]
    first: float
    period: float
    guard: float
    def __init__(self, first: _Optional[float] = ..., period: _Optional[float] = ..., guard: _Optional[float] = ...) -> None: ...

class Detections(_message.Message):
    __slots__ = ("first_index", "gaps", "crosses")
    FIRST_INDEX_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    CROSSES_FIELD_NUMBER: _ClassVar[int]
    first_index: int
    gaps: bytes
    crosses: bytes
    def __init__(self, first_index: _Optional[int] = ..., gaps: _Optional[bytes] = ..., crosses: _Optional[bytes] = ...) -> None: ...

class Bases(_message.Message):
    __slots__ = ("bases",)
    BASES_FIELD_NUMBER: _ClassVar[int]
    bases: bytes
    def __init__(self, bases: _Optional[bytes] = ...) -> None: ...

class Settings(_message.Message):
    __slots__ = ("bases", "levels_low", "levels_high", "crosses", "key_arm_rounds")
    BASES_FIELD_NUMBER: _ClassVar[int]
    LEVELS_LOW_FIELD_NUMBER: _ClassVar[int]
    LEVELS_HIGH_FIELD_NUMBER: _ClassVar[int]
    CROSSES_FIELD_NUMBER: _ClassVar[int]
    KEY_ARM_ROUNDS_FIELD_NUMBER: _ClassVar[int]
    bases: bytes
    levels_low: bytes
    levels_high: bytes
    crosses: bytes
    key_arm_rounds: int
    def __init__(self, bases: _Optional[bytes] = ..., levels_low: _Optional[bytes] = ..., levels_high: _Optional[bytes] = ..., crosses: _Optional[bytes] = ..., key_arm_rounds: _Optional[int] = ...) -> None: ...

class Sample(_message.Message):
    __slots__ = ("positions",)
    POSITIONS_FIELD_NUMBER: _ClassVar[int]
    positions: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, positions: _Optional[_Iterable[int]] = ...) -> None: ...

class Announce(_message.Message):
    __slots__ = ("bits",)
    BITS_FIELD_NUMBER: _ClassVar[int]
    bits: bytes
    def __init__(self, bits: _Optional[bytes] = ...) -> None: ...

class Bound(_message.Message):
    __slots__ = ("min_entropy_bits",)
    MIN_ENTROPY_BITS_FIELD_NUMBER: _ClassVar[int]
    min_entropy_bits: int
    def __init__(self, min_entropy_bits: _Optional[int] = ...) -> None: ...

class Open(_message.Message):
    __slots__ = ("bits", "matrix_set_id", "family", "base_rows", "rows", "following")
    BITS_FIELD_NUMBER: _ClassVar[int]
    MATRIX_SET_ID_FIELD_NUMBER: _ClassVar[int]
    FAMILY_FIELD_NUMBER: _ClassVar[int]
    BASE_ROWS_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    FOLLOWING_FIELD_NUMBER: _ClassVar[int]
    bits: int
    matrix_set_id: str
    family: int
    base_rows: int
    rows: int
    following: int
    def __init__(self, bits: _Optional[int] = ..., matrix_set_id: _Optional[str] = ..., family: _Optional[int] = ..., base_rows: _Optional[int] = ..., rows: _Optional[int] = ..., following: _Optional[int] = ...) -> None: ...

class Probe(_message.Message):
    __slots__ = ("offset", "bits", "degree", "rows")
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    DEGREE_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    offset: int
    bits: int
    degree: int
    rows: int
    def __init__(self, offset: _Optional[int] = ..., bits: _Optional[int] = ..., degree: _Optional[int] = ..., rows: _Optional[int] = ...) -> None: ...

class More(_message.Message):
    __slots__ = ("rows",)
    ROWS_FIELD_NUMBER: _ClassVar[int]
    rows: int
    def __init__(self, rows: _Optional[int] = ...) -> None: ...

class Repair(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Verify(_message.Message):
    __slots__ = ("seed", "tag", "preceding")
    SEED_FIELD_NUMBER: _ClassVar[int]
    TAG_FIELD_NUMBER: _ClassVar[int]
    PRECEDING_FIELD_NUMBER: _ClassVar[int]
    seed: int
    tag: int
    preceding: int
    def __init__(self, seed: _Optional[int] = ..., tag: _Optional[int] = ..., preceding: _Optional[int] = ...) -> None: ...

class Abandon(_message.Message):
    __slots__ = ("reason",)
    REASON_FIELD_NUMBER: _ClassVar[int]
    reason: Discard
    def __init__(self, reason: _Optional[_Union[Discard, str]] = ...) -> None: ...

class Skip(_message.Message):
    __slots__ = ("bits", "reason")
    BITS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    bits: int
    reason: Discard
    def __init__(self, bits: _Optional[int] = ..., reason: _Optional[_Union[Discard, str]] = ...) -> None: ...

class Seed(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Commit(_message.Message):
    __slots__ = ("corrected_errors", "leaked_bits", "amplified_bits", "mac")
    CORRECTED_ERRORS_FIELD_NUMBER: _ClassVar[int]
    LEAKED_BITS_FIELD_NUMBER: _ClassVar[int]
    AMPLIFIED_BITS_FIELD_NUMBER: _ClassVar[int]
    MAC_FIELD_NUMBER: _ClassVar[int]
    corrected_errors: int
    leaked_bits: int
    amplified_bits: int
    mac: bytes
    def __init__(self, corrected_errors: _Optional[int] = ..., leaked_bits: _Optional[int] = ..., amplified_bits: _Optional[int] = ..., mac: _Optional[bytes] = ...) -> None: ...

class Close(_message.Message):
    __slots__ = ("corrected_errors",)
    CORRECTED_ERRORS_FIELD_NUMBER: _ClassVar[int]
    corrected_errors: int
    def __init__(self, corrected_errors: _Optional[int] = ...) -> None: ...
