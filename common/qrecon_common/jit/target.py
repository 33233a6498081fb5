"""Which vector instructions the kernels are compiled for."""

from numba import config
from numba.core.registry import cpu_target

# NUMBA_CPU_NAME alone leaves the host's features switched on, so these names are honoured here.
_AVX2_ONLY = {"haswell", "core-avx2", "broadwell", "skylake", "x86-64-v3", "znver1", "znver2", "znver3"}
_TRIPLE, _, _FEATURE_LIST = cpu_target.target_context.codegen().magic_tuple()
_FEATURES = set(_FEATURE_LIST.split(","))


def _vector_path() -> str:
    if _TRIPLE.startswith(("aarch64-", "arm64-")):
        return "generic" if config.CPU_NAME == "generic" else "neon"
    if config.CPU_NAME in _AVX2_ONLY and "-avx2" not in _FEATURES:
        return "avx2"
    if {"+avx512bw", "+avx512vl", "+avx512vbmi"} <= _FEATURES:
        return "avx512"
    return "avx2" if "+avx2" in _FEATURES else "generic"


def _carryless_path(vector_path: str) -> str:
    if vector_path == "neon":
        return "pmull" if {"+aes", "+crypto"} & _FEATURES else "generic"  # LLVM has no flag of its own for it
    if (
        vector_path != "generic"
        and "+vpclmulqdq" in _FEATURES
        and config.CPU_NAME not in _AVX2_ONLY - {"znver3"}
    ):
        return "vpclmulqdq"
    return "pclmulqdq" if "+pclmul" in _FEATURES else "generic"


VECTOR_PATH = _vector_path()
CARRYLESS_PATH = _carryless_path(VECTOR_PATH)
