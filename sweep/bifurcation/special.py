"""Finds the places on a branch where the number of unstable eigenvalues changes, and says what they are.

Counting, unlike a test function, cannot mistake a neutral saddle for a Hopf point.
"""

from __future__ import annotations

import enum
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from sweep.bifurcation.continuation import Point, between, narrow, solve
from sweep.bifurcation.field import Array, Field
from sweep.bifurcation.problems import (
    BranchCrossing,
    CriticalProblem,
    EquilibriumProblem,
    balanced_jacobian,
    damping,
)

_BRACKET = 1e-5  # bisection hands over to Newton's method here
_REACH = 1e-3


class SpecialKind(enum.StrEnum):
    FOLD = "fold"
    HOPF = "hopf"
    TRANSCRITICAL = "transcritical"
    CORNER = "corner"
    BOGDANOV_TAKENS = "bogdanov_takens"
    CUSP = "cusp"
    BAUTIN = "bautin"
    DIRECTION_CHANGE = "direction_change"
    FOLD_OF_CYCLES = "fold_of_cycles"
    PERIOD_DOUBLING = "period_doubling"
    TORUS = "torus"
    HOMOCLINIC = "homoclinic"
    BRANCH_POINT_OF_CYCLES = "branch_point_of_cycles"


@dataclass(frozen=True)
class Special:
    """A special point of a branch or a curve."""

    kind: SpecialKind
    point: Point
    # The problem that this point solves, for given varying parameters, and its unknowns. None where it is
    # degenerate, as at a kink or a repeated eigenvalue, and was located by bisection alone.
    definition: tuple[Callable[[tuple[int, ...]], EquilibriumProblem], Array] | None = None
    is_smooth: bool = True  # false at a kink, where eigenvalues jump across the axis


def spectrum(field: Field, u: Array) -> Array:
    """Eigenvalues, largest real part first."""
    matrix = balanced_jacobian(field, u)[0]
    if not np.isfinite(matrix).all():
        return np.full(field.states, complex(np.nan, np.nan))
    return np.sort_complex(np.linalg.eigvals(matrix))[::-1]


def rounding_error(eigenvalues: Array) -> Array:
    return 1e-14 * np.abs(eigenvalues).max(axis=-1, keepdims=True)


class SpecialPointSearch:
    """Locates and names the special points along a path of equilibria."""

    def __init__(self, problem: EquilibriumProblem) -> None:
        self.problem = problem
        self.field = problem.field
        self._spectrum = functools.cache(lambda point: spectrum(self.field, point.u))

    def run(self, points: list[Point]) -> tuple[list[Point], list[Special]]:
        """The points with the special ones put in their places, and the special ones."""
        points = self._with_hidden_pairs(points)
        merged, found = points[:1], []
        for i, (a, b) in enumerate(itertools.pairwise(points)):
            for before, after in self._brackets(a, b):
                around = self._clear_of(before, points[i::-1]), self._clear_of(after, points[i + 1 :])
                if self._is_reachable(special := self._identify(before, after, around)):
                    found.append(special)
                    merged.append(special.point)
            merged.append(b)
        return merged, found

    def _clear_of(self, point: Point, outward: list[Point]) -> Point:
        """The first of `outward` that surely lies on one side of a kink at `point`."""
        return next(
            (each for each in outward if self.field.distance(point.u, each.u) > _BRACKET), outward[-1]
        )

    def _unstable(self, point: Point) -> int:
        eigenvalues = self._spectrum(point)
        return int(np.sum(eigenvalues.real > rounding_error(eigenvalues)))

    def _margins(self, point: Point) -> Array:
        """Logarithms that fall without bound as a real eigenvalue, or a complex pair, nears the axis."""
        eigenvalues = self._spectrum(point)
        with np.errstate(invalid="ignore"):
            return np.array([np.log(abs(eigenvalues) + 1e-300).sum(), np.log(damping(eigenvalues).min())])

    def _with_hidden_pairs(self, points: list[Point]) -> list[Point]:
        """An eigenvalue can cross and return within one step. Each dip of a margin is searched for that."""
        margins = np.array([self._margins(point) for point in points])
        inserted: dict[int, Point] = {}
        for which in range(2):
            for step in _steps_beside_dips(margins[:, which]):
                a, b = points[step : step + 2]
                if self._unstable(a) == self._unstable(b) and (inner := self._descend(a, b, which)):
                    inserted[step] = inner
        return [each for step, point in enumerate(points) for each in (point, inserted.get(step)) if each]

    def _descend(self, a: Point, b: Point, which: int) -> Point | None:
        """A point between two others that differs from both in stability."""
        differing = []

        def margin(share: float) -> float:
            if (point := between(self.problem, a, b, share)) is None:
                return 1e3
            if self._unstable(point) != self._unstable(a):
                differing.append(point)
            return float(np.nan_to_num(self._margins(point)[which], nan=1e3))

        minimize_scalar(margin, bounds=(0, 1), method="bounded", options={"xatol": 1e-4})
        return differing[0] if differing else None

    def _brackets(self, a: Point, b: Point) -> Iterator[tuple[Point, Point]]:
        if self._unstable(a) == self._unstable(b) or np.isnan([self._spectrum(a), self._spectrum(b)]).any():
            return
        wide = self.field.distance(a.u, b.u) > _BRACKET
        # A little off the middle, which is where round numbers put a singular point.
        if wide and (middle := between(self.problem, a, b, 0.4871)):
            yield from self._brackets(a, middle)
            yield from self._brackets(middle, b)
        else:
            yield a, b

    def _identify(self, a: Point, b: Point, step: tuple[Point, Point]) -> Special:
        """What lies between `a` and `b`, which are close together within `step`."""
        field, face, varying = self.field, self.problem.face, self.problem.varying
        change = abs(self._unstable(a) - self._unstable(b))
        within_face = self._determinant_sign(a) != self._determinant_sign(b)
        candidates: list[
            tuple[SpecialKind, Callable[[tuple[int, ...]], CriticalProblem | BranchCrossing]]
        ] = []
        if change == 2:
            candidates.append((SpecialKind.HOPF, functools.partial(CriticalProblem, field, face, order=2)))
        elif change == 1:
            if within_face:
                candidates.append(
                    (
                        SpecialKind.TRANSCRITICAL,
                        functools.partial(BranchCrossing, field, face, across=varying[0]),
                    )
                )
            kind = SpecialKind.FOLD if within_face else SpecialKind.TRANSCRITICAL
            candidates.append((kind, functools.partial(CriticalProblem, field, face, order=1)))
        reach = _REACH + field.distance(a.u, b.u)
        for kind, define in candidates:
            if (u := polish(define(varying), a.u, reach)) is not None:
                return Special(kind, Point(u[: field.size], step[1].u - step[0].u), (define, u))
        return self._degenerate(a, b, step)

    def _is_reachable(self, special: Special) -> bool:
        """False if whatever is born there has negative states, as for the lesser modes of an infection."""
        absent = [i for i in self.problem.face if not self.field.is_signed(i)]
        if not absent or special.definition is None:
            return True
        values, vectors = np.linalg.eig(balanced_jacobian(self.field, special.point.u)[0])
        mode = vectors[:, np.argmin(damping(values) if special.kind is SpecialKind.HOPF else np.abs(values))][
            absent
        ]
        mode = mode[np.abs(mode) > 1e-8]
        return (
            not mode.size or special.kind is not SpecialKind.HOPF and bool(np.all((mode / mode[0]).real > 0))
        )

    def _determinant_sign(self, point: Point) -> float:
        present = self.problem.present
        return float(np.linalg.slogdet(self.field.jacobian(point.u)[np.ix_(present, present)])[0])

    def _degenerate(self, a: Point, b: Point, step: tuple[Point, Point]) -> Special:
        column = self.field.states + self.problem.varying[0]
        turns, heading = step[0].tangent[column] * step[1].tangent[column] < 0, step[1].u - step[0].u
        count = self._unstable(a)
        a, b = narrow(self.problem, a, b, lambda u: self._unstable(Point(u, u)) == count, 1e-12)
        index = min(count, self._unstable(b))
        before, nearby = self._spectrum(a)[index], spectrum(self.field, a.u - 0.1 * heading)[index]
        smooth = not self._jacobian_jumps(a.u, b.u, a.u - 0.1 * heading)
        if turns:
            kind = SpecialKind.FOLD
        elif not smooth:
            kind = SpecialKind.CORNER
        else:
            kind = SpecialKind.HOPF if abs(before.imag) > abs(nearby.real) else SpecialKind.TRANSCRITICAL
        return Special(kind, Point(a.u, heading), is_smooth=smooth)

    def _jacobian_jumps(self, a: Array, b: Array, nearby: Array) -> bool:
        """Whether a kink lies between `a` and `b`. The eigenvalues cannot tell: another may rest at zero."""
        here, there, further = (balanced_jacobian(self.field, u)[0] for u in (a, b, nearby))
        return self.field.has_kinks and np.abs(here - there).max() > 1e-3 * np.abs(here - further).max()


def polish(problem: CriticalProblem | BranchCrossing, near: Array, reach: float) -> Array | None:
    """The solution of a square problem, if there is one within `reach` of the position `near`."""
    if not np.isfinite(problem.field.linearise(problem.position(near))[1]).all():
        return None
    if (found := solve(problem, problem.start(near), reach)) is None:
        return None
    if isinstance(problem, BranchCrossing):
        return found.u if problem.is_closed(found.u) else None
    return found.u if problem.order == 1 or problem.squared_frequency(found.u) > 0 else None


def _steps_beside_dips(margin: Array) -> Iterator[int]:
    """Steps on either side of each marked local minimum."""
    for i, value in enumerate(margin):
        if value <= margin[max(i - 1, 0) : i + 2].min() and margin[max(i - 2, 0) : i + 3].max() > value + 0.4:
            yield from range(max(i - 1, 0), min(i + 1, margin.size - 1))
