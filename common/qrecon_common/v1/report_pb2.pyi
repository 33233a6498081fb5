from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Leakage(_message.Message):
    __slots__ = ("syndromes", "verification", "requests", "verdicts", "error_count", "earlier_attempts")
    SYNDROMES_FIELD_NUMBER: _ClassVar[int]
    VERIFICATION_FIELD_NUMBER: _ClassVar[int]
    REQUESTS_FIELD_NUMBER: _ClassVar[int]
    VERDICTS_FIELD_NUMBER: _ClassVar[int]
    ERROR_COUNT_FIELD_NUMBER: _ClassVar[int]
    EARLIER_ATTEMPTS_FIELD_NUMBER: _ClassVar[int]
    syndromes: int
    verification: int
    requests: int
    verdicts: int
    error_count: int
    earlier_attempts: int
    def __init__(self, syndromes: _Optional[int] = ..., verification: _Optional[int] = ..., requests: _Optional[int] = ..., verdicts: _Optional[int] = ..., error_count: _Optional[int] = ..., earlier_attempts: _Optional[int] = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ("key_id", "reason", "key_bits", "verified_bits", "discarded_bits", "corrected_errors", "qber_estimated", "qber_measured", "leaked_bits", "leakage", "remaining_bits", "efficiency", "epsilon_correctness", "round_trips", "seconds", "scheme", "profile", "paper_claimed_leak_bits", "authentication", "amplification", "frames", "warnings", "test_key", "epsilon_total", "sifting", "estimation", "assumptions", "pairing")
    KEY_ID_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    KEY_BITS_FIELD_NUMBER: _ClassVar[int]
    VERIFIED_BITS_FIELD_NUMBER: _ClassVar[int]
    DISCARDED_BITS_FIELD_NUMBER: _ClassVar[int]
    CORRECTED_ERRORS_FIELD_NUMBER: _ClassVar[int]
    QBER_ESTIMATED_FIELD_NUMBER: _ClassVar[int]
    QBER_MEASURED_FIELD_NUMBER: _ClassVar[int]
    LEAKED_BITS_FIELD_NUMBER: _ClassVar[int]
    LEAKAGE_FIELD_NUMBER: _ClassVar[int]
    REMAINING_BITS_FIELD_NUMBER: _ClassVar[int]
    EFFICIENCY_FIELD_NUMBER: _ClassVar[int]
    EPSILON_CORRECTNESS_FIELD_NUMBER: _ClassVar[int]
    ROUND_TRIPS_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    SCHEME_FIELD_NUMBER: _ClassVar[int]
    PROFILE_FIELD_NUMBER: _ClassVar[int]
    PAPER_CLAIMED_LEAK_BITS_FIELD_NUMBER: _ClassVar[int]
    AUTHENTICATION_FIELD_NUMBER: _ClassVar[int]
    AMPLIFICATION_FIELD_NUMBER: _ClassVar[int]
    FRAMES_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    TEST_KEY_FIELD_NUMBER: _ClassVar[int]
    EPSILON_TOTAL_FIELD_NUMBER: _ClassVar[int]
    SIFTING_FIELD_NUMBER: _ClassVar[int]
    ESTIMATION_FIELD_NUMBER: _ClassVar[int]
    ASSUMPTIONS_FIELD_NUMBER: _ClassVar[int]
    PAIRING_FIELD_NUMBER: _ClassVar[int]
    key_id: str
    reason: str
    key_bits: int
    verified_bits: int
    discarded_bits: int
    corrected_errors: int
    qber_estimated: float
    qber_measured: float
    leaked_bits: int
    leakage: Leakage
    remaining_bits: int
    efficiency: float
    epsilon_correctness: float
    round_trips: int
    seconds: float
    scheme: str
    profile: str
    paper_claimed_leak_bits: int
    authentication: AuthenticationReport
    amplification: AmplificationReport
    frames: _containers.RepeatedCompositeFieldContainer[FrameReport]
    warnings: _containers.RepeatedScalarFieldContainer[str]
    test_key: bool
    epsilon_total: float
    sifting: SiftingReport
    estimation: EstimationReport
    assumptions: _containers.RepeatedScalarFieldContainer[str]
    pairing: PairingReport
    def __init__(self, key_id: _Optional[str] = ..., reason: _Optional[str] = ..., key_bits: _Optional[int] = ..., verified_bits: _Optional[int] = ..., discarded_bits: _Optional[int] = ..., corrected_errors: _Optional[int] = ..., qber_estimated: _Optional[float] = ..., qber_measured: _Optional[float] = ..., leaked_bits: _Optional[int] = ..., leakage: _Optional[_Union[Leakage, _Mapping]] = ..., remaining_bits: _Optional[int] = ..., efficiency: _Optional[float] = ..., epsilon_correctness: _Optional[float] = ..., round_trips: _Optional[int] = ..., seconds: _Optional[float] = ..., scheme: _Optional[str] = ..., profile: _Optional[str] = ..., paper_claimed_leak_bits: _Optional[int] = ..., authentication: _Optional[_Union[AuthenticationReport, _Mapping]] = ..., amplification: _Optional[_Union[AmplificationReport, _Mapping]] = ..., frames: _Optional[_Iterable[_Union[FrameReport, _Mapping]]] = ..., warnings: _Optional[_Iterable[str]] = ..., test_key: bool = ..., epsilon_total: _Optional[float] = ..., sifting: _Optional[_Union[SiftingReport, _Mapping]] = ..., estimation: _Optional[_Union[EstimationReport, _Mapping]] = ..., assumptions: _Optional[_Iterable[str]] = ..., pairing: _Optional[_Union[PairingReport, _Mapping]] = ...) -> None: ...

class PairingReport(_message.Message):
    __slots__ = ("offset_seconds", "drift_ppm", "coincidences", "accidentals", "peak_width_seconds", "seconds", "locked_share", "peak_counts", "peak_bin_seconds", "clock_seconds", "clock_wander_seconds", "published_tags")
    OFFSET_SECONDS_FIELD_NUMBER: _ClassVar[int]
    DRIFT_PPM_FIELD_NUMBER: _ClassVar[int]
    COINCIDENCES_FIELD_NUMBER: _ClassVar[int]
    ACCIDENTALS_FIELD_NUMBER: _ClassVar[int]
    PEAK_WIDTH_SECONDS_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    LOCKED_SHARE_FIELD_NUMBER: _ClassVar[int]
    PEAK_COUNTS_FIELD_NUMBER: _ClassVar[int]
    PEAK_BIN_SECONDS_FIELD_NUMBER: _ClassVar[int]
    CLOCK_SECONDS_FIELD_NUMBER: _ClassVar[int]
    CLOCK_WANDER_SECONDS_FIELD_NUMBER: _ClassVar[int]
    PUBLISHED_TAGS_FIELD_NUMBER: _ClassVar[int]
    offset_seconds: float
    drift_ppm: float
    coincidences: int
    accidentals: float
    peak_width_seconds: float
    seconds: float
    locked_share: float
    peak_counts: _containers.RepeatedScalarFieldContainer[int]
    peak_bin_seconds: float
    clock_seconds: _containers.RepeatedScalarFieldContainer[float]
    clock_wander_seconds: _containers.RepeatedScalarFieldContainer[float]
    published_tags: int
    def __init__(self, offset_seconds: _Optional[float] = ..., drift_ppm: _Optional[float] = ..., coincidences: _Optional[int] = ..., accidentals: _Optional[float] = ..., peak_width_seconds: _Optional[float] = ..., seconds: _Optional[float] = ..., locked_share: _Optional[float] = ..., peak_counts: _Optional[_Iterable[int]] = ..., peak_bin_seconds: _Optional[float] = ..., clock_seconds: _Optional[_Iterable[float]] = ..., clock_wander_seconds: _Optional[_Iterable[float]] = ..., published_tags: _Optional[int] = ...) -> None: ...

class SiftingReport(_message.Message):
    __slots__ = ("detections", "paired", "sifted", "announced_bits", "counts", "cross_clicks", "alice_cross_clicks")
    DETECTIONS_FIELD_NUMBER: _ClassVar[int]
    PAIRED_FIELD_NUMBER: _ClassVar[int]
    SIFTED_FIELD_NUMBER: _ClassVar[int]
    ANNOUNCED_BITS_FIELD_NUMBER: _ClassVar[int]
    COUNTS_FIELD_NUMBER: _ClassVar[int]
    CROSS_CLICKS_FIELD_NUMBER: _ClassVar[int]
    ALICE_CROSS_CLICKS_FIELD_NUMBER: _ClassVar[int]
    detections: int
    paired: int
    sifted: int
    announced_bits: int
    counts: _containers.RepeatedCompositeFieldContainer[SiftedCount]
    cross_clicks: int
    alice_cross_clicks: int
    def __init__(self, detections: _Optional[int] = ..., paired: _Optional[int] = ..., sifted: _Optional[int] = ..., announced_bits: _Optional[int] = ..., counts: _Optional[_Iterable[_Union[SiftedCount, _Mapping]]] = ..., cross_clicks: _Optional[int] = ..., alice_cross_clicks: _Optional[int] = ...) -> None: ...

class SiftedCount(_message.Message):
    __slots__ = ("basis", "intensity", "detections", "errors", "sampled", "sample_errors", "cross_clicks")
    BASIS_FIELD_NUMBER: _ClassVar[int]
    INTENSITY_FIELD_NUMBER: _ClassVar[int]
    DETECTIONS_FIELD_NUMBER: _ClassVar[int]
    ERRORS_FIELD_NUMBER: _ClassVar[int]
    SAMPLED_FIELD_NUMBER: _ClassVar[int]
    SAMPLE_ERRORS_FIELD_NUMBER: _ClassVar[int]
    CROSS_CLICKS_FIELD_NUMBER: _ClassVar[int]
    basis: int
    intensity: int
    detections: int
    errors: int
    sampled: int
    sample_errors: int
    cross_clicks: int
    def __init__(self, basis: _Optional[int] = ..., intensity: _Optional[int] = ..., detections: _Optional[int] = ..., errors: _Optional[int] = ..., sampled: _Optional[int] = ..., sample_errors: _Optional[int] = ..., cross_clicks: _Optional[int] = ...) -> None: ...

class EstimationReport(_message.Message):
    __slots__ = ("model", "decoys", "key_basis", "detector_mismatch", "inequalities", "single_photon_key", "single_photon_test", "single_photon_errors", "phase_error", "min_entropy_bits", "epsilons", "limited_by", "detections_needed", "receiver", "proof", "good_rounds", "costs")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    DECOYS_FIELD_NUMBER: _ClassVar[int]
    KEY_BASIS_FIELD_NUMBER: _ClassVar[int]
    DETECTOR_MISMATCH_FIELD_NUMBER: _ClassVar[int]
    INEQUALITIES_FIELD_NUMBER: _ClassVar[int]
    SINGLE_PHOTON_KEY_FIELD_NUMBER: _ClassVar[int]
    SINGLE_PHOTON_TEST_FIELD_NUMBER: _ClassVar[int]
    SINGLE_PHOTON_ERRORS_FIELD_NUMBER: _ClassVar[int]
    PHASE_ERROR_FIELD_NUMBER: _ClassVar[int]
    MIN_ENTROPY_BITS_FIELD_NUMBER: _ClassVar[int]
    EPSILONS_FIELD_NUMBER: _ClassVar[int]
    LIMITED_BY_FIELD_NUMBER: _ClassVar[int]
    DETECTIONS_NEEDED_FIELD_NUMBER: _ClassVar[int]
    RECEIVER_FIELD_NUMBER: _ClassVar[int]
    PROOF_FIELD_NUMBER: _ClassVar[int]
    GOOD_ROUNDS_FIELD_NUMBER: _ClassVar[int]
    COSTS_FIELD_NUMBER: _ClassVar[int]
    model: str
    decoys: int
    key_basis: int
    detector_mismatch: float
    inequalities: str
    single_photon_key: float
    single_photon_test: float
    single_photon_errors: float
    phase_error: float
    min_entropy_bits: int
    epsilons: _containers.RepeatedCompositeFieldContainer[Epsilon]
    limited_by: str
    detections_needed: int
    receiver: str
    proof: str
    good_rounds: float
    costs: _containers.RepeatedCompositeFieldContainer[Cost]
    def __init__(self, model: _Optional[str] = ..., decoys: _Optional[int] = ..., key_basis: _Optional[int] = ..., detector_mismatch: _Optional[float] = ..., inequalities: _Optional[str] = ..., single_photon_key: _Optional[float] = ..., single_photon_test: _Optional[float] = ..., single_photon_errors: _Optional[float] = ..., phase_error: _Optional[float] = ..., min_entropy_bits: _Optional[int] = ..., epsilons: _Optional[_Iterable[_Union[Epsilon, _Mapping]]] = ..., limited_by: _Optional[str] = ..., detections_needed: _Optional[int] = ..., receiver: _Optional[str] = ..., proof: _Optional[str] = ..., good_rounds: _Optional[float] = ..., costs: _Optional[_Iterable[_Union[Cost, _Mapping]]] = ...) -> None: ...

class Cost(_message.Message):
    __slots__ = ("name", "bits")
    NAME_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    name: str
    bits: int
    def __init__(self, name: _Optional[str] = ..., bits: _Optional[int] = ...) -> None: ...

class Epsilon(_message.Message):
    __slots__ = ("name", "value")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    name: str
    value: float
    def __init__(self, name: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...

class FrameReport(_message.Message):
    __slots__ = ("offset", "bits", "matrix_set_id", "syndromes", "syndrome_bits", "leaked_bits", "round_trips", "estimate", "iterations", "corrected_errors", "verification_tag", "verifications", "outcome")
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    MATRIX_SET_ID_FIELD_NUMBER: _ClassVar[int]
    SYNDROMES_FIELD_NUMBER: _ClassVar[int]
    SYNDROME_BITS_FIELD_NUMBER: _ClassVar[int]
    LEAKED_BITS_FIELD_NUMBER: _ClassVar[int]
    ROUND_TRIPS_FIELD_NUMBER: _ClassVar[int]
    ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    CORRECTED_ERRORS_FIELD_NUMBER: _ClassVar[int]
    VERIFICATION_TAG_FIELD_NUMBER: _ClassVar[int]
    VERIFICATIONS_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    offset: int
    bits: int
    matrix_set_id: str
    syndromes: int
    syndrome_bits: int
    leaked_bits: int
    round_trips: int
    estimate: float
    iterations: int
    corrected_errors: int
    verification_tag: str
    verifications: _containers.RepeatedCompositeFieldContainer[Verification]
    outcome: str
    def __init__(self, offset: _Optional[int] = ..., bits: _Optional[int] = ..., matrix_set_id: _Optional[str] = ..., syndromes: _Optional[int] = ..., syndrome_bits: _Optional[int] = ..., leaked_bits: _Optional[int] = ..., round_trips: _Optional[int] = ..., estimate: _Optional[float] = ..., iterations: _Optional[int] = ..., corrected_errors: _Optional[int] = ..., verification_tag: _Optional[str] = ..., verifications: _Optional[_Iterable[_Union[Verification, _Mapping]]] = ..., outcome: _Optional[str] = ...) -> None: ...

class Verification(_message.Message):
    __slots__ = ("seed", "tag", "equal", "batch_frames")
    SEED_FIELD_NUMBER: _ClassVar[int]
    TAG_FIELD_NUMBER: _ClassVar[int]
    EQUAL_FIELD_NUMBER: _ClassVar[int]
    BATCH_FRAMES_FIELD_NUMBER: _ClassVar[int]
    seed: str
    tag: str
    equal: bool
    batch_frames: int
    def __init__(self, seed: _Optional[str] = ..., tag: _Optional[str] = ..., equal: bool = ..., batch_frames: _Optional[int] = ...) -> None: ...

class AuthenticationReport(_message.Message):
    __slots__ = ("pool_bits_used", "forgery_bound")
    POOL_BITS_USED_FIELD_NUMBER: _ClassVar[int]
    FORGERY_BOUND_FIELD_NUMBER: _ClassVar[int]
    pool_bits_used: int
    forgery_bound: float
    def __init__(self, pool_bits_used: _Optional[int] = ..., forgery_bound: _Optional[float] = ...) -> None: ...

class AmplificationReport(_message.Message):
    __slots__ = ("sifted_bits", "discarded_bits", "leaked_bits", "removed_bits", "authentication_bits", "secret_bits", "min_entropy_bits", "hash_penalty_bits", "epsilon", "delivered", "master")
    SIFTED_BITS_FIELD_NUMBER: _ClassVar[int]
    DISCARDED_BITS_FIELD_NUMBER: _ClassVar[int]
    LEAKED_BITS_FIELD_NUMBER: _ClassVar[int]
    REMOVED_BITS_FIELD_NUMBER: _ClassVar[int]
    AUTHENTICATION_BITS_FIELD_NUMBER: _ClassVar[int]
    SECRET_BITS_FIELD_NUMBER: _ClassVar[int]
    MIN_ENTROPY_BITS_FIELD_NUMBER: _ClassVar[int]
    HASH_PENALTY_BITS_FIELD_NUMBER: _ClassVar[int]
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    DELIVERED_FIELD_NUMBER: _ClassVar[int]
    MASTER_FIELD_NUMBER: _ClassVar[int]
    sifted_bits: int
    discarded_bits: int
    leaked_bits: int
    removed_bits: int
    authentication_bits: int
    secret_bits: int
    min_entropy_bits: int
    hash_penalty_bits: int
    epsilon: float
    delivered: bool
    master: str
    def __init__(self, sifted_bits: _Optional[int] = ..., discarded_bits: _Optional[int] = ..., leaked_bits: _Optional[int] = ..., removed_bits: _Optional[int] = ..., authentication_bits: _Optional[int] = ..., secret_bits: _Optional[int] = ..., min_entropy_bits: _Optional[int] = ..., hash_penalty_bits: _Optional[int] = ..., epsilon: _Optional[float] = ..., delivered: bool = ..., master: _Optional[str] = ...) -> None: ...
