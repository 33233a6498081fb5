"""tagger.toml: how to read one side's tags, and the `Timing` by which they become rounds."""

import difflib
import json
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from qrecon.formats.tags.binary import FORMS
from qrecon_common.base.errors import InputError
from qrecon_common.base.text_encoding import decode_toml
from qrecon_common.config.timing import Timing
from qrecon_common.security.settings import choose, convert

#: In the order of their numbers in `Tags.detectors`.
DETECTORS = ("H", "V", "D", "A")
FORMATS = (*FORMS, "qutools-text", "ptu", "idq", "table")
_READING = ("channels", "delay_seconds", "tick_seconds", "format", "columns")
_TIMING = {each.name: each.default for each in fields(Timing) if each.name != "delays_stated"}
_CHANNELS = "{ H = 1, V = 2, D = 3, A = 4 }"
_MAX_FILE_BYTES = 1 << 16


@dataclass(frozen=True, kw_only=True)
class Tagger:
    """docs/tag-files.md explains each setting."""

    channels: Mapping[str, int]
    timing: Timing
    delay_seconds: Mapping[str, float] | None = None
    tick_seconds: float | None = None
    format: str | None = None
    columns: Mapping[str, str | int] | None = None

    def __post_init__(self) -> None:
        channels = _by_detector("channels", self.channels, int, _CHANNELS)
        if missing := [name for name in DETECTORS if name not in channels]:
            raise InputError(f"channels lacks {', '.join(missing)}; state all four, as in {_CHANNELS}")
        if len(set(channels.values())) < len(DETECTORS):
            raise InputError("channels gives two detectors the same number; each needs its own")
        delays = self.delay_seconds
        if delays is not None:
            delays = _by_detector("delay_seconds", delays, float, "{ H = 0, V = 1.2e-9 }")
            if any(abs(delay) > 1e-3 for delay in delays.values()):
                raise InputError(
                    "a delay is over 1 ms; delay_seconds is in seconds, such as 1.2e-9 for 1.2 ns"
                )
        tick, columns = check_reading(self.format, self.tick_seconds, self.columns)
        timing = replace(self.timing, delays_stated=delays is not None)
        for name, value in zip(_READING, (channels, delays, tick, self.format, columns or None), strict=True):
            object.__setattr__(self, name, value)
        object.__setattr__(self, "timing", timing)

    def to_toml(self) -> str:
        stated = {name: value for name in _READING if (value := getattr(self, name)) is not None}
        stated |= {name: value for name in _TIMING if (value := getattr(self.timing, name)) != _TIMING[name]}
        return "".join(f"{name} = {_toml(value)}\n" for name, value in stated.items())


def check_reading(format: object, tick_seconds: object, columns: Any) -> tuple[float | None, dict[str, str]]:
    """Check the settings that say how a file is read, and give the last two in their plain types."""
    if format is not None:
        choose("format", format, FORMATS)
    tick = convert("tick_seconds", tick_seconds, float | None)
    if tick is not None and not 1e-15 <= tick <= 1:
        raise InputError(f"tick_seconds must be from 1e-15 to 1, not {tick:g}; for picoseconds it is 1e-12")
    if isinstance(columns, str):
        columns = {
            role.strip(): name for role, _, name in (each.partition("=") for each in columns.split(","))
        }
    columns = {} if columns is None else columns
    if not isinstance(columns, Mapping) or not all(
        role in ("time", "channel") and type(name) in (str, int) and str(name).strip()
        for role, name in columns.items()
    ):
        raise InputError('columns gives names, or numbers from 1, as in { time = "stamp", channel = 2 }')
    return tick, {role: str(name).strip() for role, name in columns.items()}


def as_tagger(tagger: Tagger | Mapping[str, Any] | str | os.PathLike[str]) -> Tagger:
    """Take a Tagger, the path of a tagger.toml, or a mapping of the same settings."""
    if isinstance(tagger, Tagger):
        return tagger
    if isinstance(tagger, str | os.PathLike):
        return read_tagger(tagger)
    if not isinstance(tagger, Mapping):
        raise InputError(f"expected the path of a tagger.toml or its settings, not {type(tagger).__name__}")
    known = [*_READING, *_TIMING]
    for name, value in tagger.items():
        if name not in known:
            close = difflib.get_close_matches(str(name).lower(), known, n=1)
            advice = f"did you mean {close[0]}?" if close else f"the choices are {', '.join(known)}"
            if isinstance(value, Mapping) and not close:
                advice = "a tagger.toml has no sections, so remove that heading"
            raise InputError(f"unknown setting {name!r:.60}; {advice}")
        if isinstance(value, Mapping) and (below := [each for each in value if each in known]):
            raise InputError(f"{below[0]} stands within {name}; move it to the top of the file")
    if "channels" not in tagger:
        raise InputError(f"channels is missing: the tagger's number for each detector, such as {_CHANNELS}")
    timing = Timing(**{name: tagger[name] for name in _TIMING if name in tagger})
    return Tagger(timing=timing, **{name: tagger[name] for name in _READING if name in tagger})


def read_tagger(path: str | os.PathLike[str]) -> Tagger:
    """Raises InputError, which names the file and the setting."""
    try:
        with open(path, "rb") as file:
            raw = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > _MAX_FILE_BYTES:
        raise InputError(
            f"{path} is too large for a tagger.toml, which has a few lines; is it the recording?"
        )
    try:
        return as_tagger(tomllib.loads(text := decode_toml(raw)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        advice = "; save it as UTF-8" if "\ufffd" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}{advice}") from None


def _by_detector(setting: str, given: object, kind: type, example: str) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{setting} gives a number for each detector, as in {example}, not {given!r:.60}")
    values = {str(name).upper(): convert(f"{setting}.{name}", value, kind) for name, value in given.items()}
    if len(values) < len(given) or not values.keys() <= set(DETECTORS):
        raise InputError(f"{setting} takes H, V, D and A, once each, not {', '.join(map(str, given)):.60}")
    return {name: values[name] for name in DETECTORS if name in values}


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{name} = {_toml(each)}' for name, each in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)
