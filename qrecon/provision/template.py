"""Writing a configuration as a commented config.toml."""

import json
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import get_args

from qrecon_common.node.config import SECTIONS, VERSION, Config


def render_config(config: Config) -> str:
    """Every setting of `config`, each under the comment that its record gives it."""
    lines = [
        f"# {config.role.title()}'s qrecon node. Restart it after a change.",
        f"version = {VERSION}",
        f'role = "{config.role}"',
    ]
    for name, kind in SECTIONS.items():
        lines += ["", f"# {kind.__doc__}", f"[{name}]"]
        for setting in fields(kind):
            value = getattr(getattr(config, name), setting.name)
            if isinstance(value, Path):
                value = value.relative_to(config.folder).as_posix()
            lines += [f"# {get_args(setting.type)[1]}", f"{setting.name} = {_toml(value)}"]
    return "\n".join(lines) + "\n"


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + "}"
    # JSON spells strings, finite numbers, booleans and lists as TOML does.
    return json.dumps(value, ensure_ascii=False)
