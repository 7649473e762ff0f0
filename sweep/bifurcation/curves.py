"""Fold, Hopf and transcritical curves in the plane of two parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sweep.bifurcation.branches import Diagram
from sweep.bifurcation.continuation import Box, End, Path, Point, follow, narrow, settle
from sweep.bifurcation.field import Array, Field
from sweep.bifurcation.normal_forms import fold_coefficient, hopf_coefficients, quadratic_coefficient
from sweep.bifurcation.problems import CriticalProblem
from sweep.bifurcation.special import Special, SpecialKind
from sweep.bifurcation.survey import Survey
from sweep.dynamics.equilibria.classes import Stability
from sweep_kernels import announced

SLICES = 4  # in each direction
MAX_PROBES = 60


@dataclass
class Curve:
    """A path of bifurcations of one kind, and the special points on it."""

    kind: SpecialKind
    path: Path
    specials: list[Special]


class Plane:
    """The bifurcation curves in two parameters.

    They start from the special points of some slices, and then from any change in the survey, from one point
    to the next, that no curve accounts for.
    """

    def __init__(self, field: Field, survey: Survey, box: Box) -> None:
        self.field = field
        self.survey = survey
        self.box = box
        self.curves: list[Curve] = []
        self.skipped: list[Special] = []  # too degenerate to continue
        self.unexplained: list[Array] = []  # places where the equilibria change with no curve nearby
        self._crossed = np.zeros(survey.stability.shape, bool)

    def trace(self) -> None:
        for line in np.linspace(0, len(self._crossed) - 1, SLICES).astype(int):
            self._slice(0, (slice(None), line), self.box)
            self._slice(1, (line, slice(None)), self.box)
        self.unexplained = self._probe_changes()

    def _slice(self, parameter: int, index: tuple[int | slice, ...], box: Box) -> None:
        diagram = Diagram(self.field, parameter, box)
        diagram.add(self.survey.seeds(self.field, index))
        for branch in diagram.branches:
            for special in branch.specials:
                self._grow(special)

    def _grow(self, special: Special) -> None:
        if special.definition is None:
            self.skipped.append(special)
            return
        define, u = special.definition
        problem, kind = define((0, 1)), special.kind
        alike = (
            each.path for each in self.curves if each.kind is kind and each.path.problem.face == problem.face
        )
        if any(path.holds(special.point.u) for path in alike):
            return
        if (start := settle(problem, u, reach=0.1)) is None:
            self.skipped.append(special)
            return

        def oscillates(u: Array) -> bool:
            return (
                not (kind is SpecialKind.HOPF and isinstance(problem, CriticalProblem))
                or problem.squared_frequency(u) > 0
            )

        with announced(f"Following curve {len(self.curves)} ({kind})"):
            path = follow(problem, start, self.box, lambda u: self.field.is_admissible(u) and oscillates(u))
            specials = _sign_changes(path, *self._coefficient(kind, path))
        for end, outward in ((0, -1e-3), (-1, 1e-3)):
            point = path.points[end]
            if path.ends[end] is End.BOUNDARY and not oscillates(point.u + outward * point.tangent):
                path.ends[end] = End.BOGDANOV_TAKENS
                specials.append(Special(SpecialKind.BOGDANOV_TAKENS, point))
        self.curves.append(Curve(kind, path, specials))
        self._mark(path.positions()[:, self.field.states :])

    def _coefficient(self, kind: SpecialKind, path: Path) -> tuple[SpecialKind, Callable[[Array], float]]:
        """The coefficient of a curve's normal form, and what a zero of it is called."""
        field = self.field
        if kind is SpecialKind.HOPF:
            return SpecialKind.BAUTIN, lambda u: hopf_coefficients(field, u)[1]
        if kind is SpecialKind.FOLD:
            return SpecialKind.CUSP, lambda u: fold_coefficient(
                field, u, u[field.size : field.size + field.states]
            )
        return SpecialKind.DIRECTION_CHANGE, lambda u: quadratic_coefficient(field, path.problem.face, u)

    def _mark(self, corners: Array) -> None:
        """Marks the survey points at the corners of each cell that a curve passes through."""
        along = np.linspace(0, len(corners) - 1, 20 * len(corners))
        cells = []
        for axis in range(2):
            grid = self.survey.parameters[:, 0, 0] if axis == 0 else self.survey.parameters[0, :, 1]
            values = np.interp(along, np.arange(len(corners)), corners[:, axis])
            cells.append(np.clip(np.searchsorted(grid, values) - 1, 0, len(grid) - 2))
        for row, column in ((0, 0), (0, 1), (1, 0), (1, 1)):
            self._crossed[cells[0] + row, cells[1] + column] = True

    def _changes(self) -> Iterator[tuple[int, tuple[int, int], tuple[int, int]]]:
        """Neighbours in the survey that differ in their number of equilibria or of stable ones."""
        growth = self.survey.growth_rate
        counts = np.stack([np.isfinite(growth).sum(axis=-1), (growth < 0).sum(axis=-1)], axis=-1)
        decided = self.survey.stability < Stability.CRITICAL
        for axis in range(2):
            for i, j in np.argwhere(np.diff(counts, axis=axis).any(axis=-1)).tolist():
                if decided[i, j] and decided[i + 1 - axis, j + axis]:
                    yield axis, (i, j), (i + 1 - axis, j + axis)

    def _probe_changes(self) -> list[Array]:
        """Looks for a curve at each change that has none, and gives the positions where that was in vain."""
        changes = [change for change in self._changes() if not self._is_explained(*change[1:])]
        np.random.default_rng(0).shuffle(changes)  # so that one stubborn border cannot use up the probes
        probes = 0
        for axis, a, b in changes:
            if probes < MAX_PROBES and not self._is_explained(a, b):
                probes += 1
                index = (slice(a[0], b[0] + 1), slice(a[1], b[1] + 1))
                self._slice(axis, index, Box(self.survey.parameters[a], self.survey.parameters[b]))
        places = [self.survey.parameters[a] for _, a, b in changes if not self._is_explained(a, b)]
        return [np.append(np.full(self.field.states, np.nan), place) for place in places]

    def _is_explained(self, a: tuple[int, int], b: tuple[int, int]) -> bool:
        return bool(self._crossed[a] and self._crossed[b])


def _sign_changes(path: Path, kind: SpecialKind, coefficient: Callable[[Array], float]) -> list[Special]:
    """Locates the zeros of a coefficient along a path, and adds them to its points."""
    values = np.array([coefficient(point.u) for point in path.points])
    for end in (0, -1):
        if path.ends[end] is End.BOUNDARY:
            values[end] = np.nan  # degenerate there
    found = []
    for i in np.flatnonzero(np.sign(values[:-1]) * np.sign(values[1:]) < 0)[::-1]:
        if (zero := _zero(path, i, values[i : i + 2], coefficient)) is not None:
            path.points.insert(i + 1, zero)
            found.append(Special(kind, zero))
    return found[::-1]


def _zero(path: Path, step: int, values: Array, coefficient: Callable[[Array], float]) -> Point | None:
    a, b = path.points[step : step + 2]
    point = narrow(path.problem, a, b, lambda u: coefficient(u) * np.sign(values[0]) > 0)[0]
    # The sign also changes through a pole, and in rounding noise.
    return point if abs(coefficient(point.u)) < 1e-4 * np.abs(values).max() else None
