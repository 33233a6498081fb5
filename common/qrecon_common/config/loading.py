"""Reading and checking a node folder's config.toml."""

import difflib
import os
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import MISSING, Field, fields, is_dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any, Literal, get_args, get_origin

from qrecon_common.base.errors import InputError
from qrecon_common.base.text_encoding import decode_toml
from qrecon_common.config.settings import Address, Config, Range, Role, default_names
from qrecon_common.security.source import read_source
from qrecon_common.transport.address import is_loopback, is_wildcard, join_address, split_address

__all__ = ["CONFIG_NAME", "SECTIONS", "VERSION", "Config", "load_config", "parse_config"]

CONFIG_NAME = "config.toml"
VERSION = 2
SECTIONS: dict[str, Any] = {each.name: each.type for each in fields(Config) if is_dataclass(each.type)}


def load_config(folder: Path) -> Config:
    """The configuration of the node in `folder`. Raises InputError, which names the file and the key."""
    folder = Path(os.path.abspath(folder))
    path = folder / CONFIG_NAME
    try:
        raw = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(_not_a_node_folder(folder)) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    text = decode_toml(raw)
    try:
        return parse_config(tomllib.loads(text), folder)
    except tomllib.TOMLDecodeError as error:
        advice = "; save it as UTF-8" if "\ufffd" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}{advice}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_config(document: Mapping[str, Any], folder: Path) -> Config:
    """Check a parsed config.toml that belongs in `folder`."""
    _check_version(document.get("version"))
    _check_known(document, ["version", "role", *SECTIONS], "")
    if "role" not in document:
        raise InputError('role is missing; add role = "alice" or role = "bob" above the first section')
    role = _convert("role", document["role"], Role, folder)
    sections = {}
    for name in SECTIONS:
        table = document.get(name, {})
        if not isinstance(table, Mapping):
            raise InputError(f"{name} must be a section, headed [{name}]")
        sections[name] = _section(name, {**default_names(role), **table} if name == "tls" else table, folder)
    named = sections["records"].source
    source = read_source(folder / os.path.expanduser(named)) if named else None
    config = Config(folder=folder, role=role, source=source, **sections)
    _check_together(config)
    return config


def _not_a_node_folder(folder: Path) -> str:
    if folder.is_file():
        return f"{folder} is a file; give the node's folder, the one that holds {CONFIG_NAME}"
    nodes = [str(folder / role) for role in get_args(Role) if os.path.isfile(folder / role / CONFIG_NAME)]
    if nodes:
        return f"{folder} has no {CONFIG_NAME}; did you mean {' or '.join(nodes)}?"
    problem = f"has no {CONFIG_NAME}" if folder.exists() else "does not exist"
    return f"{folder} {problem}; `qrecon init DIR` makes the node folders DIR/alice and DIR/bob"


def _check_version(version: object) -> None:
    if version is None:
        raise InputError("version is missing; add version = 1 above the first section")
    if type(version) is int and version > VERSION:
        raise InputError(f"version {version} is newer than this qrecon reads ({VERSION}); upgrade qrecon")
    if type(version) is not int or version < 1:
        raise InputError(f"version must be 1 to {VERSION}, without quotes, not {version!r}")


def _check_known(table: Mapping[str, Any], known: Collection[str], prefix: str) -> None:
    for key in table:
        if key in known:
            continue
        homes = [f"[{name}]" for name, kind in SECTIONS.items() if key in kind.__annotations__]
        if close := difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.8 if homes else 0.6):
            advice = f"did you mean {close[0]}?"
        elif homes:
            advice = f"it belongs under {' or '.join(homes)}"
        else:
            advice = f"the choices are {', '.join(known)}"
        raise InputError(f"unknown setting {prefix}{key!r}; {advice}")


def _section(name: str, table: Mapping[str, Any], folder: Path) -> Any:
    settings = {each.name: each for each in fields(SECTIONS[name])}
    _check_known(table, settings, f"[{name}] ")
    return SECTIONS[name](
        **{key: _setting(f"[{name}] {key}", each, table, folder) for key, each in settings.items()}
    )


def _setting(label: str, setting: Field[Any], table: Mapping[str, Any], folder: Path) -> Any:
    kind, _comment, *ranges = get_args(setting.type)
    default = setting.default if setting.default_factory is MISSING else setting.default_factory()
    given = table.get(setting.name, default)
    if given is MISSING:
        raise InputError(f"{label} is missing, and has no default")
    if given == default == "":
        return given
    value = _convert(label, given, kind, folder)
    for allowed in ranges:
        _check_range(label, value, allowed)
    return value


def _convert(label: str, value: Any, kind: Any, folder: Path) -> Any:
    def require(condition: bool, expected: str) -> None:
        if not condition:
            raise InputError(f"{label} must be {expected}, not {value!r}")

    if get_origin(kind) is Literal:
        require(value in get_args(kind), " or ".join(f'"{choice}"' for choice in get_args(kind)))
        return value
    if get_origin(kind) is tuple:
        require(isinstance(value, list | tuple), 'a list, such as ["name"]')
        return tuple(_convert(f"each entry of {label}", each, str, folder) for each in value)
    if get_origin(kind) is Mapping:
        require(isinstance(value, Mapping), 'a table, such as { "name.with.dots" = "value" }')
        for key, each in value.items():
            require(not isinstance(each, Mapping), "a flat table (put quotes around names with dots)")
            _convert(f"each name in {label}", key, str, folder)
            _convert(f"{label}.{key!r}", each, str, folder)
        return MappingProxyType(dict(value))
    if kind is bool:
        require(isinstance(value, bool), "true or false, without quotes")
        return value
    if kind is int:
        whole = type(value) is int or (type(value) is float and value.is_integer())
        require(whole, "a whole number, without quotes")
        return int(value)
    if kind is float:
        require(
            type(value) is float or (type(value) is int and abs(value) < 2**63), "a number, without quotes"
        )
        return float(value)
    require(isinstance(value, str | Path) and bool(str(value).strip()), "non-empty text in quotes")
    text = str(value).strip()
    require(text.isprintable() and "\ufffd" not in text, "printable text, in a file saved as UTF-8")
    if kind is Address:
        try:
            return join_address(*split_address(text))
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
    return folder / os.path.expanduser(text) if kind is Path else text


def _check_range(label: str, value: float, allowed: Range) -> None:
    if allowed.above is not None and not allowed.above < value <= allowed.most:
        raise InputError(f"{label} must be above {allowed.above} and at most {allowed.most}, not {value}")
    if allowed.least is not None and not allowed.least <= value <= allowed.most:
        raise InputError(f"{label} must be from {allowed.least} to {allowed.most}, not {value}")


def _check_together(config: Config) -> None:
    if is_wildcard(split_address(config.peer.address)[0]):
        raise InputError("[peer] address must name the other node's host, not every interface")
    if config.delivery.enabled and not config.delivery.listen:
        raise InputError('[delivery] listen is needed when delivery is enabled; give "host:port"')
    page = config.page
    if page.listen and not page.beyond_loopback and not is_loopback(split_address(page.listen)[0]):
        raise InputError(
            f"[page] listen must be on loopback, not {page.listen}, since the page has no login; reach it "
            "through an SSH tunnel, or in a container set beyond_loopback = true"
        )
    tls = config.tls
    if tls.peer_name == tls.name:
        raise InputError("[tls] name and peer_name must differ, or the nodes cannot be told apart")
    if not tls.client_names:
        raise InputError("[tls] client_names is empty, so nobody could use the local API; list a name")
    if tls.peer_name in tls.client_names:
        raise InputError("[tls] client_names must not include peer_name: the other node may not fetch keys")
