"""What comes before a run's own part: a burn-in, and the time until its scenario takes effect.

Each is a leg, run by the model as it is before the scenario. A leg hands its states and their errors to the
next, and is run once for all the scenarios of a draw. Legs have adaptive steps, so they need no pilot.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.integration.problem import Extras, problem_of
from sweep.dynamics.integration.settings import STEADY, Solver
from sweep.dynamics.integration.steady import SteadySearch, steady_search
from sweep.model.switching import before_scenario
from sweep.model.system import System
from sweep.records.sharing import shared
from sweep.records.stage import CAUSE, Inputs, Status
from sweep_kernels import Floats
from sweep_kernels.ode import METHODS, Handover, Method, Recording, Stepping, Task, solve_and_rescue
from sweep_kernels.simulation import Problem
from sweep_kernels.symbolic import Expr, name_of, size_of, substitute, symbol

START = symbol("(start of the run)")
BURN_IN = symbol("(length of the burn-in)")
UNSETTLED = CAUSE.flags.index("unsettled")

# The shared leg ends this fraction early, where no event or recorded time will fall. All that happens at the
# scenarios' own time then belongs to the next leg, in its usual order.
_EARLY = 2.0**-20 / math.e
# The legs' local tolerances, as fractions of the usual ones. Their errors must leave most of the tolerance to
# the runs that follow. A point at which they grow too much even so is run again with the second.
SLACK, TIGHT_SLACK = 2.0**-3, 2.0**-17
_NOT_SHARED = (
    "The time before scenarios_from is integrated anew in each scenario, which takes longer: it is not "
    "shared where an event has `once` or `after`, or where a scenario changes what the run must keep."
)


class Past(NamedTuple):
    """The end of a history at some points, and the verdict on it."""

    handover: Handover
    status: NDArray[np.int8]  # OK unless it is flagged
    error: Floats
    cause: NDArray[np.int8]
    values: Floats  # recorded so far, with the points last


@dataclass(frozen=True)
class Leg:
    """A task that hands over. The times before its last are recorded."""

    task: Task
    method: Method
    constants: Mapping[str, float]

    def run(self, inputs: Inputs, count: int, slack: float) -> Past:
        solved, _ = solve_and_rescue(
            self.task, Stepping(self.method, slack=slack), {**inputs, **self.constants}, count
        )
        status = np.select(
            [solved.failed, solved.negative, solved.inaccurate],
            [Status.FAILED, Status.NEGATIVE, Status.INACCURATE],
            Status.OK,
        )
        outputs, rows = solved.outputs, (len(self.task.times) - 1) * len(self.task.recording.kept)
        return Past(
            Handover.of(self.task.problem, outputs),
            status.astype(np.int8),
            outputs["error"][0],
            outputs["cause"][0].astype(np.int8),
            outputs["values"][:rows],
        )


@dataclass(frozen=True)
class SteadyLeg:
    """A burn-in that goes on until the state has settled."""

    search: SteadySearch

    @property
    def task(self) -> Task:
        return self.search.task

    @property
    def method(self) -> Method:
        return self.search.method

    def run(self, inputs: Inputs, count: int, slack: float) -> Past:
        found = self.search.settle(inputs, count, slack)
        status = np.select(
            [found.failed, found.negative, ~found.settled],
            [Status.FAILED, Status.NEGATIVE, Status.INACCURATE],
            Status.OK,
        )
        cause = np.select([found.failed, ~found.settled], [CAUSE.flags.index("not_finite"), UNSETTLED])
        error = np.where(found.settled, 0, np.inf)
        return Past(
            found.handover, status.astype(np.int8), error, cause.astype(np.int8), np.empty((0, count))
        )


@dataclass(frozen=True)
class History:
    """The legs before a run, in order."""

    legs: tuple[Leg | SteadyLeg, ...]
    notes: Sequence[str] = ()
    constants: dict[str, float] = field(default_factory=dict)  # inputs of the run that follows

    def compile(self) -> None:
        for leg in self.legs:
            leg.task.kernel(leg.method).compile()

    def past(self, inputs: Inputs, count: int, slack: float) -> Past:
        """The end of the last leg. Local tolerances are `slack` times the usual ones."""

        def key() -> Hashable:
            values = (
                np.asarray(inputs[name], np.float64).tobytes() for name in self._reads if name in inputs
            )
            return self._identity, count, slack, *values

        return shared(key, lambda: self._run(inputs, count, slack))

    def inputs_for(self, problem: Problem, past: Past, source: Problem | None = None) -> dict[str, Any]:
        """The inputs that start `problem` from the end of `source`, which by default is the last leg's."""
        source, handed = source or self.legs[-1].task.problem, past.handover
        every, count = np.array(_places(problem, source), np.intp), len(past.status)
        read, places = np.flatnonzero(every >= 0), every[every >= 0]
        states, errors = np.full((count, problem.size), np.nan), np.zeros((count, problem.size))
        magnitudes = np.zeros((count, size_of(problem.quantities)))
        # NaN would stand for the initial value, and let a run that has failed begin again.
        states[:, places] = np.where(past.status[:, None] == Status.FAILED, np.inf, handed.states[:, read])
        errors[:, places] = handed.errors[:, read]
        magnitudes[:, places], observed = handed.magnitudes[:, read], handed.magnitudes[:, source.size :]
        magnitudes[:, problem.size : problem.size + observed.shape[1]] = observed
        return Handover(states, errors, magnitudes, handed.observers).inputs()

    def pilot_inputs(self, problem: Problem, pilot: Inputs, count: int) -> dict[str, Any]:
        """The inputs for a pilot of `problem`. They have no errors, since no step of its could mend those."""
        past = self.past(pilot, count, SLACK)
        exact = dataclasses.replace(past.handover, errors=np.zeros_like(past.handover.errors))
        return self.inputs_for(problem, past._replace(handover=exact))

    def _run(self, inputs: Inputs, count: int, slack: float) -> Past:
        past = self.legs[0].run(inputs, count, slack)
        for earlier, leg in zip(self.legs, self.legs[1:], strict=False):
            later = leg.run(
                {**inputs, **self.inputs_for(leg.task.problem, past, earlier.task.problem)}, count, slack
            )
            past = later._replace(
                status=np.maximum(past.status, later.status),
                error=np.fmax(past.error, later.error),
                cause=np.where(past.cause > 0, past.cause, later.cause),
            )
        return past

    @functools.cached_property
    def _reads(self) -> list[str]:
        """The inputs that the legs depend on."""
        return sorted({name for leg in self.legs for name in leg.task.kernel(leg.method).inputs})

    @functools.cached_property
    def _identity(self) -> Hashable:
        """What tells histories apart within one study. Their arrays of data are equal, but not identical."""
        tasks = (leg.task for leg in self.legs)
        return tuple(
            (dataclasses.replace(x.problem, data=()), x.recording, x.times, x.tolerance) for x in tasks
        )


def burn_in_system(system: System) -> System:
    """The model that a burn-in runs: as it is before its scenario, and with no events."""
    system = before_scenario(system)
    return system.holding(dataclasses.replace(system.indexed, events=()))


def burn_in_history(
    system: System, solver: Solver, varied: Collection[str], floors: Sequence[float]
) -> History:
    """The history that ends at time 0. `floors` begin with those of the model's states."""
    problem = problem_of(burn_in_system(system), varied, extras=Extras(observed=False))
    task = Task(
        problem,
        Recording((), hands_over=True),
        times=(1.0,),
        judged=0,
        floors=tuple(floors[: problem.size]),
        tolerance=solver.tolerance,
        work_limit=solver.max_steps,
    )
    notes = []
    if any(event.every is not None for event in system.indexed.events):
        notes.append("The burn-in has no events, so those that repeat begin only at time 0.")
    if solver.burn_in == STEADY:
        search = steady_search(task, _adaptive(solver), system)
        return History((SteadyLeg(search),), [*notes, *search.notes])
    # The kernels' clock starts at 0, and so runs ahead of the model's by the length of the burn-in.
    length = float(solver.burn_in or 0)
    shifted = problem.replace(substitute(problem.rates, {problem.time: problem.time - BURN_IN}), ())
    task = dataclasses.replace(task, problem=shifted, times=(length,))
    return History((Leg(task, _adaptive(solver), {BURN_IN.value: length}),), notes)


def with_shared_leg(
    history: History,
    task: Task,
    before: Task,
    changing: Collection[Expr],
    solver: Solver,
    constants: Mapping[str, float],
) -> tuple[History, Task]:
    """The history that goes on until the scenario takes effect, and the part of `task` that is left.

    `before` is the same task for the model before its scenario. `changing` has all the states of that model,
    of which the task may have dropped some. `constants` are inputs of both tasks.
    """
    if not _can_follow(task.problem, before.problem, changing):
        return dataclasses.replace(history, notes=[*history.notes, _NOT_SHARED]), task
    end = (solver.scenarios_from or 0) * (1 - _EARLY)
    recorded = tuple(time for time in task.times if time < end)
    shared_part = dataclasses.replace(
        before,
        problem=dataclasses.replace(before.problem, outcomes=()),
        recording=dataclasses.replace(
            before.recording, checked=True, hands_over=True, takes_over=bool(history.legs)
        ),
        times=(*recorded, end),
        judged=len(recorded),
    )
    legs = (*history.legs, Leg(shared_part, _adaptive(solver), constants))
    # A condition that holds when the later part starts turned true before it.
    triggers = tuple(dataclasses.replace(one, at_start=False) for one in task.problem.triggers)
    left = dataclasses.replace(
        task,
        problem=dataclasses.replace(task.problem, start=START, triggers=triggers),
        times=task.times[len(recorded) :],
        judged=task.judged - len(recorded),
    )
    return History(legs, history.notes, {START.value: end}), left


def _can_follow(problem: Problem, source: Problem, changing: Collection[Expr]) -> bool:
    """Whether a run of `source` can hand over all that a run of `problem` has to remember."""
    remembers = any(one.once or one.delay is not None for one in problem.triggers)
    is_alike = len({(len(_measures(one)), len(one.observed)) for one in (problem, source)}) == 1
    dropped = set(changing).difference(source.states, _measures(problem))
    has_all = min(_places(problem, source), default=0) >= 0 and dropped.isdisjoint(problem.states)
    return is_alike and has_all and not remembers


def _places(problem: Problem, source: Problem) -> list[int]:
    """The position in `problem` of each element of the states of `source`, or -1 where it has none.

    States pair off by name, and those that keep measures by their order.
    """
    measures, places = dict(zip(_measures(source), _measures(problem), strict=False)), list[int]()
    for state in (measures.get(state, state) for state in source.states):
        places += problem.positions_of(state) if state in problem.states else [-1] * size_of([state])
    return places


def _measures(problem: Problem) -> list[Expr]:
    return [state for state in problem.states if name_of(state).startswith("(measure ")]


def _adaptive(solver: Solver) -> Method:
    method = METHODS.get(solver.method)
    return method if method and method.is_adaptive else METHODS["taylor"]
