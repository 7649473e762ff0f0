"""Where the equations lead from the initial state, as one more start for Newton's method."""

from __future__ import annotations

import numpy as np

from sweep.dynamics.structure.equations import Equations
from sweep_kernels import Floats, Values
from sweep_kernels.codegen import Formula, MatrixFormula, named, select
from sweep_kernels.numerics import solutions

_MOST_STEPS = 120
_CHANGE = 0.3  # of the state that changes most in a step, relative to its size
_AT_REST = 1e-5


class Relaxation:
    """Linearly implicit Euler steps that lengthen as the states slow down (pseudo-transient continuation)."""

    def __init__(self, equations: Equations) -> None:
        self._states = states = equations.states
        self._is_signed = np.array([state in equations.signed for state in states])
        self._start = Formula(start=equations.start)
        self._linearised = MatrixFormula(
            rates=[[rate] for rate in equations.rates], slopes=equations.slopes(equations.rates, states)
        )

    def __call__(self, values: Values, count: int) -> Floats:
        """The states that are reached, over (state, point)."""
        states = self._start(values, count)["start"].T.copy()
        floors = np.abs(states).max(axis=1, keepdims=True) * np.where(self._is_signed, 1e-2, 1e-6) + 1e-300
        moving, steps = np.arange(count), np.full(count, np.inf)
        for number in range(_MOST_STEPS):
            now = states[moving]
            parts = self._linearised(select(values, moving) | named(self._states, now.T), len(moving))
            slopes, sizes = np.nan_to_num(parts["slopes"], posinf=0, neginf=0), np.abs(now) + floors[moving]
            if not number:
                steps = 0.1 / (np.abs(slopes).max(axis=(1, 2)) + 1e-300)
            matrices = np.eye(len(self._states)) / steps[:, None, None] - slopes
            moves = solutions(matrices, parts["rates"])[:, :, 0]
            change = (np.abs(moves) / sizes).max(axis=1)
            is_taken = change < 3 * _CHANGE
            moved = np.where(self._is_signed, now + moves, np.maximum(now + moves, now / 10))
            states[moving[is_taken]] = moved[is_taken]
            steps = steps * np.clip(_CHANGE / change, 0.1, 3)
            going = (change > _AT_REST) | (change > 0) & (number < 20)
            moving, steps = moving[going], steps[going]
            if not len(moving):
                break
        return states.T
