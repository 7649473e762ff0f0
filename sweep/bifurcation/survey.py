"""Asks the sweep's own analysis for every equilibrium at a set of points. Branches grow from these."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sweep.bifurcation.field import Array, Field, Range
from sweep.dynamics.analysis.preconditions import refusal
from sweep.dynamics.analysis.stage import analysis_stage
from sweep.dynamics.equilibria.classes import Stability
from sweep.model.system import System
from sweep.records.stage import Points


@dataclass(frozen=True)
class Survey:
    """The equilibria at a grid of points. Each array starts with the dimensions of the points."""

    parameters: Array
    equilibria: Array  # (..., branch, state), padded with NaN
    growth_rate: Array
    complete: Array
    stability: Array

    def samples(self) -> Array:
        states = self.equilibria.reshape(-1, self.equilibria.shape[-1])
        return states[np.isfinite(states).any(axis=1)]  # a running total is NaN

    def seeds(self, field: Field, index: tuple[int | slice, ...] = ()) -> list[Array]:
        """Positions at the chosen points: disease-free states first, and middle points before outer ones."""
        parameters = self.parameters[index].reshape(-1, self.parameters.shape[-1])
        states = self.equilibria[index].reshape(-1, *self.equilibria.shape[-2:])[..., field.kept]
        isolated = np.flatnonzero(self.stability[index].ravel() != Stability.NONISOLATED)
        order = isolated[np.argsort(np.abs(isolated - len(states) / 2), kind="stable")]
        positions = (np.append(states[i, k], parameters[i]) for k in range(states.shape[1]) for i in order)
        return [u for u in positions if np.isfinite(u).all()]


class Surveyor:
    """Runs the analysis of a sweep at chosen values of the varied parameters."""

    def __init__(self, system: System, ranges: Sequence[Range]) -> None:
        self.system = system
        self.varied = [extent.name for extent in ranges]

    def _compute(self, records: Sequence[str], parameters: Array) -> dict[str, Array]:
        """The values of the varied parameters lie along the last axis."""
        flat, system = parameters.reshape(-1, len(self.varied)), self.system
        columns = dict(zip(map(system.input_name, self.varied), flat.T.copy(), strict=True))
        stage = analysis_stage(system, records, varied=self.varied)
        results = stage.compute(Points({**system.inputs(), **columns}, len(flat)))
        return {
            name: value.reshape(parameters.shape[:-1] + value.shape[1:]) for name, value in results.items()
        }

    def survey(self, *axes: Array) -> Survey:
        parameters = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        results = self._compute(["equilibria", "stability"], parameters)
        states = results["equilibrium"][..., : len(self.system.states)]
        return Survey(
            parameters, states, results["growth_rate"], results["equilibria_complete"], results["stability"]
        )

    def reproduction_numbers(self, parameters: Array) -> Array | None:
        """R0 for values of the varied parameters, or None if the model has none."""
        if refusal(self.system, "R0", varied=self.varied):
            return None
        known = np.isfinite(parameters).all(axis=-1)
        numbers = np.full(known.shape, np.nan)
        if known.any():
            numbers[known] = self._compute(["R0"], parameters[known])["R0"]
        return numbers
