"""How much memory this process may still use, and how it keeps what it frees."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import platform
from collections.abc import Iterator
from pathlib import Path

import psutil

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_CGROUPS = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """The least that the machine, a cgroup and Slurm leave."""
    used = psutil.Process().memory_info().rss
    return max(min([psutil.virtual_memory().available, *(limit - used for limit in _limits())]), 0)


@functools.cache
def keep_freed_memory() -> None:
    """Stops glibc from handing freed arrays straight back to the system, as it does under a dask nanny.

    Faulting those pages in again for every tile costs a fifth of a fast kernel's time. The new
    thresholds are the highest that glibc would reach by itself.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**26)


def _limits() -> Iterator[int]:
    megabytes = os.environ.get("SLURM_MEM_PER_NODE", "")
    if megabytes.isdecimal() and int(megabytes):
        yield int(megabytes) * 2**20
    paths = [_CGROUPS / "memory/memory.limit_in_bytes"]
    with contextlib.suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2].lstrip("/"))
        paths += [_CGROUPS / group / "memory.max" for group in (own, *own.parents)]
    for path in paths:
        with contextlib.suppress(OSError, ValueError):  # no such group, or "max"
            yield int(path.read_text())
