"""Settings for a whole process, made only in the command and in workers that a dask nanny has spawned."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os

from sweep_kernels import allow_pauses

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@functools.cache
def tune_process() -> None:
    allow_pauses()
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """Stops glibc from handing freed arrays straight back to the system, as it does under a dask nanny.

    Faulting those pages in again for every tile costs a fifth of a fast kernel's time. The new
    thresholds are the highest that glibc would reach by itself.
    """
    with contextlib.suppress(AttributeError, ValueError, OSError):  # another C library
        if os.confstr("CS_GNU_LIBC_VERSION"):
            libc = ctypes.CDLL(None)
            libc.mallopt(_M_MMAP_THRESHOLD, 2**25)
            libc.mallopt(_M_TRIM_THRESHOLD, 2**26)
