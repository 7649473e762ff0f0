"""Rough orbits to start branches from: the attractors that runs reach at some values of the parameter."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp

from sweep.bifurcation.cycles.collocation import CycleProblem
from sweep.bifurcation.cycles.equations import Chart, CycleModel
from sweep.bifurcation.cycles.measuring import Outline
from sweep.bifurcation.cycles.mesh import NODES, Orbit
from sweep.bifurcation.field import Array
from sweep.dynamics.long_run.classifying import AttractorSettings
from sweep.dynamics.long_run.quantities import Attractor
from sweep.dynamics.long_run.reduced import reduced_model
from sweep.dynamics.long_run.stage import stage_for
from sweep.model.system import System
from sweep.records.stage import Points
from sweep_kernels.symbolic import symbol

SCANNED = 32  # values of the parameter
_STEPS_IN_AN_INTERVAL = 12


@dataclass(frozen=True, eq=False)
class Seed:
    """A state on an attractor that is periodic, or at rest under forcing."""

    outline: Outline
    state: Array
    turns: int  # periods of the forcing, or else maxima


def attractor_seeds(system: System, model: CycleModel) -> list[Seed]:
    """The shortest periods first, since the others may branch from those."""
    name, values = model.extent.name, model.extent.at(np.linspace(1e-3, 1 - 1e-3, SCANNED))
    reduced = reduced_model(system, [name])
    # The parameters that events set are states too, which no result holds.
    shown = len(reduced.problem.observed)
    problem = dataclasses.replace(reduced.problem, observed=reduced.problem.observed + reduced.problem.states)
    stage = stage_for(system, dataclasses.replace(reduced, problem=problem), [name], AttractorSettings())
    stage = dataclasses.replace(stage, rows=tuple(range(len(problem.observed))))
    found = stage.compute(Points({**system.inputs(), system.input_name(name): values}, len(values)))
    columns = {x: i for i, x in enumerate(map(symbol, system.states))}
    columns |= {x: shown + i for i, x in enumerate(problem.states)}
    seeds = []
    for i, value in enumerate(values):
        is_resting = model.is_forced and found["attractor"][i] == Attractor.STEADY
        if is_resting or found["attractor"][i] == Attractor.PERIODIC:
            period = model.calendar.at(value).borders[-1] if is_resting else found["period"][i]
            extremes = np.array([found[f"attractor_{end}"][i, :shown] for end in ("min", "max")])
            state = found["orbit"][i, 0, [columns[x] for x in model.states]]
            seeds.append(
                Seed(Outline(value, period, extremes), state, max(int(found["period_crossings"][i]), 1))
            )
    return sorted(seeds, key=lambda seed: seed.outline.period)


def rough_orbit(model: CycleModel, seed: Seed) -> tuple[CycleProblem, Orbit] | None:
    """The problem for a seed's orbit, and a guess from one turn of an ordinary integration."""
    value, period = seed.outline.value, seed.outline.period
    pieces = list(_pieces(model, seed))
    if not pieces[-1][0]:
        return None
    meshes, nodes = [], []
    for number, (_, times, solution) in enumerate(pieces):
        picks = np.linspace(0, len(times) - 1, 3 + len(times) // _STEPS_IN_AN_INTERVAL)
        ends = np.interp(picks, np.arange(len(times)), times)
        inner = ends[:-1, None] + np.diff(ends)[:, None] * NODES
        nodes.append(solution(inner.ravel()).T.reshape(*inner.shape, -1))
        meshes.append((number + (ends[:-1] - ends[0]) / (ends[-1] - ends[0])) / len(pieces))
    states = np.concatenate(nodes)
    chart = Chart(model, states.reshape(-1, states.shape[-1]))
    orbit = Orbit(np.append(np.concatenate(meshes), 1), chart.coordinates(states), math.log(period), value)
    return CycleProblem(chart, seed.turns, value), orbit


def _pieces(model: CycleModel, seed: Seed) -> Iterator[tuple[bool, Array, OdeSolution]]:
    """For each smooth segment: whether it was covered, the times of the steps, and the solution."""
    value, state = seed.outline.value, seed.state
    season = model.calendar.at(value) if model.is_forced else None
    borders, events = (season.borders, season.events) if season else ([0, seed.outline.period], ((),))
    for index in list(range(len(events))) * (seed.turns if season else 1):
        start, stop = borders[index], borders[index + 1]
        for event in events[index - 1]:
            state = model.values[1 + event](state, np.array(start), value)
        inside = np.array([start, stop]) + 1e-12 * borders[-1] * np.array([1, -1])

        def rates(time: float, states: Array, inside: Array = inside) -> Array:
            return model.values[0](states, np.clip(np.array(time), *inside), value)

        floors = np.where(model.is_signed, 1e-9 * model.initial_sizes, 1e-100)
        first = 1e-8 * (stop - start)
        run = solve_ivp(
            rates, (start, stop), state, "LSODA", dense_output=True, rtol=1e-8, atol=floors, first_step=first
        )
        yield run.success, run.t, run.sol
        if not run.success:
            return
        state = run.y[:, -1]
