"""Random and Latin hypercube columns from a compiled loop, which makes one pass and frees the GIL."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sweep.design.distributions import Distribution
from sweep.design.streams import Cipher
from sweep_kernels import Floats
from sweep_kernels.codegen import compiled

Stream = tuple[Distribution, int, Cipher | None]  # a factor, its key, and its strata in a Latin hypercube

FEWEST_POINTS = 2**20  # a smaller design is drawn sooner than the loop is compiled
_ARGUMENTS = 16


@functools.cache
def _source() -> str:
    return Path(__file__).with_name("stream_kernel.py").read_text(encoding="utf-8")


def compiled_columns(streams: Sequence[Stream], start: int, stop: int) -> list[Floats]:
    # As one block it is reused from call to call. Smaller ones go back to the system, and cost page faults.
    work = np.empty((len(streams), _ARGUMENTS + stop - start), np.int64)
    return [_column(row, start, *stream) for row, stream in zip(work, streams, strict=True)]


def _column(
    work: NDArray[np.int64], start: int, factor: Distribution, key: int, strata: Cipher | None
) -> Floats:
    is_plain = factor.family == "uniform" and factor.extent == factor.arguments
    low, high = factor.extent if is_plain else (0.0, 1.0)
    work.view(np.float64)[:4] = low, high - low, low, high
    cipher = (strata.count, strata.low_bits, strata.rows, *strata.keys) if strata else (0,) * 7
    work.view(np.uint64)[4:13] = start, key, *cipher
    values = work.view(np.float64)[_ARGUMENTS:]
    compiled(_source()).function(work, len(values))
    return values if is_plain else factor.quantile(values)
