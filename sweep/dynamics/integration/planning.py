"""Makes the stage of an integration: its task and history, and the method and step that a pilot chooses."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from sweep.data.observations import ObservedSeries, time_before_long_first
from sweep.dynamics.integration.history import (
    History,
    burn_in_history,
    with_shared_leg,
)
from sweep.dynamics.integration.likelihood import likelihood_inputs
from sweep.dynamics.integration.problem import Extras, problem_of
from sweep.dynamics.integration.quantities import OF_STATES, quantities_and_coords
from sweep.dynamics.integration.settings import AUTO, Solver
from sweep.dynamics.integration.stage import ContinuedStage, IntegrationStage
from sweep.dynamics.integration.stiffness import LeavingRates
from sweep.errors import InputError
from sweep.model.parsing import operations_in
from sweep.model.switching import before_scenario
from sweep.model.system import System
from sweep.records.stage import CAUSE, ERROR, STATUS, Inputs
from sweep_kernels import announced
from sweep_kernels.ode import (
    METHODS,
    RK4,
    ROSENBROCK,
    MeasuredPeaks,
    Peaks,
    Recording,
    Stepping,
    Task,
    cheapest_stepping,
    stiff_rate,
    sufficient_stepping,
)
from sweep_kernels.simulation import Problem, pruned
from sweep_kernels.symbolic import size_of, symbol


def integration_stage(
    system: System,
    solver: Solver,
    records: Collection[str],
    pilot: Inputs,
    pilot_count: int,
    varied: Collection[str] = (),
    *,
    in_memory: bool | None = None,
    is_lone: bool = False,
    data: Sequence[ObservedSeries] = (),
    amended: Callable[[Problem], Problem] = lambda problem: problem,
) -> IntegrationStage | ContinuedStage:
    """The stage that computes some records. Without `solver.dt`, a pilot run chooses the method and step.

    Args:
        system: The model, as the study runs it.
        solver: The study's `[solver]` settings.
        records: Any of "final", "peak", "trajectory", "outcome" and "log_likelihood".
        pilot: The inputs at a sample of the study's points.
        pilot_count: The number of points in that sample.
        varied: The names whose values differ between points.
        in_memory: Whether the state lies in memory, not in registers. By default the model's size decides.
        is_lone: Whether the study has just one point, so that lanes are better spent on its strata.
        data: The observations, for "log_likelihood".
        amended: What to integrate in place of the model's own problem. It may add states after the others.
    """
    extras = Extras(
        not OF_STATES.isdisjoint(records),
        solver.times,
        "outcome" in records,
        data if "log_likelihood" in records else (),
    )

    with announced("Preparing the equations for integration"):
        problem = amended(problem_of(system, varied, in_memory=in_memory, extras=extras))
    whole, kept = _task(system, problem, solver, records)
    if is_lone and problem.in_memory:
        whole = dataclasses.replace(whole, recording=dataclasses.replace(whole.recording, is_lone=True))
    constants = likelihood_inputs(extras.data) if extras.data else {}
    quantities, coords = quantities_and_coords(
        records, state=kept, time=solver.times, measure=system.outcomes
    )

    def stage_of(task: Task, inputs: Inputs, own: Mapping[str, float]) -> IntegrationStage:
        stepping, leaving = _method_for(task, system, solver, varied, {**inputs, **own}, pilot_count)
        times = {"time": coords["time"][len(whole.times) - len(task.times) :]} if "time" in coords else {}
        stored = [STATUS, ERROR, CAUSE, *quantities]
        return IntegrationStage(
            task, stepping, solver.method == AUTO, stored, coords | times, [], own, leaving
        )

    history, task, own = History(()), whole, constants
    if solver.burn_in:
        floors = _floors(system, problem, _positions(system, problem, with_observed=False), solver)
        history = burn_in_history(system, solver, varied, floors)
    if system.switch and 0 < system.switch.time <= solver.t_end:
        base = before_scenario(system)
        before = problem_of(base, varied, in_memory=in_memory, extras=extras)
        earlier = _task(base, before, solver, records)[0]
        history, task = with_shared_leg(history, whole, earlier, before.states, solver, constants)
        own = constants | history.constants
    if not history.legs:
        return dataclasses.replace(stage_of(whole, pilot, constants), notes=history.notes)
    task = dataclasses.replace(task, recording=dataclasses.replace(task.recording, takes_over=True))
    future = stage_of(task, {**pilot, **history.pilot_inputs(task.problem, pilot, pilot_count)}, own)
    return ContinuedStage(history, future, whole, solver.burn_in, coords, history.notes)


def _task(
    system: System, problem: Problem, solver: Solver, records: Collection[str]
) -> tuple[Task, list[str]]:
    """The task that gives these records from time 0, and the names of the quantities that it keeps."""
    stores_states = not OF_STATES.isdisjoint(records)
    positions = _positions(system, problem, with_observed=stores_states)
    kept = kept_positions(system, problem, solver) if stores_states else {}
    floors = _floors(system, problem, positions, solver)
    problem, origins = pruned(problem, kept.values())
    renumbered = {old: new for new, old in enumerate(origins)}
    times = solver.stops(has_trajectory="trajectory" in records)
    observers = {Peaks: "peak" in records, MeasuredPeaks: any(one.kind != "at" for one in problem.measures)}
    task = Task(
        problem,
        Recording(
            tuple(renumbered[position] for position in kept.values()),
            tuple(one for one in observers if observers[one]),
            solver.check,
            len(times) > 1,
        ),
        times=times,
        judged=len(times) if "final" in records else len(solver.times) * ("trajectory" in records),
        floors=tuple(floors[position] for position in origins),
        tolerance=solver.tolerance,
        work_limit=solver.max_steps,
    )
    return task, list(kept)


def _method_for(
    task: Task, system: System, solver: Solver, varied: Collection[str], pilot: Inputs, pilot_count: int
) -> tuple[Stepping, LeavingRates | None]:
    """The stepping, and what tells the stiff points if the pilot has any."""
    chooses = solver.method == AUTO and solver.dt is None and solver.t_end > 0
    if chooses and task.problem.in_memory:
        leaving = LeavingRates.of(system, varied, task.problem.states)
        fastest = leaving.fastest(pilot, pilot_count)
        # A moderate rate may belong to a long run that is not stiff. So it counts only in a study that needs
        # the stiff method anyway, at points that cost it about as much.
        if fastest.max() > stiff_rate(task, is_chosen=True):
            is_all_stiff = fastest.min() > stiff_rate(task, is_chosen=False)
            return Stepping(ROSENBROCK) if is_all_stiff else _stepping(
                task, solver, pilot, pilot_count
            ), leaving
    return _stepping(task, solver, pilot, pilot_count), None


def _floors(
    system: System, problem: Problem, positions: Mapping[str, int], solver: Solver
) -> tuple[float, ...]:
    """For each quantity, the size below which its error is absolute; NaN to take that from its range."""
    floors = np.full(size_of(problem.quantities), np.nan)
    if isinstance(solver.floor, Mapping):
        for name in positions.keys() & solver.floor.keys():
            floors[positions[name]] = solver.floor[name]
        by_state = {symbol(name): floor for name, floor in solver.floor.items()}
        for measure in problem.measures:
            value = problem.observed[measure.observed]
            if (state := value.args[0] if value.op == "neg" else value) in by_state:
                floors[problem.size + size_of(problem.observed[: measure.observed])] = by_state[state]
    elif solver.floor is not None:
        floors[: len(system.states)] = floors[problem.size :] = solver.floor
        floors[[i for i in problem.moving_positions if i >= len(system.states)]] = solver.floor
    return tuple(floors.tolist())


def _positions(system: System, problem: Problem, *, with_observed: bool = True) -> dict[str, int]:
    """Where each state and observed name lies among the problem's quantities."""
    numbered = (*enumerate(system.states), *enumerate(system.observed if with_observed else (), problem.size))
    return {name: position for position, name in numbered}


def kept_positions(system: System, problem: Problem, solver: Solver) -> dict[str, int]:
    """The same, for the names that the study keeps."""
    positions = _positions(system, problem)
    wanted = set(positions if solver.keep is None else solver.keep)
    return {name: position for name, position in positions.items() if name in wanted}


def _stepping(task: Task, solver: Solver, pilot: Inputs, pilot_count: int) -> Stepping:
    """The method and step: as the study gives them, or else as the pilot finds best."""
    method = RK4 if solver.method == AUTO else METHODS[solver.method]
    if not method.suits(task.problem):
        able = ", ".join(name for name, other in METHODS.items() if other.suits(task.problem))
        cause = f"The method '{method.name}' writes every operation out, which this model is too large for."
        raise InputError(cause, f"Leave the method out of [solver], or choose from: {able}.")
    if method.is_adaptive:
        return Stepping(method)
    if solver.dt is not None or solver.t_end == 0:
        return Stepping(method, solver.dt or 1.0)
    with announced("Choosing the step from a sample of points"):
        if solver.method == AUTO:
            return cheapest_stepping(task, pilot, pilot_count)
        return sufficient_stepping(task, method, pilot, pilot_count)


def kernel_source(system: System) -> str:
    """The RK4 kernel, after a legend that ties its inputs to the model's names."""
    problem = problem_of(system)
    kernel = RK4.kernel(problem, Recording(tuple(_positions(system, problem).values()), checked=False))
    legend = [f"# p{i} = {name!r}" for i, name in enumerate(kernel.inputs)]
    legend += [f"# table{i} = {name!r}" for i, name in enumerate(kernel.tables) if isinstance(name, str)]
    legend += [f"# out{i} = {name!r}" for i, name in enumerate(kernel.outputs)]
    legend += [f"# y_1_{i} = {name!r}" for i, name in enumerate(() if problem.in_memory else system.states)]
    return "\n".join([*legend, "", kernel.listing])


def on_a_long_first_interval(system: System, coords: Mapping[str, Sequence[Any]]) -> list[str]:
    """A note if the first recorded incidence, which counts from time 0, covers far more than the others."""
    times, model = coords["time"], system.indexed
    if len(times) < 3 or (before := time_before_long_first(times)) is None:
        return []
    kept = {name.partition("[")[0] for name in coords["state"]}
    names = [
        x for x, value in model.observed.items() if x in kept and "incidence" in operations_in(value, model)
    ]
    note = (
        f"The first value of {', '.join(names)} is the incidence from time 0 to {times[0]:g}, far longer "
        f"than the others. To have one like them, add the time {before:g} before it."
    )
    return [note] if names else []
