"""What the CPU that Numba compiles for can do. `NUMBA_CPU_NAME` and `NUMBA_CPU_FEATURES` change it."""

from __future__ import annotations

import functools
import sys

import llvmlite
import llvmlite.binding as llvm
import numba
from numba.core import codegen, config


@functools.cache
def cpu_features() -> frozenset[str]:
    chosen = getattr(config, "CPU_FEATURES", None)
    listed = codegen.get_host_cpu_features() if chosen is None else chosen
    return frozenset(feature[1:] for feature in listed.split(",") if feature.startswith("+"))


def architecture() -> str:
    return str(llvm.get_process_triple().split("-")[0])


def vector_width() -> int:
    """The float64 values in one register. LLVM splits the vectors where a CPU has less."""
    return 8 if "avx512f" in cpu_features() else 4 if "avx" in cpu_features() else 2


@functools.cache
def describe_target() -> str:
    """Everything but a kernel's source that decides its machine code."""
    cpu = getattr(config, "CPU_NAME", None) or llvm.get_host_cpu_name()
    versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
    flags = (llvm.get_process_triple(), cpu, repr(getattr(config, "OPT", None)), *sorted(cpu_features()))
    return " ".join(map(str, (*versions, *flags)))
