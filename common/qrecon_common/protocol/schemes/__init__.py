"""The schemes of error correction: what each may say about a frame, and what that is charged.

The reconcile stage cuts a key into frames, and verifies or discards each. All between a frame's cut and its
hash belongs to the block's scheme. A scheme is the class `Scheme` in a module or package here, and needs no
registering. Its moves have the same name in qrecon_alice.schemes and qrecon_bob.schemes.

The other modules serve every scheme. base.py declares what a scheme provides, frames.py holds the frames that
the stage has cut, choices.py prices the stage's own requests, and report.py describes the frames.
"""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from qrecon_common.config.options import Options
from qrecon_common.protocol.schemes.base import BaseScheme


@cache
def all_schemes() -> dict[str, type[BaseScheme[Any]]]:
    """Each scheme's class, by the name of its module."""
    modules = {each.name: import_module(f"{__name__}.{each.name}") for each in iter_modules(__path__)}
    return {name: module.Scheme for name, module in modules.items() if hasattr(module, "Scheme")}


def scheme_name(options: Options) -> str:
    """The name of the one scheme that these options choose."""
    [name] = (name for name, scheme in all_schemes().items() if scheme.chosen_by(options))
    return name
