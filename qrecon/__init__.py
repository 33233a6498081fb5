"""Post-processing for quantum key distribution. docs/python.md describes what this package exports."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qrecon_common.base.errors import (
    AccessError,
    ConflictError,
    InputError,
    LimitError,
    NotFoundError,
    QreconError,
    StateError,
    UnavailableError,
)

if TYPE_CHECKING:
    from qrecon.client import Client, Stream
    from qrecon.inprocess import Reconciled, distill, reconcile
    from qrecon.results import Result
    from qrecon_common.security.amplification import Amplification
    from qrecon_common.security.source import Source

__all__ = [
    "AccessError",
    "Amplification",
    "Client",
    "ConflictError",
    "InputError",
    "LimitError",
    "NotFoundError",
    "QreconError",
    "Reconciled",
    "Result",
    "Source",
    "StateError",
    "Stream",
    "UnavailableError",
    "distill",
    "reconcile",
]

# These load on first use: the client needs gRPC but not Numba, and the command line starts with neither.
_HOMES = {
    "Amplification": "qrecon_common.security.amplification",
    "Client": "qrecon.client",
    "Reconciled": "qrecon.inprocess",
    "Result": "qrecon.results",
    "Source": "qrecon_common.security.source",
    "Stream": "qrecon.client",
    "distill": "qrecon.inprocess",
    "reconcile": "qrecon.inprocess",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qrecon' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
