"""Runs the control kernel on points."""

from __future__ import annotations

import functools
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sweep_kernels.announcing import announced
from sweep_kernels.array_types import Floats
from sweep_kernels.ode.control import kernel
from sweep_kernels.ode.control.profiles import Controlled, Profiles
from sweep_kernels.ode.gradient.rules import with_rules
from sweep_kernels.ode.gradient.steps import FINENESS
from sweep_kernels.ode.gradient.tape import TapedKernel
from sweep_kernels.simulation import problem as settings
from sweep_kernels.symbolic.expr import Expr
from sweep_kernels.symbolic.indexing import size_of

_MOST_ITERATIONS = 300  # on one mesh
_LAST_INSTANT = 1 - 1e-11  # of the run: the controls here stand for those at its end
_USUAL_CELLS = 64  # that a tape has room for

_writing = threading.Lock()


class Improved(NamedTuple):
    """The outputs of `kernel.control_kernel`, with the points first."""

    profiles: Profiles
    value: Floats
    residual: Floats
    gains: Floats
    corners: Floats
    misplaced: Floats
    scale: Floats


class ControlTask:
    """Minimises a problem's last outcome over its controls. It can be pickled, and used in threads.

    Args:
        controlled: Raises `NoGradient` if its outcome cannot be differentiated.
        reported: The positions of the states whose costates are wanted.
        end: The end of the run.
        work_limit: The most steps in one run.
    """

    def __init__(self, controlled: Controlled, reported: Sequence[int], end: float, work_limit: int) -> None:
        self._arguments, self._ruled = (controlled, reported, end, work_limit), with_rules(controlled.problem)
        self._controlled, self.end, self.size = controlled, end, size_of(controlled.controls)
        whole, needed = controlled.problem, self._ruled.problem
        places = {
            old: new
            for state in needed.states
            if state in whole.states
            for old, new in zip(whole.positions_of(state), needed.positions_of(state), strict=True)
        }
        # The objective does not depend on the other states, so their costates are 0.
        self._columns = sorted((places[old], column) for column, old in enumerate(reported) if old in places)
        self._reported = len(reported)
        self._settings = {
            settings.TIMES.value: np.array([end]),
            settings.TIME_COUNT.value: 1,
            settings.WORK_LIMIT.value: work_limit,
            FINENESS.value: 1,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return ControlTask, self._arguments

    @property
    def idle(self) -> list[Expr]:
        """The controls that the objective does not depend on."""
        return [x for x in self._controlled.controls if x not in self._ruled.problem.states]

    @functools.cached_property
    def _kernel(self) -> TapedKernel:
        with _writing, announced("Deriving the kernel for optimal control"):
            return kernel.control_kernel(self._controlled, self._ruled, [place for place, _ in self._columns])

    def compile(self) -> None:
        self._kernel.kernel.compile()

    def improve(
        self,
        inputs: Mapping[str, Any],
        profiles: Profiles,
        scale: Floats | float,
        threshold: float,
        local: float,
    ) -> Improved:
        """Iterates from these profiles until the residual is below the threshold.

        Args:
            inputs: A number, or an array over the points, for each input of the problem.
            profiles: Where to start.
            scale: As `kernel.SCALE`.
            threshold: As `kernel.THRESHOLD`.
            local: The tolerance on each step's error.
        """
        found = self._run(inputs, profiles, scale, threshold, local, reports=False)
        levels = np.ascontiguousarray(found["levels"].T).reshape(profiles.levels.shape)
        rest = {name: found[name][0] for name in ("value", "residual", "misplaced", "scale")}
        return Improved(
            Profiles(profiles.nodes, levels), gains=found["gains"].T, corners=found["corners"].T, **rest
        )

    def report(
        self,
        inputs: Mapping[str, Any],
        profiles: Profiles,
        scale: Floats,
        local: float,
        times: Sequence[float],
    ) -> tuple[Floats, Floats]:
        """The controls and the costates, over (point, time, each). The rest is as in `improve`."""
        cut, cells = profiles.cut_at(np.minimum(times, _LAST_INSTANT * self.end))
        found, count = self._run(inputs, cut, scale, 0, local, reports=True), len(cells)
        points, last = np.arange(count)[:, None], cut.levels.shape[1]
        controls = found["control"].reshape(last, self.size, count)[cells, :, points]
        known = found["costate"].reshape(last + 1, len(self._columns), count)
        costates = np.zeros((count, len(times), self._reported))
        rows = np.where(np.equal(times, self.end), last, cells)
        costates[:, :, [column for _, column in self._columns]] = known[rows, :, points]
        is_lost = np.isnan(found["value"][0])
        controls[is_lost] = costates[is_lost] = np.nan
        return controls, costates

    def _run(
        self,
        inputs: Mapping[str, Any],
        profiles: Profiles,
        scale: Floats | float,
        threshold: float,
        local: float,
        *,
        reports: bool,
    ) -> dict[str, Floats]:
        count, cells = profiles.levels.shape[:2]
        shared = self._settings | {
            kernel.NODES.value: profiles.nodes.ravel(),
            kernel.LEVELS.value: profiles.levels.ravel(),
            kernel.CELLS.value: cells,
            kernel.ITERATIONS.value: 1 if reports else _MOST_ITERATIONS,
            kernel.THRESHOLD.value: threshold,
            kernel.REPORTS.value: int(reports),
            settings.LOCAL_TOLERANCE.value: local,
        }
        own = {kernel.POINT.value: np.arange(float(count)), kernel.SCALE.value: scale}
        rows = {
            name: n * cells * (not reports)
            for name, n in (("levels", 2 * self.size), ("gains", 1), ("corners", 1))
        }
        rows |= {
            "control": self.size * cells * reports,
            "costate": len(self._columns) * (cells + 1) * reports,
        }
        room = cells * kernel.rows_of_a_cell(self.size)
        return self._kernel({**inputs, **own}, count, shared, 1 + cells // _USUAL_CELLS, rows, room)
