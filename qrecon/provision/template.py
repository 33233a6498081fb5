"""Writing a configuration as a commented config.toml."""

import json
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import get_args

from qrecon_common.config.loading import SECTIONS, Config


def render_config(config: Config) -> str:
    """Every setting of `config`, each under the comment that its record gives it.

    The file has the oldest version that can hold it, so that a peer who has not upgraded can run its folder.
    """
    version, lines = 1, [f'role = "{config.role}"']
    for name, kind in SECTIONS.items():
        heading = ["", f"# {kind.__doc__}", f"[{name}]"]
        for setting in fields(kind):
            value, since = getattr(getattr(config, name), setting.name), setting.metadata.get("since", 1)
            if since > 1 and value == setting.default:
                continue
            version = max(version, since, setting.metadata.get("values_since", {}).get(str(value), 1))
            if isinstance(value, Path):
                value = value.relative_to(config.folder).as_posix()
            lines += [*heading, f"# {get_args(setting.type)[1]}", f"{setting.name} = {_toml(value)}"]
            heading = []
    title = f"# {config.role.title()}'s qrecon node. Restart it after a change."
    return "\n".join([title, f"version = {version}", *lines]) + "\n"


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + "}"
    # JSON spells strings, finite numbers, booleans and lists as TOML does.
    return json.dumps(value, ensure_ascii=False)
