"""What the CPU that Numba compiles for can do. `NUMBA_CPU_NAME` and `NUMBA_CPU_FEATURES` change it.

This reads Numba's environment variables itself, so that finding a cached kernel does not load Numba.
"""

from __future__ import annotations

import contextlib
import functools
import os

import llvmlite.binding as llvm

from sweep_kernels.cache import installed_version


def _setting(name: str) -> str | None:
    return os.environ.get(f"NUMBA_{name}")


@functools.cache
def cpu_features() -> frozenset[str]:
    if (chosen := _setting("CPU_FEATURES")) is not None:
        return frozenset(feature[1:] for feature in chosen.split(",") if feature.startswith("+"))
    features: dict[str, bool] = {}
    if (_setting("CPU_NAME") or "").lower() != "generic":
        with contextlib.suppress(RuntimeError):  # LLVM cannot tell on every system
            features = llvm.get_host_cpu_features()
    is_avx_off = _setting("ENABLE_AVX") == "0"
    return frozenset(name for name, has in features.items() if has and not (is_avx_off and "avx" in name))


def architecture() -> str:
    return str(llvm.get_process_triple().split("-")[0])


def vector_width() -> int:
    """The float64 values in one register. LLVM splits the vectors where a CPU has less."""
    return 8 if "avx512f" in cpu_features() else 4 if "avx" in cpu_features() else 2


@functools.cache
def describe_target() -> str:
    """Everything but a kernel's source that decides its machine code."""
    cpu = _setting("CPU_NAME") or llvm.get_host_cpu_name()
    flags = (llvm.get_process_triple(), cpu, _setting("OPT"), _setting("ENABLE_AVX"), *sorted(cpu_features()))
    return " ".join(map(str, (installed_version("numba"), installed_version("llvmlite"), *flags)))
