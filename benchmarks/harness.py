"""Timing and reporting, shared by the benchmarks."""

from __future__ import annotations

import argparse
import contextlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from sweep_kernels.codegen.target import vector_width

RESULTS = Path("out/benchmarks")


def is_tiny(about: str | None) -> bool:
    """Whether the command line, whose only option this is, asks for a run that just shows that all works."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument(
        "--tiny", action="store_true", help="a few points and no peer; its times mean nothing"
    )
    return parser.parse_args().tiny


@contextlib.contextmanager
def cold_cache() -> Iterator[None]:
    """Gives the rest of this process an empty kernel cache, so that compilation can be timed."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["EPISWEEP_CACHE"] = cache
        yield


def use_one_core() -> None:
    """Pins this process, and the threads that it starts from now on, to one core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def match_xla_to_our_vectors() -> None:
    """XLA prefers 256 bits unless told. Without AVX-512 for us, it is held to AVX2 as well."""
    flags = "--xla_cpu_prefer_vector_width=512" if vector_width() == 8 else "--xla_cpu_max_isa=AVX2"
    os.environ.setdefault("XLA_FLAGS", flags)


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several runs, after one that pays for compilation."""
    work()
    return min(timed(work) for _ in range(repeats))


def report(what: str, figure: float, *, at_least: float | None = None, at_most: float | None = None) -> None:
    """Prints a figure, beside its target if it has one."""
    verdict = ""
    if at_least is not None:
        verdict = f"target >= {at_least:g}: {'met' if figure >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"target <= {at_most:g}: {'met' if figure <= at_most else 'MISSED'}"
    print(f"{what:<76}{figure:>10.4g}  {verdict}", flush=True)
