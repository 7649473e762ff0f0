"""The stage that integrates: final values, peaks, trajectories and outcomes, with their status and error."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.data.observations import ObservedSeries
from sweep.dynamics.integration.history import (
    SLACK,
    START,
    TIGHT_SLACK,
    History,
    Past,
    burn_in_history,
    with_shared_leg,
)
from sweep.dynamics.integration.likelihood import likelihood_inputs
from sweep.dynamics.integration.one_clock import after_burn_in
from sweep.dynamics.integration.problem import Extras, problem_of
from sweep.dynamics.integration.quantities import LOG_LIKELIHOOD, QUANTITIES
from sweep.dynamics.integration.settings import AUTO, Solver
from sweep.dynamics.integration.stiffness import LeavingRates
from sweep.errors import InputError
from sweep.model.switching import before_scenario
from sweep.model.system import System
from sweep.records.stage import CAUSE, ERROR, STATUS, Inputs, Points, Quantity, Results, Status
from sweep_kernels import announced
from sweep_kernels.ode import (
    METHODS,
    RK4,
    ROSENBROCK,
    MeasuredPeaks,
    NoGradient,
    Peaks,
    Recording,
    Stepping,
    Task,
    cheapest_stepping,
    solve_and_rescue,
    stiff_rate,
    sufficient_stepping,
)
from sweep_kernels.simulation import Problem, pruned
from sweep_kernels.symbolic import size_of, symbol

_OF_STATES = frozenset({"final", "peak", "trajectory"})


@dataclass(frozen=True)
class IntegrationStage:
    """Integrates points from 0 to `t_end`.

    Attributes:
        task: The problem, with what to record and the tolerance.
        stepping: The method, and the step if that is fixed.
        rescues: Whether a point that fails its check is redone with adaptive steps.
        leaving: What tells the stiff points, which skip the study's method. None if the pilot had none.
    """

    task: Task
    stepping: Stepping
    rescues: bool
    quantities: Sequence[Quantity]
    coords: Mapping[str, Sequence[Any]]
    notes: Sequence[str]
    constants: Mapping[str, float] = field(default_factory=dict)  # inputs that are not the model's
    leaving: LeavingRates | None = None

    @property
    def attrs(self) -> dict[str, Any]:
        method, step = self.stepping.method, self.stepping.step
        own = {"slack": self.stepping.slack} if step is None else {"taper": self.stepping.taper}
        return {"method": method.name, "dt": step} | own

    def following(self, attrs: Mapping[str, Any]) -> IntegrationStage:
        """This stage with the method and step that a store records.

        A resumed run must not choose them again, since another CPU's rounding could sway the pilot.
        """
        stepping = Stepping(
            METHODS[attrs["method"]], attrs["dt"], attrs.get("taper", 0.0), attrs.get("slack", 1.0)
        )
        return dataclasses.replace(self, stepping=stepping)

    def compile(self) -> None:
        self.task.kernel(self.stepping.method).compile()

    def compute(self, points: Points) -> Results:
        if self.leaving is None or self.stepping.method is ROSENBROCK:
            return self._solved(points, self.stepping)
        is_stiff = self.leaving.fastest(points.inputs, points.count) > stiff_rate(self.task, is_chosen=False)
        if not is_stiff.any():
            return self._solved(points, self.stepping)
        stiff, others = np.flatnonzero(is_stiff), np.flatnonzero(~is_stiff)
        results = self._solved(points.take(stiff), Stepping(ROSENBROCK))
        results["status"][results["status"] == Status.OK] = Status.RESCUED
        if not others.size:
            return results
        rest, order = self._solved(points.take(others), self.stepping), np.argsort(np.r_[stiff, others])
        return {name: np.concatenate([values, rest[name]])[order] for name, values in results.items()}

    def _solved(self, points: Points, stepping: Stepping) -> Results:
        inputs = {**points.inputs, **self.constants} if self.constants else points.inputs
        count = points.count
        is_checked = self.task.recording.checked
        status = np.full(count, Status.OK if is_checked else Status.UNCHECKED, dtype=np.int8)
        if self.rescues:
            solved, rescued = solve_and_rescue(self.task, stepping, inputs, count)
            if is_checked and rescued.size:
                status[rescued] = Status.RESCUED
        else:
            solved = self.task.solve(stepping, inputs, count)
        error = solved.outputs["error"][0].copy() if is_checked else np.full(count, np.nan)
        if solved.doubted.any():
            status[solved.inaccurate] = Status.INACCURATE
            status[solved.negative] = Status.NEGATIVE
            status[solved.failed], error[solved.failed] = Status.FAILED, np.nan
        results = {"status": status, "error": error}
        return results | {one.name: self._values(one.name, solved.outputs) for one in self.quantities[2:]}

    def _values(self, name: str, outputs: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
        """One quantity with the points first, from the kernel's outputs, which have them last."""
        if name == "log_likelihood":
            return np.asarray(outputs["outcome"][-1])
        if name == "outcome":
            return outputs[name][: len(self.coords["measure"])].T
        if name == "cause":
            return outputs[name][0].astype(np.int8)
        if name in ("peak", "peak_time"):
            return outputs[name].T
        shape = len(self.task.times), len(self.task.recording.kept), outputs["values"].shape[1]
        values = outputs["values"].reshape(shape)
        return np.asarray(
            values[-1].T if name == "final" else values[: len(self.coords["time"])].transpose(2, 0, 1)
        )


@dataclass(frozen=True)
class ContinuedStage:
    """Gives what `future` does, as if its run had covered the history too.

    Attributes:
        future: The stage for the part after the history. It has the method and step that the pilot chose.
        whole: The task from time 0, before any of it was left to the history.
        burn_in: Its length, or STEADY, or None.
    """

    history: History
    future: IntegrationStage
    whole: Task
    burn_in: float | str | None
    coords: Mapping[str, Sequence[Any]]
    notes: Sequence[str]

    @property
    def quantities(self) -> Sequence[Quantity]:
        return self.future.quantities

    @property
    def attrs(self) -> dict[str, Any]:
        return self.future.attrs

    def following(self, attrs: Mapping[str, Any]) -> ContinuedStage:
        """This stage with the method and step that a store records."""
        return dataclasses.replace(self, future=self.future.following(attrs))

    def compile(self) -> None:
        self.history.compile()
        self.future.compile()

    def compute(self, points: Points) -> Results:
        past = self.history.past(points.inputs, points.count, SLACK)
        results = self._after(past, points)
        rows = np.flatnonzero((results[STATUS.name] == Status.INACCURATE) & (past.status == Status.OK))
        if rows.size:
            some = points.take(rows)
            again = self._after(self.history.past(some.inputs, some.count, TIGHT_SLACK), some)
            is_better = again[STATUS.name] < Status.INACCURATE
            again[STATUS.name][:] = Status.RESCUED
            for name, values in again.items():
                results[name][rows[is_better]] = values[is_better]
        return results

    def _after(self, past: Past, points: Points) -> Results:
        task = self.future.task
        results = self.future.compute(points.with_inputs(self.history.inputs_for(task.problem, past)))
        if "trajectory" in results and len(past.values):
            earlier = past.values.T.reshape(points.count, -1, len(task.recording.kept))
            results["trajectory"] = np.concatenate([earlier, results["trajectory"]], axis=1)
        status, is_flagged = results[STATUS.name], past.status != Status.OK
        status[is_flagged] = np.maximum(status, past.status)[is_flagged]
        results[CAUSE.name] = np.where(is_flagged & (past.cause > 0), past.cause, results[CAUSE.name])
        if task.recording.checked:
            results[ERROR.name] = np.maximum(results[ERROR.name], past.error)
        return results

    def in_one_run(self) -> IntegrationStage:
        """A stage that gives the log-likelihood from a single problem, which can be differentiated.

        Its burn-in has the rates of the run, so it does not serve a listed scenario.
        """
        if isinstance(self.burn_in, str):
            raise NoGradient('A burn-in to "steady" has no gradient. One of a fixed length has.')
        task, length = self.whole, self.burn_in or 0.0
        problem = (
            after_burn_in(task.problem, length, self.history.legs[0].problem.states)
            if length
            else task.problem
        )
        recording = dataclasses.replace(task.recording, takes_over=False, has_trajectory=False)
        task = dataclasses.replace(
            task, problem=problem, recording=recording, times=(task.times[-1] + length,), judged=0
        )
        constants = {name: x for name, x in self.future.constants.items() if name != START.value}
        return dataclasses.replace(
            self.future,
            task=task,
            stepping=Stepping(METHODS["taylor"]),
            rescues=True,
            quantities=[STATUS, ERROR, CAUSE, LOG_LIKELIHOOD],
            constants=constants,
        )


def integration_stage(
    system: System,
    solver: Solver,
    records: Collection[str],
    pilot: Inputs,
    pilot_count: int,
    varied: Collection[str] = (),
    *,
    in_memory: bool | None = None,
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
        data: The observations, for "log_likelihood".
        amended: What to integrate in place of the model's own problem. It may add states after the others.
    """
    extras = Extras(
        not _OF_STATES.isdisjoint(records),
        solver.times,
        "outcome" in records,
        data if "log_likelihood" in records else (),
    )

    with announced("Preparing the equations for integration"):
        problem = amended(problem_of(system, varied, in_memory=in_memory, extras=extras))
    whole, kept = _task(system, problem, solver, records)
    constants = likelihood_inputs(extras.data) if extras.data else {}
    quantities = [one for record, own in QUANTITIES.items() if record in records for one in own]
    labels = {"state": kept, "time": solver.times, "measure": system.outcomes}
    coords = {dim: list(x) for dim, x in labels.items() if any(dim in one.dims for one in quantities)}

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
    stores_states = not _OF_STATES.isdisjoint(records)
    positions = _positions(system, problem, with_observed=stores_states)
    wanted = set(positions if solver.keep is None else solver.keep) if stores_states else set()
    kept = {name: position for name, position in positions.items() if name in wanted}
    floors = _floors(system, problem, positions, solver)
    problem, origins = pruned(problem, kept.values())
    renumbered = {old: new for new, old in enumerate(origins)}
    recorded = tuple(solver.times) if "trajectory" in records else ()
    times = recorded if recorded[-1:] == (solver.t_end,) else (*recorded, solver.t_end)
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
        judged=len(times) if "final" in records else len(recorded),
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
