"""Post-processing for quantum key distribution. docs/python.md describes what this package exports."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qrecon_common.errors import (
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
    from qrecon.client import Client
    from qrecon.inprocess import Reconciled, distill, reconcile
    from qrecon.results import Result
    from qrecon_common.crypto.secrecy import Amplification
    from qrecon_common.finite_key.source import Source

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
    "UnavailableError",
    "distill",
    "reconcile",
]

# These load on first use: the client needs gRPC but not Numba, and the command line starts with neither.
_HOMES = {
    "Amplification": "qrecon_common.crypto.secrecy",
    "Client": "qrecon.client",
    "Reconciled": "qrecon.inprocess",
    "Result": "qrecon.results",
    "Source": "qrecon_common.finite_key.source",
    "distill": "qrecon.inprocess",
    "reconcile": "qrecon.inprocess",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qrecon' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
