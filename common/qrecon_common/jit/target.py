"""Which vector instructions the kernels are compiled for."""

from numba import config
from numba.core.registry import cpu_target

# NUMBA_CPU_NAME alone leaves the host's features switched on, so these names are honoured here.
_AVX2_ONLY = {"haswell", "core-avx2", "broadwell", "skylake", "x86-64-v3", "znver1", "znver2", "znver3"}


def _choose() -> str:
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    if config.CPU_NAME in _AVX2_ONLY and "-avx2" not in features:
        return "avx2"
    if {"+avx512bw", "+avx512vl", "+avx512vbmi"} <= set(features):
        return "avx512"
    return "avx2" if "+avx2" in features else "generic"


VECTOR_PATH = _choose()
