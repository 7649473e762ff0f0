"""Random and Latin hypercube columns from a compiled loop, which makes one pass and frees the GIL."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

from sweep.design.distributions import Distribution
from sweep.design.streams import Cipher, Floats
from sweep_kernels.compiling import compiled

FEWEST_POINTS = 2**20  # a smaller design is drawn sooner than the loop is compiled
_ARGUMENTS = 16


@functools.cache
def _source() -> str:
    return Path(__file__).with_name("stream_kernel.py").read_text(encoding="utf-8")


def compiled_column(factor: Distribution, key: int, strata: Cipher | None, start: int, stop: int) -> Floats:
    is_plain = factor.family == "uniform" and factor.extent == factor.arguments
    low, high = factor.extent if is_plain else (0.0, 1.0)
    work = np.empty(_ARGUMENTS + stop - start, np.int64)
    values = work.view(np.float64)
    values[:4] = low, high - low, low, high
    cipher = (strata.count, strata.low_bits, strata.rows, *strata.keys) if strata else (0,) * 7
    work.view(np.uint64)[4:13] = start, key, *cipher
    compiled(_source()).function(work, stop - start)
    return values[_ARGUMENTS:] if is_plain else factor.quantile(values[_ARGUMENTS:])
