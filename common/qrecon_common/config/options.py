"""What a testbed may say about a key besides its bits: its ID, its length and how to reconcile it."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, fields, replace
from functools import lru_cache
from numbers import Integral, Real

from qrecon_common.base.errors import InputError
from qrecon_common.config.timing import Timing
from qrecon_common.security.amplification import Amplification
from qrecon_common.security.source import Source
from qrecon_common.v1 import local_pb2, options_pb2

MIN_KEY_BITS = 256
MAX_KEY_BITS = 2**30
MAX_KEY_ID = 128
#: From the least leakage to the most speed. "auto" stands for one of them.
PROFILE_NAMES = ("lean", "efficient", "balanced", "fast")
AUTO = "auto"
SCHEMES = ("nested", "paper")
SCHEDULES = ("flooding", "shuffled", "layered")
DEFAULT_PAPER_MATRICES = 3
_MAX_RETRIED_KEYS = 64
#: The options that `merged_with` lets differ. They are only preferences, or negotiation checks them itself.
_MAY_DIFFER = ("qber_hint", "profile", "amplification", "test_key", "retry_of", "source", "timing")


def state_name(state: int) -> str:
    """A KeyState as logs, metrics and commands spell it."""
    return local_pb2.KeyState.Name(state).removeprefix("KEY_STATE_").lower()


def check_key_id(key_id: str) -> None:
    if not isinstance(key_id, str) or not 0 < len(key_id) <= MAX_KEY_ID or not key_id.isprintable():
        raise InputError(f"a key ID is text of 1 to {MAX_KEY_ID} printable characters, not {key_id!r:.150}")


def check_key_bits(bits: int) -> None:
    if not MIN_KEY_BITS <= bits <= MAX_KEY_BITS:
        advice = "join it with the next block" if bits < MIN_KEY_BITS else "split it into several keys"
        raise InputError(f"a key has from {MIN_KEY_BITS} to 2^30 bits, but this one has {bits:,}; {advice}")


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to reconcile one key. A field left as None takes the other side's value, or else the default."""

    qber_hint: float | None = None
    profile: str | None = None
    scheme: str | None = None
    matrices: int | None = None
    schedule: str | None = None
    matrix_set: str | None = None
    amplification: Amplification | None = None
    test_key: bool = False
    retry_of: str | Collection[str] = ()
    records: bool = False
    source: Source | None = None
    timing: Timing | None = None

    def __post_init__(self) -> None:
        for name, choices in (
            ("profile", (AUTO, *PROFILE_NAMES)),
            ("scheme", SCHEMES),
            ("schedule", SCHEDULES),
        ):
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"--{name} is one of {', '.join(choices)}, not {value!r:.40}")
        hint = self.qber_hint
        if hint is not None and not (isinstance(hint, Real) and 0 <= hint <= 0.5):
            raise InputError(f"--qber-hint is a fraction from 0 to 0.5, such as 0.02 for 2%, not {hint}")
        if self.matrices is not None and self.scheme != "paper":
            raise InputError("--matrices belongs to --scheme paper; add that, or leave it out")
        if self.matrices is not None and not (
            isinstance(self.matrices, Integral) and 1 <= self.matrices <= 8
        ):
            raise InputError(f"--matrices is a number from 1 to 8, not {self.matrices}")
        if self.matrix_set is not None and self.scheme is not None:
            raise InputError("--matrix-set names the matrices itself; leave out --scheme")
        if self.matrix_set is not None and not (
            isinstance(self.matrix_set, str) and len(self.matrix_set) <= 64
        ):
            raise InputError(
                "--matrix-set is an ID of up to 64 hex digits; `qrecon matrices list` shows them"
            )
        if self.schedule is not None and not self.names_fixed_set:
            raise InputError("--schedule applies to --scheme paper and to --matrix-set; add one of them")
        if not isinstance(self.amplification, Amplification | None):
            raise InputError("amplification must be a qrecon.Amplification")
        if not isinstance(self.source, Source | None):
            raise InputError("source must be a qrecon.Source")
        if self.source and not self.records:
            raise InputError("--source describes detector records; add --records")
        if self.timing and not self.records:
            raise InputError("the options hold a tagger's timing, which only a submission of time tags takes")
        if self.records and self.amplification:
            raise InputError(
                "records get their bound and epsilon from --source; "
                "leave out --min-entropy, --model and --epsilon"
            )
        if not isinstance(self.test_key, bool):
            raise InputError(f"test_key is True or False, not {self.test_key!r:.40}")
        if self.source and self.source.simulated:
            object.__setattr__(self, "test_key", True)
            object.__setattr__(self, "source", replace(self.source, simulated=False))
        retried = [self.retry_of] if isinstance(self.retry_of, str) else self.retry_of or ()
        if not isinstance(retried, Collection) or len(retried) > _MAX_RETRIED_KEYS:
            raise InputError(f"--retry-of takes a key ID, or up to {_MAX_RETRIED_KEYS} of them")
        for key_id in retried:
            check_key_id(key_id)
        object.__setattr__(self, "retry_of", tuple(sorted(set(retried))))

    @property
    def names_fixed_set(self) -> bool:
        return self.scheme == "paper" or self.matrix_set is not None

    @property
    def amplifies(self) -> bool:
        return self.amplification is not None or self.source is not None

    def merged_with(self, other: "Options") -> "Options":
        """These options (Bob's), with gaps filled from `other`. InputError if they name different codes."""
        merged = {}
        for field in fields(self):
            mine, theirs = getattr(self, field.name), getattr(other, field.name)
            if field.name not in _MAY_DIFFER and None not in (mine, theirs) and mine != theirs:
                raise InputError(f"the two sides give different values for {field.name}")
            merged[field.name] = theirs if mine is None else mine
        return Options(**{**merged, "test_key": self.test_key or other.test_key})

    def to_proto(self) -> options_pb2.Options:
        terms, source = (
            self.amplification and asdict(self.amplification),
            self.source and self.source.to_proto(),
        )
        timing = self.timing and self.timing.to_proto()
        return options_pb2.Options(
            **{**vars(self), "amplification": terms, "source": source, "timing": timing}
        )

    @classmethod
    def from_proto(cls, message: options_pb2.Options, **fixed: bool) -> "Options":
        return cls.from_bytes(message.SerializeToString(), **fixed)

    @classmethod
    @lru_cache(maxsize=16)
    def from_bytes(cls, data: bytes, **fixed: bool) -> "Options":
        """From a serialised message. A link's blocks mostly have the same options, so these are kept."""
        message = options_pb2.Options.FromString(data)
        given = {field.name: value for field, value in message.ListFields()}
        if "amplification" in given:
            terms = {field.name: value for field, value in message.amplification.ListFields()}
            given["amplification"] = Amplification(**terms)
        if "source" in given:
            given["source"] = Source.from_proto(message.source)
        if "timing" in given:
            given["timing"] = Timing.from_proto(message.timing)
        return cls(**{**given, **fixed})


def timings_fit(alices: Options, bobs: Options) -> bool:
    """Whether both sides have taggers with the same settings, or Bob has one for a transmitter, or neither
    has."""
    if bobs.timing is None:
        return alices.timing is None
    if bobs.source and bobs.source.prepared == bool(alices.timing):
        return False
    return (
        alices.timing.agrees_with(bobs.timing)
        if alices.timing
        else bool(bobs.timing.pulse_hz) and not bobs.timing.beacon_hz
    )
