"""An autonomous model at fixed values, seen in the plane of two of its states."""

from __future__ import annotations

import numpy as np
from scipy.integrate import solve_ivp

from sweep.bifurcation.field import Array
from sweep.dynamics.analysis.stage import analysis_stage
from sweep.dynamics.equilibria.classes import Stability
from sweep.dynamics.long_run.reduced import reduced_model
from sweep.errors import InputError
from sweep.model.system import TIME, System
from sweep.records.stage import Points
from sweep_kernels.codegen import named
from sweep_kernels.symbolic import Tape, evaluate, jacobian, symbol

_SAMPLES_IN_A_STEP = 4


class PhasePlane:
    """`axes` are the positions of the two states among the model's."""

    def __init__(self, system: System, axes: list[int]) -> None:
        if (model := reduced_model(system, ())).is_forced:
            cause = "A phase portrait needs rates that do not change with time, and this model is forced."
            raise InputError(cause, "Draw its trajectories, or an orbit diagram.")
        self._system, self._problem, self._axes = system, model.problem, axes
        self._inputs = system.inputs() | {TIME.value: 0.0}
        self._shown = [self._problem.observed[i] for i in axes]
        if left_out := set(model.left_out) & {system.states[i] for i in axes}:
            raise InputError(
                f"{left_out.pop()} is a running total, and never settles.", "Choose another state."
            )
        # Each state is a total less some of the free ones, or is free itself, so these slopes are constant.
        rows = jacobian(self._shown, self._problem.states)
        self._slopes = np.array([evaluate(row, self._inputs) for row in rows], float)
        self._origin = self._in_plane(np.zeros((len(self._problem.states), 1)))

    @property
    def is_whole(self) -> bool:
        """Whether the two states fix all the others, so that the plane has a flow of its own."""
        return self._slopes.shape == (2, 2) and bool(np.linalg.det(self._slopes))

    def _in_plane(self, states: Array) -> Array:
        return np.array(evaluate(self._shown, self._inputs | named(self._problem.states, states)))

    def rates(self, places: Array) -> Array:
        """The rates of the two states at places of shape (2, points); NaN where another would be negative."""
        states = np.linalg.solve(self._slopes, places - self._origin)
        values = self._inputs | named(self._problem.states, states)
        rates = self._slopes @ np.broadcast_arrays(*evaluate(self._problem.rates, values), places[0])[:-1]
        levels = evaluate(self._problem.observed, values)
        for i, (name, level) in enumerate(zip(self._system.states, levels, strict=False)):
            if name not in self._system.signed and i not in self._axes:
                rates[:, np.broadcast_to(level, places.shape[1]) < -1e-9 * np.abs(places).max()] = np.nan
        return rates

    def equilibria(self) -> tuple[Array, Array]:
        """The isolated equilibria with shape (2, equilibrium), and whether each is stable."""
        found = analysis_stage(self._system, ["equilibria", "stability"]).compute(
            Points(self._system.inputs(), 1)
        )
        places, growth = found["equilibrium"][0][:, self._axes].T, found["growth_rate"][0]
        known = np.isfinite(places).all(axis=0) & (found["stability"][0] != Stability.NONISOLATED)
        return places[:, known], growth[known] < 0

    def path(self, duration: float, start: Array) -> Array:
        """The run from these values of all the states, finely enough for drawing."""
        problem = self._problem
        first = start[[self._system.states.index(state.value) for state in problem.states]]
        rates = Tape(problem.rates, [*problem.states, *map(symbol, self._inputs)])
        fixed = np.array(list(self._inputs.values()))
        run = solve_ivp(
            lambda _, y: rates(y, fixed),
            (0, duration),
            first,
            "LSODA",
            dense_output=True,
            rtol=1e-7,
            atol=1e-14 * np.abs(first).max(),
        )
        steps = np.arange(len(run.t))
        return self._in_plane(
            run.sol(np.interp(np.linspace(0, steps[-1], _SAMPLES_IN_A_STEP * len(steps)), steps, run.t))
        )
