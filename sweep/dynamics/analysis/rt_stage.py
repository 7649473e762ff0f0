"""The stage that records Rt. It integrates for the states that Rt needs, whatever the study keeps."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.dynamics.analysis.quantities import RT
from sweep.dynamics.integration.planning import integration_stage
from sweep.dynamics.integration.stage import ContinuedStage, IntegrationStage
from sweep.dynamics.reproduction.matrix_free.rt import effective_number
from sweep.model.system import System
from sweep.records.record import Setup
from sweep.records.stage import ERROR, STATUS, Points, Quantity, Results, Status
from sweep_kernels.codegen import select
from sweep_kernels.numerics import runs_kernel
from sweep_kernels.symbolic import name_of

_MARGIN = 4  # Rt adds up the errors of several states, so they get a finer tolerance
_FLOOR = 1e-6  # of a state's largest recorded value; below it, the state's error is not relative
_SMALLEST_JUDGED = 1e-2  # below this, the error of Rt is relative to it
_NUMBERS_AT_ONCE = 1 << 22
_STEPS = "Rt_steps"


@dataclass(frozen=True)
class RtStage:
    system: System
    varied: tuple[str, ...]
    integration: IntegrationStage | ContinuedStage
    columns: list[int]  # of the trajectory, for each position that Rt reads
    floors: list[float]  # likewise; NaN where the study gives none
    tolerance: float | None  # None without the check
    quantities: Sequence[Quantity]
    coords: Mapping[str, Sequence[Any]]
    notes: Sequence[str] = ()

    @property
    def attrs(self) -> dict[str, Any]:
        return {_STEPS: self.integration.attrs}

    def following(self, attrs: Mapping[str, Any]) -> RtStage:
        """This stage with the steps that a store records."""
        if _STEPS not in attrs:
            return self
        return dataclasses.replace(self, integration=self.integration.following(attrs[_STEPS]))

    def compile(self) -> None:
        self.integration.compile()
        runs_kernel().compile()

    def compute(self, points: Points) -> Results:
        size = max(_NUMBERS_AT_ONCE // (len(self.coords["time"]) * (len(self.columns) + 1)) // 32 * 32, 32)
        parts = [
            self._part(points.take(slice(first, first + size))) for first in range(0, points.count, size)
        ]
        return {item.name: np.concatenate([part[item.name] for part in parts]) for item in self.quantities}

    def _part(self, points: Points) -> Results:
        inputs, count = points.inputs, points.count
        run, times = self.integration.compute(points), np.array(self.coords["time"], dtype=float)
        states, status = run["trajectory"][:, :, self.columns], run[STATUS.name].copy()
        shape, errors = (count * len(times), len(self.columns)), None
        if self.tolerance is not None:
            floors = np.fmax(self.floors, _FLOOR * np.abs(states).max(axis=1, keepdims=True))
            errors = (run[ERROR.name][:, None, None] * (np.abs(states) + floors)).reshape(shape)
        repeated = select(inputs, np.arange(count).repeat(len(times)))
        numbers = effective_number(self.system, self.varied)(
            repeated, np.tile(times, count), states.reshape(shape), errors
        )
        Rt, relative = (x.reshape(count, len(times)) for x in numbers)
        Rt[status == Status.FAILED] = np.nan
        error = run[ERROR.name]
        if self.tolerance is not None:
            error = (relative * np.minimum(Rt / _SMALLEST_JUDGED, 1)).max(axis=1)
            # The states may miss their finer tolerance while Rt meets its own.
            status[(status == Status.INACCURATE) & (run[ERROR.name] <= self.tolerance)] = Status.OK
            status[~(error <= self.tolerance) & (status < Status.INACCURATE)] = Status.INACCURATE
        status[~np.isfinite(Rt).all(axis=1) & (status < Status.INACCURATE)] = Status.INACCURATE
        return {STATUS.name: status, ERROR.name: error, "Rt": Rt}


def rt_stage(setup: Setup, pilot: Points) -> RtStage:
    system, solver = setup.system, setup.solver
    assert solver is not None
    number, model = effective_number(system, setup.varied), system.indexed
    # The parameters that events set follow the model's own states, and are recorded as if observed.
    held = [name_of(source) for source in number.model.model.system.initial[len(model.states) :]]
    names = [*system.states, *(element for name in held for element in model.shape(name).names())]
    read = [names[position] for position in number.positions]
    observed = {name: model.shape(name).general() for name in held}
    integration = integration_stage(
        system.holding(dataclasses.replace(model, observed={**model.observed, **observed}))
        if held
        else system,
        dataclasses.replace(solver, keep=tuple(read or names[:1]), tolerance=solver.tolerance / _MARGIN),
        ["trajectory"],
        pilot.inputs,
        pilot.count,
        setup.varied,
    )
    columns = {name: column for column, name in enumerate(integration.coords["state"])}
    floors = (
        solver.floor if isinstance(solver.floor, Mapping) else dict.fromkeys(read, solver.floor or np.nan)
    )
    return RtStage(
        system,
        setup.varied,
        integration,
        [columns[name] for name in read],
        [floors.get(name, np.nan) for name in read],
        solver.tolerance if solver.check else None,
        [STATUS, ERROR, RT],
        {"time": list(solver.times)},
    )
