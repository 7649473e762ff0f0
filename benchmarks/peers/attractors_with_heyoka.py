"""The seasonal map by heyoka in batch mode, with its variational equations for the exponent."""

from __future__ import annotations

from collections.abc import Callable

import heyoka
import numpy as np

from benchmarks.peers.attractors_with_numba import MU, ROUND, SLACK, START, A, G
from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.target import vector_width

BATCH = 8


def prepare(
    step_tolerance: float, transient: int, window: int, tolerance: float
) -> Callable[[Floats, Floats], Floats]:
    """A function from b0 and b1 to each point's period or 0. A batch runs until all its points repeat."""
    # In logarithms of E and I, since heyoka's error control would lose a deep trough.
    s, e, i = heyoka.make_vars("s", "e", "i")
    infection = (heyoka.par[0] + heyoka.par[1] * heyoka.cos(2 * np.pi * heyoka.time)) * s
    system = [
        (s, MU - MU * s - infection * heyoka.exp(i)),
        (e, infection * heyoka.exp(i - e) - (MU + A)),
        (i, A * heyoka.exp(e - i) - (MU + G)),
    ]
    start = np.repeat([[START[0]], *np.log([[START[1]], [START[2]]])], BATCH, axis=1)
    options = {"tol": step_tolerance, "fast_math": True, "force_avx512": vector_width() == 8}
    plain = heyoka.taylor_adaptive_batch(system, start, **options)
    varied = heyoka.taylor_adaptive_batch(heyoka.var_ode_sys(system, [s]), start, **options)
    years = np.repeat(np.arange(ROUND + 1.0)[:, None], BATCH, axis=1)

    def settle() -> Floats:
        for _ in range(transient // ROUND):
            plain.set_time(0.0)
            seen = plain.propagate_grid(years)[1]
            gaps = (np.abs(seen[-2::-1] - seen[-1]) * [[20], [1], [1]]).max(axis=1)
            if (repeats := gaps.min(axis=0) < tolerance).all():
                break
        return (1 + np.argmax(gaps < SLACK * tolerance, axis=0)) * repeats

    def run(b0: Floats, b1: Floats) -> Floats:
        periods = np.empty((len(b0) // BATCH, BATCH))
        for row, means, amplitudes in zip(periods, b0.reshape(-1, BATCH), b1.reshape(-1, BATCH), strict=True):
            plain.state[:], plain.pars[:] = start, [means, means * amplitudes]
            row[:] = settle()
            varied.state[:3], varied.state[3:], varied.pars[:] = plain.state, 1, plain.pars
            for length in [3 * row.max()] if row.all() else [ROUND] * (window // ROUND):
                varied.set_time(0.0)
                varied.propagate_until(length)
                varied.state[3:] /= np.abs(varied.state[3:]).max(axis=0)
        return periods.ravel()

    return run
