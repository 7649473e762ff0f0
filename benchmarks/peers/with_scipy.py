"""SciPy's `odeint` (LSODA), with the rates in plain Python floats, which is faster than NumPy here."""

from __future__ import annotations

import math

import numpy as np
from scipy.integrate import odeint

from benchmarks.cases import Case
from benchmarks.curves import Run


def prepare(case: Case, tolerance: float) -> Run:
    rates = case.equations.function(math)
    options = {"rtol": tolerance, "atol": tolerance * 1e-4, "mxstep": 100_000}

    def solve(c: list[float]) -> np.ndarray:
        return odeint(lambda y, t: rates(t, y.tolist(), c), case.initial, [0, case.t_end], **options)[-1]

    return lambda count: np.array([solve(c) for c in case.equations.constants.T[:count].tolist()])
