"""The certificates in a node folder: making them, renewing them and adding applications."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509

from qrecon.provision.authority import AUTHORITY_DAYS, LEAF_DAYS, Authority, new_key
from qrecon.provision.signing_request import requested_key
from qrecon_common.base.errors import InputError
from qrecon_common.base.files import trying_to, write_private
from qrecon_common.config.loading import Config, load_config
from qrecon_common.service.delivery.issued import APP_CERTIFICATE, ISSUED_FOLDER
from qrecon_common.transport.address import ip_address, is_wildcard, parse_host, split_address
from qrecon_common.transport.identity import (
    is_issued_by,
    private_key_pem,
    read_certificates,
    read_private_key,
)

CA_KEY = "tls/ca.key"
APP_KEY = "tls/app.key"
_APPLICATION_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


@dataclass(frozen=True, kw_only=True)
class Application:
    """The files of a key-delivery client."""

    certificate: Path
    key: Path | None
    """None after a signing request: the application has its key."""
    ca: Path
    registered: bool
    """Whether the node's [delivery] applications already lists the name."""


@dataclass(frozen=True, kw_only=True)
class _Leaf:
    certificate: Path
    key: Path
    names: list[x509.GeneralName]
    server: bool = False


def default_application(role: str) -> str:
    return f"{role}-app"


def new_credentials(config: Config, host: str, own: Authority, peer: Authority) -> dict[Path, bytes]:
    """The content of every TLS file of a new node. Nothing secret of `peer` is among them."""
    files = {
        config.tls.ca: own.pem,
        config.folder / CA_KEY: private_key_pem(own.key),
        config.tls.peer_ca: peer.pem,
    }
    for leaf in _leaves(config, [host]):
        key = new_key()
        files[leaf.key] = private_key_pem(key)
        files[leaf.certificate] = own.issue(key, leaf.names, server=leaf.server)
    return files


def renew_certificates(
    node_folder: Path, days: int = LEAF_DAYS, *, names: Sequence[str] = ()
) -> dict[Path, datetime]:
    """Reissue the node, testbed and application certificates, and return when each now expires.

    Each keeps its names and its private key, so that it is replaced in one atomic step. One whose key
    file was deleted gets a new key. Certificates from another CA are left alone. The node's certificate
    gains the host of [delivery] listen, and `names`.
    """
    _check_days(days)
    config = load_config(node_folder)
    authority = _load_authority(config)
    files, renewed = {}, []
    hosts = list(map(parse_host, names))
    if any(map(is_wildcard, hosts)):
        raise InputError("a name must be a host that clients dial, not the address of every interface")
    if taken := set(hosts) & _names_of_others(config):
        raise InputError(
            f"{taken.pop()!r} names the other node, the testbed or an application; choose another"
        )
    for leaf in _leaves(config, hosts):
        carried = leaf.names
        if leaf.certificate.exists():
            old = read_certificates(leaf.certificate)[0]
            if not is_issued_by(old, authority.certificate):
                if leaf.server and hosts:
                    raise InputError(f"{leaf.certificate} comes from another CA; have the names added there")
                continue
            carried = list(old.extensions.get_extension_for_class(x509.SubjectAlternativeName).value)
            if leaf.server:
                carried = list(dict.fromkeys([*carried, *map(_san, [*_delivery_hosts(config), *hosts])]))
        elif not leaf.key.exists() and not leaf.server:
            continue  # The pair was moved to the machine that uses it.
        if leaf.key.exists():
            key = read_private_key(leaf.key)
        else:
            key = new_key()
            files[leaf.key] = private_key_pem(key)
        files[leaf.certificate] = authority.issue(key, carried, server=leaf.server, days=days)
        renewed.append(leaf.certificate)
    if not renewed:
        raise InputError(f"the certificates of {config.folder} come from another CA; renew them there")
    _write(files)
    return {path: read_certificates(path)[0].not_valid_after_utc for path in renewed}


def issue_application(
    node_folder: Path, name: str, out_folder: Path, *, days: int = LEAF_DAYS, request: Path | None = None
) -> Application:
    """Write NAME.pem, NAME.key and NAME-ca.pem for a key-delivery client. It never overwrites.

    With a signing request, the certificate is for its key, and there is no NAME.key.
    """
    _check_days(days)
    config = load_config(node_folder)
    if not _APPLICATION_NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name an application; use up to 64 letters, digits, dots, hyphens and "
            "underscores, starting with a letter or a digit"
        )
    reserved = (config.tls.name, config.tls.peer_name, *config.tls.client_names)
    if name.lower() in map(str.lower, reserved):
        raise InputError(f"{name!r} is the name of a node or of the testbed; choose another")
    authority, key = _load_authority(config), new_key()
    certificate = authority.issue(
        requested_key(request) if request else key, [x509.DNSName(name)], server=False, days=days
    )
    application = Application(
        certificate=Path(out_folder, f"{name}.pem"),
        key=None if request else Path(out_folder, f"{name}.key"),
        ca=Path(out_folder, f"{name}-ca.pem"),
        registered=name in config.delivery.applications,
    )
    files = {application.certificate: certificate, application.ca: authority.pem}
    if application.key:
        files[application.key] = private_key_pem(key)
    for path in files:
        if os.path.lexists(path):
            raise InputError(f"{path} already exists; remove it or choose another folder")
    try:
        _write(files | {config.folder / ISSUED_FOLDER / f"{name.lower()}.pem": certificate})
    except InputError:
        for path in filter(os.path.isfile, files):
            path.unlink()
        raise
    return application


def _names_of_others(config: Config) -> set[str]:
    """The node's certificate is a client's too, so under one of these it would open what they open."""
    names = (config.tls.peer_name, *config.tls.client_names, *config.delivery.applications)
    return set(map(str.lower, names))


def _delivery_hosts(config: Config) -> list[str]:
    if not config.delivery.listen:
        return []
    host = split_address(config.delivery.listen)[0]
    return [] if is_wildcard(host) or host in _names_of_others(config) else [host]


def _leaves(config: Config, hosts: list[str]) -> list[_Leaf]:
    tls = config.tls
    node_names = dict.fromkeys([tls.name, *hosts, *_delivery_hosts(config), "localhost", "127.0.0.1", "::1"])
    return [
        _Leaf(certificate=tls.certificate, key=tls.key, names=list(map(_san, node_names)), server=True),
        _Leaf(certificate=tls.client_certificate, key=tls.client_key, names=[_san(tls.client_names[0])]),
        _Leaf(
            certificate=config.folder / APP_CERTIFICATE,
            key=config.folder / APP_KEY,
            names=[_san(default_application(config.role))],
        ),
    ]


def _san(name: str) -> x509.GeneralName:
    if (address := ip_address(name)) is not None:
        return x509.IPAddress(address)
    if not name.isascii():
        raise InputError(f"a certificate cannot carry the name {name!r}; use ASCII")
    return x509.DNSName(name)


def _check_days(days: int) -> None:
    if type(days) is not int or not 1 <= days <= AUTHORITY_DAYS:
        raise InputError(f"a certificate lasts from 1 to {AUTHORITY_DAYS} days, not {days!r}")


def _load_authority(config: Config) -> Authority:
    path = config.folder / CA_KEY
    if not os.path.lexists(path):
        raise InputError(f"the CA key {path} is missing; put it back, or get certificates from your own CA")
    key = read_private_key(path)
    matching = [each for each in read_certificates(config.tls.ca) if each.public_key() == key.public_key()]
    if not matching:
        raise InputError(f"{path} is not the key of {config.tls.ca}; get certificates from that CA instead")
    certificate = max(matching, key=lambda each: each.not_valid_after_utc)
    if certificate.not_valid_after_utc < datetime.now(UTC):
        raise InputError(f"the CA {config.tls.ca} has expired; make new credentials with `qrecon init`")
    return Authority(certificate=certificate, key=key)


def _write(files: dict[Path, bytes]) -> None:
    for path, content in files.items():
        with trying_to(f"write {path}"):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_private(path, content)
