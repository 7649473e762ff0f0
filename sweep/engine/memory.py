"""How much memory this process may still use."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """The least that the machine, a cgroup and Slurm leave."""
    used = psutil.Process().memory_info().rss
    return max(min([psutil.virtual_memory().available, *(limit - used for limit in _limits())]), 0)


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
