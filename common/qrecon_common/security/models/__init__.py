"""The security models. Each says what a kind of hardware may call secret, and has one file here.

A model's file holds its settings in source.toml, its bound, what it lets a lab assume, its checks of the
records and its advice on a block that gave no key. base.py declares those. A model needs no
registering: every class in this package that sets CHOSEN_BY is found.

A model combines a light source with a receiver. decoy.py, single_photon.py and entangled.py each have a light
source, and end in its model for the receiver of active_receiver.py. passive.py and passive_pairs.py join the
same sources to passive_receiver.py.
"""

import difflib
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from qrecon_common.base.errors import InputError
from qrecon_common.security.models.base import Model
from qrecon_common.security.settings import choose


@cache
def all_models() -> tuple[type[Model], ...]:
    modules = (import_module(f"{__name__}.{each.name}") for each in iter_modules(__path__))
    classes = (each for module in modules for each in vars(module).values() if isinstance(each, type))
    return tuple(dict.fromkeys(each for each in classes if "CHOSEN_BY" in vars(each)))


def model_for(settings: Mapping[str, Any]) -> Model:
    """The model that a source.toml describes. Of those that fit, it is the one that names most settings."""
    known = list(dict.fromkeys(name for each in all_models() for name in _settings_of(each)))
    for name, value in settings.items():
        if name not in known:
            raise InputError(f"unknown setting {name!r:.60}; {_advice(name, value, known)}")
    choose("receiver", settings.get("receiver", "active"), ("active", "passive"))
    protocols = dict.fromkeys(each.CHOSEN_BY["protocol"] for each in all_models())
    choose("protocol", settings.get("protocol", ""), protocols)
    fitting = (
        each
        for each in all_models()
        if all(settings.get(name) == value for name, value in each.CHOSEN_BY.items())
    )
    model = max(fitting, key=lambda each: len(each.CHOSEN_BY))
    for name in settings:
        if name not in _settings_of(model):
            owners = (each for each in all_models() if name in _settings_of(each))
            nearest = min(owners, key=lambda each: len(each.CHOSEN_BY.items() - model.CHOSEN_BY.items()))
            lacking = (
                f'{key} = "{value}"' for key, value in nearest.CHOSEN_BY.items() - model.CHOSEN_BY.items()
            )
            raise InputError(
                f"{name} belongs to {' with '.join(sorted(lacking))}, which this source does not state"
            )
    return model(**settings)


def assumption_text(name: str) -> str:
    """What an assumption takes on trust. A report of a later release may name one that this lacks."""
    return next(
        (each.ASSUMPTIONS[name] for each in all_models() if name in each.ASSUMPTIONS), "see the manual"
    )


def _settings_of(model: type[Model]) -> list[str]:
    return [each.name for each in model.settings()]


def _advice(name: object, value: object, known: list[str]) -> str:
    if isinstance(value, Mapping):
        return "a source has no sections, so remove that heading"
    if close := difflib.get_close_matches(str(name).lower(), known, n=1):
        return f"did you mean {close[0]}?"
    return f"the choices are {', '.join(known)}"
