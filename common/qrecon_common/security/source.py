"""What a lab claims of its source and detectors, and the source.toml that states it."""

import difflib
import json
import math
import os
import tomllib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from itertools import pairwise
from numbers import Real
from typing import Any, cast

from qrecon_common.base.errors import InputError
from qrecon_common.base.text_encoding import decode_toml
from qrecon_common.v1 import options_pb2

PROTOCOLS = ("decoy-bb84", "bb84", "bbm92")
BIASED_SOURCE, SIFTED_BEFOREHAND = "biased-source", "sifted-beforehand"
RANDOM_DOUBLE_CLICKS = "random-double-clicks"
#: What `assume` may name, and what each name takes on trust.
ASSUMPTIONS = {
    BIASED_SOURCE: "uneven outcomes come from the entangled source, and the detectors are equal",
    RANDOM_DOUBLE_CLICKS: "every double click was kept, and given a random bit",
    SIFTED_BEFOREHAND: "the bases were independent, and were compared over an authenticated channel only "
    "after Bob had named his detections",
}
_INEQUALITIES = ("tight", "published")
_MAX_INTENSITY = 10  # photons a pulse; one pulse in 2,000 then holds a single photon
_SUM_TOLERANCE = 0.005  # admits thirds written as 0.333; the bound depends on the ratios alone
_MAX_FILE_BYTES = 2**20


@dataclass(frozen=True, kw_only=True)
class Source:
    """The fields of a source.toml, which docs/sources.md explains. The first two are required."""

    protocol: str = ""
    detector_mismatch: float = cast(float, None)
    intensities: tuple[float, ...] = ()
    probabilities: tuple[float, ...] = ()
    key_basis: int = 0
    dark_count_probability: float | None = None
    epsilon: float = 1e-10
    multi_photon_probability: float | None = None
    pulses: int | None = None
    inequalities: str = "tight"
    detectors_swapped: bool = False
    assume: tuple[str, ...] = ()
    simulated: bool = False

    def __post_init__(self) -> None:
        _choose("protocol", self.protocol, PROTOCOLS)
        _choose("inequalities", self.inequalities, _INEQUALITIES)
        self._normalise()
        if self.key_basis not in (0, 1):
            raise InputError(f"key_basis must be 0 or 1, not {self.key_basis}")
        if not 0 < self.epsilon < 1:
            raise InputError(f"epsilon must lie between 0 and 1, such as 1e-10, not {self.epsilon}")
        self._check_detectors()
        self._check_intensities()
        self._check_multi_photon()
        self._check_assumptions()

    @property
    def levels(self) -> int:
        return max(len(self.intensities), 1)

    @property
    def prepared(self) -> bool:
        """Whether Alice prepares her states, as against measuring half of a pair."""
        return self.protocol != "bbm92"

    def to_proto(self) -> options_pb2.Source:
        """Without `simulated`, which Options has turned into a test key."""
        return options_pb2.Source(
            **{name: value for name, value in asdict(self).items() if name != "simulated"}
        )

    @classmethod
    def from_proto(cls, message: options_pb2.Source) -> "Source":
        return cls(**{field.name: value for field, value in message.ListFields()})

    def to_toml(self) -> str:
        """A source.toml that `read_source` turns back into this source."""
        return "".join(
            f"{each.name} = {json.dumps(value)}\n"
            for each in fields(self)
            if (value := getattr(self, each.name)) != each.default or each.name in ("key_basis", "epsilon")
        )

    def _normalise(self) -> None:
        """Turn each field into the plain value that the other node will receive."""
        if self.detector_mismatch is None:
            raise InputError(
                "detector_mismatch is missing, and no default is safe: state how far a detector's efficiency "
                "may lie from the nominal one, such as 0.01 for 1%, or 0 to claim equal detectors"
            )
        for name in ("detectors_swapped", "simulated"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {value!r:.60}")
        for name, convert, optional in (
            ("detector_mismatch", _number, False),
            ("intensities", _numbers, False),
            ("probabilities", _numbers, False),
            ("key_basis", _whole, False),
            ("epsilon", _number, False),
            ("dark_count_probability", _number, True),
            ("multi_photon_probability", _number, True),
            ("pulses", _whole, True),
        ):
            value = getattr(self, name)
            if value is not None or not optional:
                object.__setattr__(self, name, convert(name, value))

    def _check_detectors(self) -> None:
        mismatch, dark = self.detector_mismatch, self.dark_count_probability
        if not 0 <= mismatch < 1:
            raise InputError(
                f"detector_mismatch must be a fraction from 0 to below 1, such as 0.01 for 1%, not {mismatch}"
            )
        if dark is not None and not 0 <= dark < 0.5:
            raise InputError(
                "dark_count_probability is a probability per detector and pulse, from 0 to below 0.5, "
                f"such as 6e-7, not {dark}; divide a rate in hertz by the pulse rate"
            )
        if mismatch and not self.prepared:
            raise InputError(
                f'detector_mismatch is {mismatch}, but "bbm92" has a bound for equal detectors only: '
                "the proof for unequal ones covers one receiver, and entangled pairs have two"
            )
        if mismatch and not dark:
            raise InputError(
                "a detector_mismatch above 0 needs a dark_count_probability above 0, such as 6e-7"
            )

    def _check_intensities(self) -> None:
        means, shares = list(self.intensities), list(self.probabilities)
        if self.protocol != "decoy-bb84":
            if means or shares:
                raise InputError(
                    f'intensities and probabilities belong to "decoy-bb84", not "{self.protocol}"'
                )
            return
        if len(means) not in (2, 3):
            raise InputError(
                f'"decoy-bb84" needs two or three intensities, such as [0.5, 0.2, 0.0002], not {len(means)}'
            )
        if not all(0 <= mean <= _MAX_INTENSITY for mean in means):
            raise InputError(f"intensities are mean photon numbers from 0 to {_MAX_INTENSITY}, not {means}")
        if any(stronger <= weaker for stronger, weaker in pairwise(means)):
            raise InputError(f"intensities must differ and run from the strongest down, not {means}")
        if means[1] == 0:
            raise InputError("the weaker of two intensities must be above 0: vacuum bounds no single photons")
        if len(means) == 3 and means[0] <= means[1] + means[2]:
            raise InputError(
                f"the first of the intensities must exceed the sum of the other two, not {means}"
            )
        if len(shares) != len(means):
            raise InputError(
                f"probabilities must say how often each of the {len(means)} intensities is sent, "
                f"but has {len(shares)} entries"
            )
        if not all(0 < share < 1 for share in shares) or abs(math.fsum(shares) - 1) > _SUM_TOLERANCE:
            raise InputError(f"probabilities must each be above 0 and add up to 1, not {shares}")

    def _check_multi_photon(self) -> None:
        chance = self.multi_photon_probability
        if self.pulses is not None and not 1 <= self.pulses < 2**63:
            raise InputError(f"pulses must be from 1 to below 2^63, not {self.pulses}")
        if self.protocol != "bb84":
            if chance is not None:
                raise InputError(f'multi_photon_probability belongs to "bb84", not "{self.protocol}"')
        elif chance is None:
            raise InputError(
                '"bb84" needs multi_photon_probability: the chance that a pulse holds two photons or more, '
                'which may be 0. For laser pulses with decoy states use protocol = "decoy-bb84"'
            )
        elif not 0 <= chance < 1:
            raise InputError(f"multi_photon_probability must be from 0 to below 1, not {chance}")
        elif chance and self.pulses is None:
            raise InputError(
                "a multi_photon_probability above 0 needs pulses: how many Alice sent for one block, "
                "detected or not"
            )

    def _check_assumptions(self) -> None:
        names = [self.assume] if isinstance(self.assume, str) else self.assume
        if not isinstance(names, Collection) or isinstance(names, Mapping):
            raise InputError(f'assume is a list of names, such as ["{BIASED_SOURCE}"], not {names!r:.60}')
        for name in names:
            _choose("the assumption", name, tuple(ASSUMPTIONS))
        if BIASED_SOURCE in names and self.prepared:
            raise InputError(
                f'"{BIASED_SOURCE}" can be assumed only of entangled pairs: under "{self.protocol}" Alice '
                "must "
                "choose her bits evenly. For unequal detectors, state their detector_mismatch"
            )
        object.__setattr__(self, "assume", tuple(sorted(set(names))))


def assumed(names: Iterable[str]) -> list[str]:
    """A sentence for each of a report's assumptions."""
    return [f"Assumed ({name}): {ASSUMPTIONS.get(name, 'see the manual')}" for name in names]


def read_source(path: str | os.PathLike[str]) -> Source:
    """The source that a source.toml describes. Raises InputError, which names the file and the key."""
    try:
        with open(path, "rb") as file:
            raw = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > _MAX_FILE_BYTES:
        raise InputError(f"{path} is too large for a source.toml, which has a few lines")
    text = decode_toml(raw)
    try:
        return parse_source(tomllib.loads(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        advice = "; save it as UTF-8" if "\ufffd" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}{advice}") from None


def parse_source(table: Mapping[str, Any]) -> Source:
    """Check a parsed source.toml."""
    known = [each.name for each in fields(Source)]
    for key, value in table.items():
        if key in known:
            continue
        if isinstance(value, Mapping):
            advice = "a source has no sections, so remove that heading"
        elif close := difflib.get_close_matches(str(key).lower(), known, n=1):
            advice = f"did you mean {close[0]}?"
        else:
            advice = f"the choices are {', '.join(known)}"
        raise InputError(f"unknown setting {key!r:.60}; {advice}")
    return Source(**table)


def _choose(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = " or ".join(f'"{choice}"' for choice in choices)
        problem = "is missing" if isinstance(value, str) and not value else f"{value!r:.60} is unknown"
        raise InputError(f"{name} {problem}; use {listed}")


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, without quotes, not {value!r:.60}")
    try:
        number = float(value) + 0.0  # the sum turns -0.0 into 0.0
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {number}")
    return number


def _whole(name: str, value: Any) -> int:
    if not _number(name, value).is_integer():
        raise InputError(f"{name} must be a whole number, not {value}")
    return int(value)


def _numbers(name: str, values: Any) -> tuple[float, ...]:
    if not isinstance(values, str | bytes | Mapping | set):
        try:
            return tuple(_number(f"each of the {name}", value) for value in values)
        except TypeError:
            pass
    raise InputError(f"{name} must be a list of numbers in square brackets, not {values!r:.60}")
