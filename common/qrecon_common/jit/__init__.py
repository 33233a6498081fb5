"""How qrecon compiles its kernels, and the vector operations that they are written in.

lanes.py (int8), floats.py (float32) and carryless.py (GF(2^64)) each give Numba a vector type, and
lookup.py adds table look-ups on lanes. They emit LLVM code for the instructions that target.py finds.
cache.py keeps the compiled kernels on disk.

Numba's disk cache notices a change to a kernel's own file only. So a kernel may call just the kernels of
its own file and the operations of this package, whose sources are folded into every cache file's name.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from qrecon_common.jit.cache import KernelCache

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_STAMP = hashlib.sha256(_SOURCES).hexdigest()[:8]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile as a serial kernel that releases the GIL, cached wherever a cache folder is writable."""
    function.__qualname__ += f"_{_STAMP}"
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile as a step of other kernels, with no call in between."""
    return numba.njit(nogil=True, error_model="numpy", forceinline=True)(function)
