"""Turning the values of a source.toml into the plain types that a model's fields declare.

Both nodes must hold exactly the same values, whether one came from a file, from Python or over the wire.
"""

import math
from collections.abc import Callable, Collection, Mapping
from numbers import Real
from types import NoneType, UnionType
from typing import Any, get_args

from qrecon_common.base.errors import InputError


def convert(name: str, value: object, annotation: Any) -> Any:
    """The setting's value as the annotated type. Raises InputError, which names the setting."""
    if isinstance(annotation, UnionType):
        [annotation] = set(get_args(annotation)) - {NoneType}
        if value is None:
            return None
    return _CONVERTERS[annotation](name, value)


def choose(name: str, value: object, choices: Collection[str]) -> None:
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


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r:.60}")
    return value


def _names(name: str, value: Any) -> tuple[str, ...]:
    """A set of names, in one order. A single name may stand without brackets."""
    names = [value] if isinstance(value, str) else value
    listed = isinstance(names, Collection) and not isinstance(names, Mapping)
    if listed and all(isinstance(each, str) for each in names):
        return tuple(sorted(set(names)))
    raise InputError(f"{name} is a list of names in quotes and square brackets, not {value!r:.60}")


_CONVERTERS: dict[Any, Callable[[str, Any], Any]] = {
    float: _number,
    int: _whole,
    bool: _flag,
    # Text is always one of a few choices, which the model checks.
    str: lambda _, value: value,
    tuple[float, ...]: _numbers,
    tuple[str, ...]: _names,
}
