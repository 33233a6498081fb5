"""Host names and `host:port` addresses."""

import ipaddress
import re
import socket
from typing import Any

from qrecon_common.base.errors import InputError

# Underscores are not valid DNS, but container runtimes resolve them.
_LABEL = re.compile(r"[a-z0-9_]([a-z0-9_-]{0,61}[a-z0-9_])?")


def ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """`host` as an IP address, or None if it is a name."""
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def parse_host(text: str) -> str:
    """A host name or an IP address in its canonical spelling, without brackets."""
    bracketed = text.startswith("[") and text.endswith("]")
    if (address := ip_address(text[1:-1] if bracketed else text)) is not None:
        return str(address)
    name = text.lower().removesuffix(".")
    labels = name.split(".")
    if len(name) > 253 or labels[-1].isdigit() or not all(map(_LABEL.fullmatch, labels)):
        raise InputError(
            f"{text!r} is not a host; give a name or an IP address alone, "
            "such as alice.example.org, 192.0.2.7 or 2001:db8::7"
        )
    return name


def split_address(text: str) -> tuple[str, int]:
    """The host (without brackets) and the port of `host:port` or `[IPv6]:port`."""
    host, _, port = text.rpartition(":")
    if not host or not re.fullmatch(r"[0-9]{1,9}", port) or (":" in host and not host.startswith("[")):
        raise InputError(f"{text!r} is not host:port; write it like 127.0.0.1:50051 or [::1]:50051")
    if not 1 <= int(port) <= 65535:
        raise InputError(f"the port in {text!r} must be from 1 to 65535")
    return parse_host(host), int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_wildcard(host: str) -> bool:
    return (address := ip_address(host)) is not None and address.is_unspecified


def is_loopback(host: str) -> bool:
    return host == "localhost" or ((address := ip_address(host)) is not None and address.is_loopback)


def bind_address(listen: str) -> tuple[socket.AddressFamily, Any]:
    """The family and the socket address to bind. A name that has both kinds, as localhost may, gives IPv4."""
    family, _, _, _, address = min(socket.getaddrinfo(*split_address(listen), type=socket.SOCK_STREAM))
    return family, address


def dial_address(listen: str) -> str:
    """Where a client on the same machine reaches a server that binds `listen`."""
    host, port = split_address(listen)
    if is_wildcard(host):
        host = "::1" if ":" in host else "127.0.0.1"
    return join_address(host, port)
