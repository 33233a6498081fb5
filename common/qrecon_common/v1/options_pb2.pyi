from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Options(_message.Message):
    __slots__ = ("qber_hint", "profile", "scheme", "matrices", "schedule", "matrix_set", "amplification", "test_key", "retry_of", "records", "source", "timing")
    QBER_HINT_FIELD_NUMBER: _ClassVar[int]
    PROFILE_FIELD_NUMBER: _ClassVar[int]
    SCHEME_FIELD_NUMBER: _ClassVar[int]
    MATRICES_FIELD_NUMBER: _ClassVar[int]
    SCHEDULE_FIELD_NUMBER: _ClassVar[int]
    MATRIX_SET_FIELD_NUMBER: _ClassVar[int]
    AMPLIFICATION_FIELD_NUMBER: _ClassVar[int]
    TEST_KEY_FIELD_NUMBER: _ClassVar[int]
    RETRY_OF_FIELD_NUMBER: _ClassVar[int]
    RECORDS_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    TIMING_FIELD_NUMBER: _ClassVar[int]
    qber_hint: float
    profile: str
    scheme: str
    matrices: int
    schedule: str
    matrix_set: str
    amplification: Amplification
    test_key: bool
    retry_of: _containers.RepeatedScalarFieldContainer[str]
    records: bool
    source: Source
    timing: Timing
    def __init__(self, qber_hint: _Optional[float] = ..., profile: _Optional[str] = ..., scheme: _Optional[str] = ..., matrices: _Optional[int] = ..., schedule: _Optional[str] = ..., matrix_set: _Optional[str] = ..., amplification: _Optional[_Union[Amplification, _Mapping]] = ..., test_key: bool = ..., retry_of: _Optional[_Iterable[str]] = ..., records: bool = ..., source: _Optional[_Union[Source, _Mapping]] = ..., timing: _Optional[_Union[Timing, _Mapping]] = ...) -> None: ...

class Timing(_message.Message):
    __slots__ = ("window_seconds", "opening_seconds", "segment_seconds", "pulse_hz", "beacon_hz", "beacon_guard_seconds", "recovery_seconds", "delays_stated")
    WINDOW_SECONDS_FIELD_NUMBER: _ClassVar[int]
    OPENING_SECONDS_FIELD_NUMBER: _ClassVar[int]
    SEGMENT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    PULSE_HZ_FIELD_NUMBER: _ClassVar[int]
    BEACON_HZ_FIELD_NUMBER: _ClassVar[int]
    BEACON_GUARD_SECONDS_FIELD_NUMBER: _ClassVar[int]
    RECOVERY_SECONDS_FIELD_NUMBER: _ClassVar[int]
    DELAYS_STATED_FIELD_NUMBER: _ClassVar[int]
    window_seconds: float
    opening_seconds: float
    segment_seconds: float
    pulse_hz: float
    beacon_hz: float
    beacon_guard_seconds: float
    recovery_seconds: float
    delays_stated: bool
    def __init__(self, window_seconds: _Optional[float] = ..., opening_seconds: _Optional[float] = ..., segment_seconds: _Optional[float] = ..., pulse_hz: _Optional[float] = ..., beacon_hz: _Optional[float] = ..., beacon_guard_seconds: _Optional[float] = ..., recovery_seconds: _Optional[float] = ..., delays_stated: bool = ...) -> None: ...

class TagBatch(_message.Message):
    __slots__ = ("first_time", "steps", "wide")
    FIRST_TIME_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    WIDE_FIELD_NUMBER: _ClassVar[int]
    first_time: int
    steps: bytes
    wide: bool
    def __init__(self, first_time: _Optional[int] = ..., steps: _Optional[bytes] = ..., wide: bool = ...) -> None: ...

class Amplification(_message.Message):
    __slots__ = ("min_entropy_bits", "model", "sample_bits", "sample_qber", "epsilon")
    MIN_ENTROPY_BITS_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    SAMPLE_BITS_FIELD_NUMBER: _ClassVar[int]
    SAMPLE_QBER_FIELD_NUMBER: _ClassVar[int]
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    min_entropy_bits: float
    model: str
    sample_bits: int
    sample_qber: float
    epsilon: float
    def __init__(self, min_entropy_bits: _Optional[float] = ..., model: _Optional[str] = ..., sample_bits: _Optional[int] = ..., sample_qber: _Optional[float] = ..., epsilon: _Optional[float] = ...) -> None: ...

class Source(_message.Message):
    __slots__ = ("protocol", "intensities", "probabilities", "key_basis", "detector_mismatch", "dark_count_probability", "epsilon", "multi_photon_probability", "pulses", "inequalities", "detectors_swapped", "assume", "more")
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    INTENSITIES_FIELD_NUMBER: _ClassVar[int]
    PROBABILITIES_FIELD_NUMBER: _ClassVar[int]
    KEY_BASIS_FIELD_NUMBER: _ClassVar[int]
    DETECTOR_MISMATCH_FIELD_NUMBER: _ClassVar[int]
    DARK_COUNT_PROBABILITY_FIELD_NUMBER: _ClassVar[int]
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    MULTI_PHOTON_PROBABILITY_FIELD_NUMBER: _ClassVar[int]
    PULSES_FIELD_NUMBER: _ClassVar[int]
    INEQUALITIES_FIELD_NUMBER: _ClassVar[int]
    DETECTORS_SWAPPED_FIELD_NUMBER: _ClassVar[int]
    ASSUME_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    protocol: str
    intensities: _containers.RepeatedScalarFieldContainer[float]
    probabilities: _containers.RepeatedScalarFieldContainer[float]
    key_basis: int
    detector_mismatch: float
    dark_count_probability: float
    epsilon: float
    multi_photon_probability: float
    pulses: int
    inequalities: str
    detectors_swapped: bool
    assume: _containers.RepeatedScalarFieldContainer[str]
    more: str
    def __init__(self, protocol: _Optional[str] = ..., intensities: _Optional[_Iterable[float]] = ..., probabilities: _Optional[_Iterable[float]] = ..., key_basis: _Optional[int] = ..., detector_mismatch: _Optional[float] = ..., dark_count_probability: _Optional[float] = ..., epsilon: _Optional[float] = ..., multi_photon_probability: _Optional[float] = ..., pulses: _Optional[int] = ..., inequalities: _Optional[str] = ..., detectors_swapped: bool = ..., assume: _Optional[_Iterable[str]] = ..., more: _Optional[str] = ...) -> None: ...

class StreamSettings(_message.Message):
    __slots__ = ("options", "block_size", "block_seconds", "min_entropy_per_bit", "epsilon", "indexed", "marks_clicks")
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    BLOCK_SIZE_FIELD_NUMBER: _ClassVar[int]
    BLOCK_SECONDS_FIELD_NUMBER: _ClassVar[int]
    MIN_ENTROPY_PER_BIT_FIELD_NUMBER: _ClassVar[int]
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    INDEXED_FIELD_NUMBER: _ClassVar[int]
    MARKS_CLICKS_FIELD_NUMBER: _ClassVar[int]
    options: Options
    block_size: int
    block_seconds: float
    min_entropy_per_bit: float
    epsilon: float
    indexed: bool
    marks_clicks: bool
    def __init__(self, options: _Optional[_Union[Options, _Mapping]] = ..., block_size: _Optional[int] = ..., block_seconds: _Optional[float] = ..., min_entropy_per_bit: _Optional[float] = ..., epsilon: _Optional[float] = ..., indexed: bool = ..., marks_clicks: bool = ...) -> None: ...
