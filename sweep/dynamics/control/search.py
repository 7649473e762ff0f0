"""Finds each point's optimal controls from several starts, on finer meshes until the records stop changing.

The starts are constant controls: the middle of the bounds, and each bound. Those that agree on the first mesh
go on as one. Each later mesh has twice the cells, and puts them where the Hamiltonian has most to gain. The
error of a record is estimated from how it changed from mesh to mesh.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sweep.dynamics.control.quantities import ADJOINT, CONTROL, CONTROL_ERROR, OBJECTIVE, OPTIMUM, Optimum
from sweep.records.stage import CAUSE, ERROR, STATUS, Points, Results, Status
from sweep_kernels import Flags, Floats, Indices
from sweep_kernels.ode import ControlTask, Improved, Profiles

FIRST_CELLS, _MOST_CELLS = 8, 4096
_STARTS = np.array([0.5, 0.0, 1.0])
_SAME_START = 0.02  # the mean difference of two starts' levels, below which they go on as one
_SAME_OPTIMUM = 30  # times the errors of two starts' records: a wider gap makes them different optima
_FIRST_THRESHOLD, _LEAST_THRESHOLD = 2e-3, 1e-12  # the residual at which iterations stop
_LOOSEST_LOCAL = 3e-4  # the tolerance on each step. One above the threshold makes the iterations stall
# A record's error is its last change over the first of these, or the change before over the second.
_LAST_FACTOR, _EARLIER_FACTOR = 2, 256
# The fraction of the run in which a linear control is on the wrong bound counts this many times. It is seen
# at one end of a cell only, and a record may change faster than in proportion.
_SWITCH_MARGIN = 8
_THRESHOLD_MARGIN = 4  # the iterations, and the steps within them, may leave so many thresholds of error
_FLOOR = 1e-6  # of a state's largest value: the size below which its error counts as absolute
_MOST_LEVELS = 2**21  # numbers in the controls that are refined together, which bounds the memory


class _Candidates(NamedTuple):
    """Starts that are still being refined. Each has its own point among `points`."""

    points: Points
    rows: Indices  # of those points in the result
    found: Improved
    earlier: Profiles  # on the mesh before
    records: Results  # on the mesh before
    change: Floats  # of the records, between the two meshes before

    def take(self, which: Indices) -> _Candidates:
        found = Improved(self.found.profiles.take(which), *(x[which] for x in self.found[1:]))
        records = {name: values[which] for name, values in self.records.items()}
        earlier, change = self.earlier.take(which), self.change[which]
        return _Candidates(self.points.take(which), self.rows[which], found, earlier, records, change)


@dataclass(frozen=True)
class Search:
    """The search at any points.

    Attributes:
        task: Improves the controls on a mesh.
        integrate: Gives the records under some controls, with `objective`, `status` and `error`.
        times: Those at which the controls and the costates are stored.
        tolerance: On the relative error of each record.
        is_free: False if a scenario holds every control, so that there is nothing to find.
    """

    task: ControlTask
    integrate: Callable[[Points, Profiles], Results]
    times: Sequence[float]
    tolerance: float
    is_free: bool

    def __call__(self, points: Points) -> Results:
        starts = _STARTS if self.is_free else _STARTS[:1]
        rows = np.tile(np.arange(points.count), len(starts))
        first = Profiles.constant(starts.repeat(points.count), FIRST_CELLS, self.task.size, self.task.end)
        with np.errstate(all="ignore"):
            found = self._improved(some := points.take(rows), first, 0.0)
            found.scale[:] = np.tile(np.fmax.reduce(found.scale.reshape(len(starts), -1)), len(starts))
            candidates = _Candidates(some, rows, found, found.profiles, {}, np.full(len(rows), np.inf))
            finished = self._refined(candidates.take(_distinct(found, len(starts))))
            rows = np.concatenate([own for own, _ in finished])
            results = {name: np.concatenate([one[name] for _, one in finished]) for name in finished[0][1]}
            return self._best(rows, results)

    def _threshold(self, cells: int) -> float:
        """The residual at which iterations stop.

        It falls from mesh to mesh as the errors do, and more slowly once it is far below the tolerance. So
        the change between meshes also shows what the iterations left undone.
        """
        coarseness = FIRST_CELLS / cells
        return max(_FIRST_THRESHOLD * coarseness**5, 0.3 * self.tolerance * coarseness**2, _LEAST_THRESHOLD)

    def _local(self, cells: int) -> float:
        return min(self._threshold(cells) if self.is_free else 0.01 * self.tolerance, _LOOSEST_LOCAL)

    def _improved(self, points: Points, profiles: Profiles, scale: Floats | float) -> Improved:
        cells = profiles.levels.shape[1]
        return self.task.improve(points.inputs, profiles, scale, self._threshold(cells), self._local(cells))

    def _refined(self, candidates: _Candidates) -> list[tuple[Indices, Results]]:
        """The results of these candidates, in groups, each with its rows."""
        points, found, count = candidates.points, candidates.found, len(candidates.rows)
        cells = found.profiles.levels.shape[1]
        if count > 1 and found.profiles.levels.size > _MOST_LEVELS:
            halves = np.array_split(np.arange(count), 2)
            return [group for half in halves for group in self._refined(candidates.take(half))]
        records = self.integrate(points, found.profiles)
        change = self._gap(records, candidates.records) if candidates.records else candidates.change
        error = np.maximum(change / _LAST_FACTOR, candidates.change / _EARLIER_FACTOR) if self.is_free else 0
        error = np.maximum(error, self._shortfall(found, records[OBJECTIVE.name]))
        is_lost = ~np.isfinite(found.value) | (records[STATUS.name] == Status.FAILED)
        own = np.nan_to_num(records[ERROR.name], posinf=np.inf)
        # No finer mesh would mend a run whose own error is too large.
        is_done = (
            is_lost
            | (error <= np.maximum(self.tolerance - own, 0.5 * self.tolerance))
            | (cells >= _MOST_CELLS)
        )
        groups = []
        if (done := np.flatnonzero(is_done)).size:
            some = {name: values[done] for name, values in records.items()}
            groups.append(
                (
                    candidates.rows[done],
                    self._finished(candidates.take(done), some, error[done], is_lost[done]),
                )
            )
        if (rest := np.flatnonzero(~is_done)).size:
            going = candidates._replace(earlier=found.profiles, records=records, change=change).take(rest)
            finer = self._improved(
                going.points, going.earlier.refined(going.found.gains, going.found.corners), going.found.scale
            )
            groups += self._refined(going._replace(found=finer))
        return groups

    def _shortfall(self, found: Improved, objective: Floats) -> Floats:
        """Errors that need not show as a change between meshes."""
        size = np.maximum(np.abs(objective), _FLOOR * found.scale * self.task.end) + 1e-300
        undone = np.maximum(found.residual, _THRESHOLD_MARGIN * self._threshold(found.gains.shape[1]))
        parts = (
            found.gains.sum(axis=1) / size,
            np.abs(found.value - objective) / size,
            _SWITCH_MARGIN * found.misplaced,
        )
        return np.asarray(np.maximum.reduce([*parts, undone * self.is_free]))

    def _gap(self, ours: Results, theirs: Results) -> Floats:
        """The largest relative difference of any record, at each point."""
        gaps = []
        for name in ours.keys() - {STATUS.name, ERROR.name, CAUSE.name} - {one.name for one in _OWN}:
            a, b = ours[name], theirs[name]
            size = np.fmax(np.abs(a), np.abs(b))
            if name == "peak_time":
                size[:] = self.task.end
            elif name == "trajectory":
                size = np.fmax(size, _FLOOR * np.fmax.reduce(size, axis=1, keepdims=True))
            elif name in ("final", "peak"):
                size = np.fmax(size, _FLOOR**2 * np.fmax.reduce(size, axis=1, keepdims=True))
            is_same = (a == b) | (np.isnan(a) & np.isnan(b))
            gap = np.where(is_same, 0, np.nan_to_num(np.abs(a - b) / size, nan=np.inf, posinf=np.inf))
            gaps.append(gap.reshape(len(gap), -1).max(axis=1, initial=0))
        return np.asarray(np.maximum.reduce(gaps))

    def _finished(self, candidates: _Candidates, records: Results, error: Floats, is_lost: Flags) -> Results:
        """The records of candidates that go no further, with their verdict, controls and costates."""
        found, inputs = candidates.found, candidates.points.inputs
        local = self._local(found.gains.shape[1])
        controls, costates = self.task.report(inputs, found.profiles, found.scale, local, self.times)
        gap = np.zeros(len(error))
        if self.is_free:
            before = self.task.report(inputs, candidates.earlier, found.scale, local, self.times)
            gap = np.maximum(*map(_relative_to_range, (controls, costates), before)) / _LAST_FACTOR
        status, own = records[STATUS.name], records[ERROR.name]
        total, is_unconverged = error + np.nan_to_num(own, posinf=np.inf), ~(error <= self.tolerance)
        status = np.where(status == Status.INACCURATE, Status.OK, status)  # its own tolerance is tighter
        status = np.where(total <= self.tolerance, status, np.maximum(status, Status.INACCURATE))
        status = np.where(is_lost, Status.FAILED, status).astype(np.int8)
        optimum = np.where(
            is_lost, Optimum.NONE, np.where(is_unconverged, Optimum.UNCONVERGED, Optimum.SINGLE)
        )
        cause = np.where(is_unconverged & ~is_lost, CAUSE.flags.index("unconverged"), records[CAUSE.name])
        results = {name: _without(values, is_lost) for name, values in records.items()}
        return results | {
            STATUS.name: status,
            ERROR.name: np.where(is_lost, np.nan, total),
            CAUSE.name: np.where(status >= Status.INACCURATE, cause, 0).astype(np.int8),
            OPTIMUM.name: optimum.astype(np.int8),
            CONTROL.name: _without(controls, is_lost),
            ADJOINT.name: _without(costates, is_lost),
            CONTROL_ERROR.name: np.where(is_lost, np.nan, gap),
        }

    def _best(self, rows: Indices, results: Results) -> Results:
        """For each row, the candidate with the least objective. A flagged one wins only by a clear margin."""
        objective, is_flagged = results[OBJECTIVE.name], results[STATUS.name] >= Status.INACCURATE
        order = np.lexsort((objective + is_flagged * self.tolerance * np.abs(objective), rows))
        is_first = np.diff(rows[order], prepend=-1) > 0
        best = {name: values[order[is_first]] for name, values in results.items()}
        if (others := order[~is_first]).size:
            rivals, leaders = (
                {name: x[at] for name, x in one.items()}
                for one, at in ((results, others), (best, rows[others]))
            )
            allowed = _SAME_OPTIMUM * np.maximum(rivals[ERROR.name] + leaders[ERROR.name], self.tolerance)
            differs = (self._gap(rivals, leaders) > allowed) & (leaders[OPTIMUM.name] == Optimum.SINGLE)
            best[OPTIMUM.name][rows[others[differs]]] = Optimum.SEVERAL
        return best


_OWN = (OPTIMUM, CONTROL, ADJOINT, CONTROL_ERROR)  # what the search adds to the integrated records


def _distinct(found: Improved, starts: int) -> Indices:
    """The starts to go on with: each that differs from those before it, and one at least for each point."""
    levels = found.profiles.levels.reshape(starts, len(found.value) // starts, -1)
    goes_on = np.isfinite(found.value).reshape(starts, -1)
    for later in range(starts):
        for earlier in range(later):
            goes_on[later] &= ~goes_on[earlier] | (
                np.abs(levels[later] - levels[earlier]).mean(axis=1) > _SAME_START
            )
    goes_on[0] |= ~goes_on.any(axis=0)
    return np.flatnonzero(goes_on)


def _relative_to_range(a: Floats, b: Floats) -> Floats:
    """The largest difference of values over (point, time, each), as a fraction of each one's largest size."""
    size = np.maximum(np.abs(a), np.abs(b)).max(axis=1)
    size = np.maximum(size, _FLOOR * size.max(axis=1, keepdims=True, initial=0)) + 1e-300
    return np.asarray((np.abs(a - b).max(axis=1) / size).max(axis=1, initial=0))


def _without(values: Any, is_lost: Flags) -> Any:
    if values.dtype.kind == "f":
        values[is_lost] = np.nan
    return values
