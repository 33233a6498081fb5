"""Making the two node folders of a new link."""

import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from qrecon.provision.authority import Authority
from qrecon.provision.credentials import default_application, new_credentials
from qrecon.provision.template import render_config
from qrecon_common.base.errors import InputError
from qrecon_common.base.files import restrict_on_windows, sync_directory, trying_to, write_private
from qrecon_common.config.loading import CONFIG_NAME, VERSION, Config, parse_config
from qrecon_common.config.settings import Role, TlsConfig, other_role
from qrecon_common.transport.address import is_loopback, is_wildcard, join_address, parse_host

INITIAL_POOL = "pool/initial.pool"
MAX_POOL_KEYS = 2**22
#: The status pages lie apart, so that links may have base ports that are only eight apart.
_PAGE_OFFSET = 1000
_ROLES: tuple[Role, Role] = ("alice", "bob")


def init_link(
    folder: Path,
    *,
    alice_host: str = "127.0.0.1",
    bob_host: str = "127.0.0.1",
    base_port: int = 50051,
    ports: Sequence[int] | None = None,
    pool_keys: int = 16384,
    delivery: bool = False,
    settings: Mapping[str, Mapping[str, object]] | None = None,
) -> tuple[Path, Path]:
    """Write `folder`/alice and `folder`/bob, both or neither, and return them. It never overwrites.

    `ports` lists Alice's peer, local, metrics and delivery ports, then Bob's, then their two status pages';
    with only eight, the pages are off. By default the eight count up from `base_port`.
    `settings` overrides config.toml on both nodes, as {"section": {"key": value}}.
    """
    folder = Path(os.path.abspath(folder))
    hosts = {"alice": _host(alice_host), "bob": _host(bob_host)}
    node_ports = _ports(base_port, ports, hosts)
    if type(pool_keys) is not int or not 0 <= pool_keys <= MAX_POOL_KEYS:
        raise InputError(f"the pool can cover from 0 to {MAX_POOL_KEYS} keys, not {pool_keys!r}")
    authorities = {role: Authority.create(role) for role in _ROLES}
    # The store would load Numba, which `qrecon init --help` and the key-file tools do without.
    from qrecon_common.store.tables.pool import new_batch

    pool = new_batch(pool_keys)
    nodes = {}
    for role in _ROLES:
        config = _configure(folder / role, _document(role, hosts, node_ports, delivery), settings or {})
        nodes[config.folder] = {
            **new_credentials(config, hosts[role], authorities[role], authorities[other_role(role)]),
            config.folder / INITIAL_POOL: pool,
            # Last, so that a folder cut short by a power failure cannot be started.
            config.folder / CONFIG_NAME: render_config(config).encode(),
        }
    with trying_to(f"write the node folders in {folder}"):
        _write_nodes(nodes)
    return folder / "alice", folder / "bob"


def _host(text: str) -> str:
    host = parse_host(text)
    if is_wildcard(host):
        raise InputError(f"{text} means every interface; give the host by which the other node reaches it")
    return host


def _ports(base_port: int, ports: Sequence[int] | None, hosts: dict[str, str]) -> dict[str, Sequence[int]]:
    if ports is None:
        if type(base_port) is not int or not 1 <= base_port <= 65528:
            raise InputError(
                f"the base port starts a run of at least 8, so must be from 1 to 65528, not {base_port!r}"
            )
        pages = range(base_port + _PAGE_OFFSET, base_port + _PAGE_OFFSET + 2)
        ports = [*range(base_port, base_port + 8), *(pages if pages[-1] <= 65535 else ())]
    if len(ports) not in (8, 10) or not all(type(port) is int and 1 <= port <= 65535 for port in ports):
        raise InputError(
            "give 8 ports from 1 to 65535: peer, local, metrics and delivery, for Alice then Bob; "
            "two more turn on their status pages"
        )
    one_machine = hosts["alice"] == hosts["bob"] or all(map(is_loopback, hosts.values()))
    by_role: dict[str, Sequence[int]] = {"alice": [*ports[:4], *ports[8:9]], "bob": [*ports[4:8], *ports[9:]]}
    for group in [ports] if one_machine else by_role.values():
        if len(set(group)) < len(group):
            raise InputError(f"the ports on one machine must all differ, but they are {list(group)}")
    return by_role


def _bind_host(host: str) -> str:
    if is_loopback(host):
        return "127.0.0.1" if host == "localhost" else host
    return "::" if ":" in host else "0.0.0.0"


def _document(
    role: Role, hosts: dict[str, str], ports: dict[str, Sequence[int]], delivery: bool
) -> dict[str, Any]:
    other = other_role(role)
    peer_port, local_port, metrics_port, delivery_port, *page_port = ports[role]
    return {
        "version": VERSION,
        "role": role,
        "reconcile": {"profile": "auto"},
        "peer": {
            "listen": join_address(_bind_host(hosts[role]), peer_port),
            "address": join_address(hosts[other], ports[other][0]),
        },
        "local": {"listen": f"127.0.0.1:{local_port}"},
        "metrics": {"listen": f"127.0.0.1:{metrics_port}"},
        "page": {"listen": f"127.0.0.1:{page_port[0]}" if page_port else ""},
        "delivery": {
            "enabled": delivery,
            "listen": f"127.0.0.1:{delivery_port}",
            "applications": {default_application(role): default_application(role)},
            "remote_applications": [default_application(other)],
        },
    }


def _configure(node: Path, document: dict[str, Any], settings: Mapping[str, Mapping[str, object]]) -> Config:
    for section, table in settings.items():
        if not isinstance(table, Mapping) or section in ("version", "role"):
            raise InputError(
                f"settings hold a table for each section of config.toml, which {section!r} is not"
            )
        document[section] = {**document.get(section, {}), **table}
    if any(isinstance(getattr(TlsConfig, key, None), Path) for key in document.get("tls", {})):
        raise InputError("a new node keeps its credentials in tls/; change the paths under [tls] afterwards")
    return parse_config(document, node)


def _write_nodes(nodes: dict[Path, dict[Path, bytes]]) -> None:
    """Write in place and undo on failure: a rename cannot replace a node folder that is a mount point."""
    for node in nodes:
        if os.path.lexists(node) and not (node.is_dir() and set(os.listdir(node)) <= {"lost+found"}):
            raise InputError(f"{node} already exists and is never overwritten; choose another folder")
    with ExitStack() as undo:
        for node, files in nodes.items():
            _make_folders(node, undo)
            node.chmod(0o700)
            restrict_on_windows(node)
            # This mkdir fails for the slower of two runs on one folder, before it has replaced anything.
            for name in ("tls", "pool"):
                (node / name).mkdir(mode=0o700)
                undo.callback(shutil.rmtree, node / name, ignore_errors=True)
            undo.callback((node / CONFIG_NAME).unlink, missing_ok=True)
            for path, content in files.items():
                write_private(path, content)
        undo.pop_all()


def _make_folders(folder: Path, undo: ExitStack) -> None:
    for each in [*reversed(folder.parents), folder]:
        if not each.exists():
            each.mkdir()
            undo.callback(_remove_if_empty, each)
            sync_directory(each.parent)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
