"""Every setting of a node, with its default, its range and the comment that config.toml gives it.

A setting's type is Annotated[type, comment, Range]. Its metadata `since` is the first version of
config.toml that has it, and `values_since` says the same of single values.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal, NewType

from qrecon_common.security.source import Source
from qrecon_common.transport.address import dial_address

MAX_QUEUED_KEYS = 100_000

Role = Literal["alice", "bob"]
Address = NewType("Address", str)
"""`host:port`, or "" where a setting's default is ""."""


@dataclass(frozen=True, kw_only=True)
class Range:
    """The numbers that a setting accepts: at least `least` or above `above`, and at most `most`."""

    least: float | None = None
    above: float | None = None
    most: float = 2**63 - 1


@dataclass(frozen=True, kw_only=True)
class PeerConfig:
    """The link to the other party."""

    listen: Annotated[Address, "Where this node listens for the other node."]
    address: Annotated[Address, "Where the other node listens."]


@dataclass(frozen=True, kw_only=True)
class LocalConfig:
    """The API through which the testbed submits and fetches keys."""

    listen: Annotated[Address, "Key bits cross this listener, so keep it on loopback or a trusted network."]

    @property
    def address(self) -> str:
        """What a client on this machine dials."""
        return dial_address(self.listen)


@dataclass(frozen=True, kw_only=True)
class TlsConfig:
    """Certificates and private keys, in PEM. Paths are relative to this folder."""

    ca: Annotated[Path, "This party's CA, trusted on the local API and for key delivery."] = Path(
        "tls/ca.pem"
    )
    peer_ca: Annotated[Path, "The other party's CA, trusted on the peer link only."] = Path("tls/peer-ca.pem")
    certificate: Annotated[Path, "This node's certificate, then any intermediates."] = Path("tls/node.pem")
    key: Annotated[Path, "Its private key."] = Path("tls/node.key")
    name: Annotated[str, "A DNS subjectAltName in this node's certificate."]
    peer_name: Annotated[str, "The DNS subjectAltName that the other node's certificate must carry."]
    client_certificate: Annotated[Path, "What clients present to the local API."] = Path("tls/testbed.pem")
    client_key: Annotated[Path, "Its private key."] = Path("tls/testbed.key")
    client_names: Annotated[tuple[str, ...], "The DNS subjectAltNames that may use the local API."]


@dataclass(frozen=True, kw_only=True)
class ReconcileConfig:
    """Error correction."""

    profile: Annotated[
        Literal["auto", "lean", "efficient", "balanced", "fast"],
        "From least leakage to most speed: lean, efficient, balanced, fast. auto: the leanest that keeps up.",
    ] = field(default="balanced", metadata={"values_since": {"auto": 2, "lean": 2}})
    qber_threshold: Annotated[
        float, "A frame with a higher error rate is abandoned.", Range(above=0, most=0.5)
    ] = 0.11
    leak_budget: Annotated[
        float, "The most syndrome bits that Alice discloses per key bit.", Range(above=0, most=1)
    ] = 0.8
    threads: Annotated[int, "Worker threads; 0 uses every core.", Range(least=0, most=1024)] = 0

    @property
    def workers(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self.threads or cores or 1


@dataclass(frozen=True, kw_only=True)
class RecordsConfig:
    """Detector records."""

    source: Annotated[str, "The source.toml of records that name none, relative to this folder."] = field(
        default="", metadata={"since": 2}
    )


@dataclass(frozen=True, kw_only=True)
class LimitsConfig:
    """Work past a limit is refused."""

    max_key_bits: Annotated[int, "The longest key.", Range(least=256, most=2**30)] = 2**30
    max_queued_bits: Annotated[int, "The most key bits in the queue.", Range(least=256)] = 2**33
    max_queued_keys: Annotated[int, "The most keys in the queue.", Range(least=1, most=MAX_QUEUED_KEYS)] = (
        10_000
    )
    frames_in_flight: Annotated[int, "Frames open at once on the peer link.", Range(least=1, most=4096)] = 128
    idle_seconds: Annotated[
        float, "How long the other node may stay silent in mid-key.", Range(above=0, most=10**6)
    ] = 60.0
    unpaired_seconds: Annotated[
        float, "How long a key waits for the other side's key before it expires.", Range(above=0, most=10**9)
    ] = 86_400.0
    min_free_disk_bytes: Annotated[int, "New keys need this much disk left free.", Range(least=0)] = 2**26


@dataclass(frozen=True, kw_only=True)
class AuthConfig:
    """The pre-shared pool that authenticates the peer link."""

    warn_keys: Annotated[int, "Warn when the pool covers fewer keys.", Range(least=0)] = 1000
    refill_keys: Annotated[
        int, "Amplified key refills the pool up to this many keys' worth.", Range(least=0)
    ] = 16_384


@dataclass(frozen=True, kw_only=True)
class MetricsConfig:
    """Prometheus metrics."""

    listen: Annotated[Address, 'Plain HTTP; "" turns it off.'] = Address("")


@dataclass(frozen=True, kw_only=True)
class PageConfig:
    """The status page, which is read-only and has no login."""

    listen: Annotated[Address, 'Plain HTTP, on loopback; "" turns it off.'] = field(
        default=Address(""), metadata={"since": 2}
    )
    beyond_loopback: Annotated[
        bool, "Allow another address, as in a container. Whoever reaches it can read the ledger."
    ] = field(default=False, metadata={"since": 2})


@dataclass(frozen=True, kw_only=True)
class DeliveryConfig:
    """Amplified keys for applications, over ETSI GS QKD 014 and SKIP."""

    enabled: Annotated[bool, "Whether to serve them."] = False
    listen: Annotated[Address, "HTTPS, with client certificates."] = Address("")
    applications: Annotated[
        Mapping[str, str], "This side's applications: certificate DNS name or common name = SAE ID."
    ] = field(default_factory=dict)
    remote_applications: Annotated[tuple[str, ...], "The SAE IDs on the other side."] = ()
    test_keys: Annotated[bool, "Deliver test keys too, which are not secret. For demonstrations only."] = (
        field(default=False, metadata={"since": 2})
    )
    master: Annotated[
        Literal["both", "alice", "bob"],
        "Whose applications ask for new keys: alice, bob, or both with half each. Set alike on both nodes.",
    ] = field(default="both", metadata={"since": 2})
    expire_seconds: Annotated[
        float,
        "Stored key is erased at this age; 0 keeps it. Set it alike on both nodes.",
        Range(least=0, most=10**9),
    ] = field(default=0.0, metadata={"since": 2})
    application_ca: Annotated[
        str, "A further CA, trusted for key delivery only, relative to this folder."
    ] = field(default="", metadata={"since": 2})


@dataclass(frozen=True, kw_only=True)
class LogConfig:
    """The node's log."""

    level: Annotated[Literal["debug", "info", "warning", "error"], "debug, info, warning or error."] = "info"
    format: Annotated[Literal["json", "text"], "json or text."] = "json"


@dataclass(frozen=True, kw_only=True)
class Config:
    """A node's checked configuration. Every path in it is absolute."""

    folder: Path
    role: Role
    peer: PeerConfig
    local: LocalConfig
    tls: TlsConfig
    reconcile: ReconcileConfig
    records: RecordsConfig
    limits: LimitsConfig
    auth: AuthConfig
    metrics: MetricsConfig
    delivery: DeliveryConfig
    log: LogConfig
    page: PageConfig = PageConfig()
    #: What [records] source holds.
    source: Source | None = None


def other_role(role: Role) -> Role:
    return "bob" if role == "alice" else "alice"


def default_names(role: Role) -> dict[str, object]:
    """The defaults of the [tls] settings that depend on the role."""
    return {
        "name": f"{role}.qrecon",
        "peer_name": f"{other_role(role)}.qrecon",
        "client_names": [f"testbed.{role}.qrecon"],
    }
