"""The stage that finds the optimal controls at each point, and integrates the model under them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.dynamics.control.quantities import ADJOINT, CONTROL, OBJECTIVE, QUANTITIES
from sweep.dynamics.control.reading import ControlRequest, read_control
from sweep.dynamics.control.search import FIRST_CELLS, Search
from sweep.dynamics.integration.planning import integration_stage
from sweep.dynamics.integration.problem import Extras, problem_of
from sweep.dynamics.integration.stage import IntegrationStage
from sweep.errors import InputError
from sweep.model.parts import Event
from sweep.model.system import System
from sweep.records.record import Setup
from sweep.records.stage import Points, Quantity, Results
from sweep_kernels import Indices
from sweep_kernels.ode import IS_HELD, Controlled, ControlTask, NoGradient, Profiles, WholeTable
from sweep_kernels.simulation import Problem
from sweep_kernels.symbolic import Expr, const, name_of

_DEFAULT_TIMES = 101
_INTEGRATION_SHARE = 0.25  # of the tolerance; the rest is for the error of the controls
# Two events that never happen set the controls to their bounds. So the usual lowering makes the controls
# states, lets derived parameters follow them, and puts the bounds in the problem's terms.
_LOWER, _UPPER = const(-1), const(-2)
_TRIGGERED = (
    "Controls under which a triggered event fires, and those under which it does not, can each have an "
    "optimum of their own. The starts of the search may all miss a better one: try narrower bounds too."
)


@dataclass(frozen=True)
class ControlStage:
    """Gives the optimal controls, and what `integration` records under them.

    Attributes:
        task: Improves the controls on a mesh.
        integration: The stage for a problem that follows given controls. Its last outcome is the objective.
        held: For each of the task's controls, whether it keeps its value.
        columns: For each label of `input`, its place among the task's controls.
    """

    task: ControlTask
    integration: IntegrationStage
    held: tuple[bool, ...]
    columns: Indices
    tolerance: float
    quantities: Sequence[Quantity]
    coords: Mapping[str, Sequence[Any]]
    notes: Sequence[str]

    @property
    def attrs(self) -> dict[str, Any]:
        return self.integration.attrs

    def following(self, attrs: Mapping[str, Any]) -> ControlStage:
        """This stage with the method and step that a store records."""
        return dataclasses.replace(self, integration=self.integration.following(attrs))

    def compile(self) -> None:
        self.task.compile()
        self.integration.compile()

    def compute(self, points: Points) -> Results:
        search = Search(self.task, self._integrate, self.coords["time"], self.tolerance, not all(self.held))
        results = search(points.with_inputs({IS_HELD.value: WholeTable(np.array(self.held))}))  # type: ignore[dict-item]
        controls, known = results[CONTROL.name], results[ADJOINT.name]
        # Observed values follow the states along `state`, and have no adjoint.
        adjoints = np.full((*known.shape[:2], len(self.coords["state"])), np.nan)
        adjoints[:, :, : known.shape[2]] = known
        return results | {CONTROL.name: controls[:, :, self.columns], ADJOINT.name: adjoints}

    def _integrate(self, points: Points, profiles: Profiles) -> Results:
        results = self.integration.compute(points.with_inputs(profiles.as_inputs()))
        outcomes = results.pop("outcome")
        own = {"outcome": outcomes[:, :-1]} if "measure" in self.coords else {}
        return results | own | {OBJECTIVE.name: outcomes[:, -1]}


def control_stage(setup: Setup, records: Sequence[str], pilot: Points) -> ControlStage:
    """The stage for the records of [control], and for any of "final", "peak", "trajectory" and "outcome"."""
    request, solver = read_control(setup.study, setup.system, setup.varied), setup.solver
    system = _with_bounds(request, keeps_outcomes="outcome" in records)
    controlled = _controlled(problem_of(system, setup.varied, extras=Extras(observed=False, outcomes=True)))
    states = [x for x in system.states if setup.keep is None or x in setup.keep]
    place = setup.study.place("control", "minimise")
    try:
        task = ControlTask(controlled, list(map(system.states.index, states)), solver.t_end, solver.max_steps)
    except NoGradient as reason:
        raise InputError(f"The objective has no gradient. {reason}", "Simplify it.", place) from None
    for name in (x for state in task.idle for x in _names_of(state, system)):
        cause = f"The objective does not depend on the control '{name}'."
        raise InputError(cause, "Add its cost to the objective, or remove its bounds.", place)
    names = [x for state in controlled.controls for x in _names_of(state, system)]
    held = tuple(x in setup.set_by_scenario or x not in request.names for x in names)
    middle = Profiles.constant(np.full(pilot.count, 0.5), 2 * FIRST_CELLS, len(names), solver.t_end)
    integration = integration_stage(
        system,
        dataclasses.replace(solver, tolerance=solver.tolerance * _INTEGRATION_SHARE),
        {*records, "outcome"},
        {**pilot.inputs, **middle.as_inputs(), IS_HELD.value: WholeTable(np.array(held))},  # type: ignore[dict-item]
        pilot.count,
        setup.varied,
        in_memory=controlled.problem.in_memory,
        amended=lambda problem: _controlled(problem).following_profiles(),
    )
    assert isinstance(integration, IntegrationStage)
    times = solver.times or np.linspace(0, solver.t_end, _DEFAULT_TIMES).tolist()
    coords = {"state": states, **integration.coords, "time": list(times), "input": list(request.names)}
    if (measures := coords.pop("measure")[:-1]) and "outcome" in records:
        coords["measure"] = measures
    quantities = [one for one in integration.quantities if one.name != "outcome" or "outcome" in records]
    columns = np.array(list(map(names.index, request.names)))
    has_trigger = any(event.when is not None for event in setup.system.indexed.events)
    notes = [_TRIGGERED] if has_trigger and not all(held) else []
    return ControlStage(
        task, integration, held, columns, solver.tolerance, [*quantities, *QUANTITIES], coords, notes
    )


def _with_bounds(request: ControlRequest, *, keeps_outcomes: bool) -> System:
    """The system with the two events. An outcome with indices stays, since the objective may read it."""
    model = request.system.indexed
    outcomes = {
        name: one
        for name, one in model.outcomes.items()
        if keeps_outcomes or one.shape.dimensions or name == request.objective
    }
    events = (*model.events, Event(_LOWER, request.low), Event(_UPPER, request.high))
    return request.system.holding(dataclasses.replace(model, events=events, outcomes=outcomes))


def _controlled(problem: Problem) -> Controlled:
    lower, upper = (
        next(x for x in problem.jumps if x.at is at and not x.is_reading) for at in (_LOWER, _UPPER)
    )
    return Controlled.of(problem, lower, upper)


def _names_of(state: Expr, system: System) -> list[str]:
    """The elements that a control's state holds. Its name is theirs, with a remark in brackets."""
    name = name_of(state).rpartition("(")[0]
    return list(system.indexed.shape(name).names()) if state.op == "array" else [name]
