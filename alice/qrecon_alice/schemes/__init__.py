"""Alice's side of each scheme of error correction: her terms for it, and her parities.

Each is the class `Moves` in a module with the name that the scheme has in qrecon_common.protocol.schemes.
base.py declares what the negotiate and reconcile stages ask of it.
"""

from importlib import import_module
from typing import Any

from qrecon_alice.schemes.base import SchemeMoves


def moves_of(scheme: str) -> type[SchemeMoves[Any]]:
    return import_module(f"{__name__}.{scheme}").Moves
