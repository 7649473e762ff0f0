"""How much memory this process may still use."""

from __future__ import annotations

import psutil

from sweep.engine.allowance import memory_limits


def available_memory() -> int:
    """The bytes that are left under the tightest of the machine, a cgroup and Slurm."""
    used = psutil.Process().memory_info().rss
    return max(min([psutil.virtual_memory().available, *(limit - used for limit in memory_limits())]), 0)
