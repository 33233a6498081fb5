"""What a lab claims of its source and detectors, as a source.toml, a Python object and a message."""

import json
import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any, cast

from qrecon_common.base.errors import InputError
from qrecon_common.base.text_encoding import decode_toml
from qrecon_common.security.models import assumption_text, model_for
from qrecon_common.security.models.base import Model
from qrecon_common.v1 import options_pb2

#: What a user is told of a report whose `proof` is "own".
OWN_PROOF = "This bound is the qrecon project's own argument, which nobody outside has reviewed"
_MAX_FILE_BYTES = 2**20


def _with_further_settings(cls: type["Source"]) -> type["Source"]:
    """Let the constructor take a model's further settings as keywords too, by gathering them in `more`."""
    initialise, named = cls.__init__, {each.name for each in fields(cls)}

    @wraps(initialise)
    def with_more(self: "Source", /, **settings: Any) -> None:
        further = {name: settings.pop(name) for name in list(settings) if name not in named}
        more = {**dict(settings.pop("more", ())), **further}
        initialise(self, **settings, more=tuple(more.items()))

    cls.__init__ = with_more  # type: ignore[assignment,method-assign]
    return cls


@_with_further_settings
@dataclass(frozen=True, kw_only=True)
class Source:
    """Takes the settings of a source.toml as keywords. `protocol` and `detector_mismatch` are required.

    docs/sources.md explains them. The security model that they pick checks them, and raises InputError.
    """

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
    #: The names and values of the model's further settings, where they differ from their defaults.
    more: tuple[tuple[str, Any], ...] = ()

    def __post_init__(self) -> None:
        defaults = {each.name: each.default for each in fields(self) if each.name != "more"}
        # Every Source has the fields above, but no model takes them all. So one that is empty is left out.
        given = {name: getattr(self, name) for name in defaults}
        given = {name: value for name, value in given.items() if not _is_empty(value, defaults[name])}
        model = model_for({**dict(self.more), **given})
        more = tuple((name, value) for name, value in _stated(model).items() if name not in defaults)
        checked = {name: getattr(model, name, default) for name, default in defaults.items()}
        vars(self).update(checked, more=more, _model=model)

    @property
    def model(self) -> Model:
        return vars(self)["_model"]

    @property
    def levels(self) -> int:
        return self.model.levels

    @property
    def prepared(self) -> bool:
        """Whether Alice prepares her states, as against measuring half of a pair."""
        return self.model.prepared

    def to_proto(self) -> options_pb2.Source:
        """Without `simulated`, which Options has turned into a test key."""
        named = {name: getattr(self, name) for name in options_pb2.Source.DESCRIPTOR.fields_by_name}
        return options_pb2.Source(**{**named, "more": _as_toml(dict(self.more))})

    @classmethod
    def from_proto(cls, message: options_pb2.Source) -> "Source":
        try:
            more = tomllib.loads(message.more)
        except (ValueError, RecursionError) as error:
            raise InputError(f"the source's field `more` is not valid TOML: {error}") from None
        named = {each.name: value for each, value in message.ListFields() if each.name != "more"}
        return parse_source({**more, **named})

    def to_toml(self) -> str:
        """A source.toml that `read_source` turns back into this source."""
        stated = {**_stated(self.model), "key_basis": self.key_basis, "epsilon": self.epsilon}
        in_order = {each.name: stated[each.name] for each in fields(self) if each.name in stated}
        return _as_toml(in_order | stated)


def assumed(names: Iterable[str]) -> list[str]:
    """A sentence for each of a report's assumptions."""
    return [f"Assumed ({name}): {assumption_text(name)}" for name in names]


def read_source(path: str | os.PathLike[str], **defaults: Any) -> Source:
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
        return parse_source(defaults | tomllib.loads(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        advice = "; save it as UTF-8" if "\ufffd" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}{advice}") from None


def parse_source(table: Mapping[str, Any]) -> Source:
    """Check a parsed source.toml."""
    if "more" in table:
        raise InputError("unknown setting 'more'; state each setting by its own name")
    return Source(**table)


def _is_empty(value: Any, default: object) -> bool:
    """Whether a value is the None or the empty list that its field has by default."""
    if default == ():
        return isinstance(value, list | tuple) and not value
    return value is None and default is None


def _stated(model: Model) -> dict[str, Any]:
    return {
        each.name: value for each in model.settings() if (value := getattr(model, each.name)) != each.default
    }


def _as_toml(settings: Mapping[str, Any]) -> str:
    return "".join(f"{name} = {json.dumps(value)}\n" for name, value in settings.items())
