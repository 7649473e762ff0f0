"""The cores and the memory that this process may use, by the machine, its cgroups and a batch system."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_SLURM_CORES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")


def allowed_cores() -> int:
    """The fewest of those allowed by CPU affinity, a cgroup's quota and Slurm."""
    from dask.system import cpu_count

    cores = min([cpu_count(), *_core_quotas()])
    return min(cores, _variable(*_SLURM_CORES) or cores)


def memory_limits() -> Iterator[int]:
    """The bytes that Slurm and each cgroup allow."""
    for_cores = _variable("SLURM_MEM_PER_CPU") * (_variable(*_SLURM_CORES) or 1)
    if megabytes := _variable("SLURM_MEM_PER_NODE") or for_cores:
        yield megabytes * 2**20
    for group in _groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int((group / name).read_text())


def _core_quotas() -> Iterator[int]:
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
                if quota > 0:
                    yield math.ceil(quota / period)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of all above it, in both versions of cgroups.

    A job's limit is usually set a level or two above the group of its processes.
    """
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (_CGROUPS / controllers / group for group in (own, *own.parents))


def _variable(*names: str) -> int:
    """The first of these environment variables that is a whole number from 1, or else 0."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal() and int(value)), 0)


def available_memory() -> int:
    """The bytes that are left under the tightest of the machine, a cgroup and Slurm."""
    used = psutil.Process().memory_info().rss
    return max(min([psutil.virtual_memory().available, *(limit - used for limit in memory_limits())]), 0)
