"""heyoka's Taylor integrator in batch mode."""

from __future__ import annotations

import functools
from typing import Any

import heyoka
import numpy as np

from benchmarks.cases import Case, Equations
from benchmarks.curves import Run, fastest
from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.target import vector_width

_MOST_UNROLLED = 20  # states; past this, heyoka takes minutes to compile each tolerance unless it is compact


def _prepare(case: Case, tolerance: float, equations: Equations, batch: int) -> Run:
    y = [heyoka.make_vars(f"y{i}") for i in range(len(case.initial))]
    c = [heyoka.par[i] for i in range(len(equations.constants))]
    system = list(zip(y, equations.function(heyoka)(heyoka.time, y, c), strict=True))
    start = np.repeat(case.initial[:, None], batch, axis=1)
    solver = heyoka.taylor_adaptive_batch(
        system,
        start,
        tol=tolerance,
        compact_mode=len(y) > _MOST_UNROLLED,
        fast_math=True,
        force_avx512=vector_width() == 8,
    )
    state, parameters = solver.state, solver.pars
    batches = np.ascontiguousarray(equations.constants.reshape(len(c), -1, batch).swapaxes(0, 1))

    def run(count: int) -> Floats:
        finals = np.empty((count // batch, *start.shape))
        for i in range(len(finals)):
            state[:] = start
            parameters[:] = batches[i]
            solver.set_time(0.0)
            solver.propagate_until(case.t_end)
            finals[i] = state
        return finals.swapaxes(1, 2).reshape(count, -1)

    return run


@functools.cache
def _best(case: Case) -> Any:
    """A Taylor method pays for each product of two series, so the form of the equations matters."""
    options = [(equations, batch) for equations in case.all_equations() for batch in (8, 16, 32, 64)]
    return fastest(case, ((option, _prepare(case, 1e-7, *option)) for option in options))


def prepare(case: Case, tolerance: float) -> Run:
    return _prepare(case, tolerance, *_best(case))
