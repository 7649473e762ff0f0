"""Every branch of equilibria through some seeds, and through the branch points on those, in one parameter."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sweep.bifurcation.continuation import Box, End, Path, Point, between, follow, settle, solve
from sweep.bifurcation.field import Array, Face, Field
from sweep.bifurcation.normal_forms import exchange
from sweep.bifurcation.problems import BranchCrossing, CriticalProblem, EquilibriumProblem
from sweep.bifurcation.special import Special, SpecialKind, SpecialPointSearch, polish
from sweep_kernels import announced

MAX_BRANCHES = 200
_PROBE = 0.1
_CLEARANCE = 0.01  # this far from a branch point, the sign of the critical eigenvalue is certain


@dataclass
class Branch:
    """A path of equilibria, and the special points on it."""

    path: Path
    specials: list[Special]


class Diagram:
    """The branches along one parameter, grown from the seeds that are added."""

    def __init__(self, field: Field, parameter: int, box: Box) -> None:
        self.field = field
        self.parameter = parameter
        self.box = box
        self.branches: list[Branch] = []
        self.lost: list[Array] = []  # equilibria from which no branch could be started

    def add(self, seeds: Iterable[Array]) -> None:
        for seed in seeds:
            waiting = [seed]
            while waiting:
                waiting += self._grow(waiting.pop())

    def _grow(self, seed: Array) -> list[Array]:
        """Traces the branch through `seed`, if it is new, and gives seeds on the branches that it meets."""
        problem = EquilibriumProblem(self.field, self.field.face_at(seed), [self.parameter])
        seed = problem.position(seed)
        if self._is_known(problem.face, seed):
            return []
        start = settle(problem, seed, reach=0.5) if len(self.branches) < MAX_BRANCHES else None
        if start is None:
            self.lost.append(seed)
            return []
        if not self._is_inside(start.u) or self._is_known(problem.face, start.u):
            return []
        if start.tangent[self.field.states + self.parameter] < 0:
            start = start.reversed()
        is_slice = len(self.field.ranges) > 1
        with announced(
            "Scanning the plane" if is_slice else f"Following branch {len(self.branches)} of equilibria"
        ):
            return self._follow(problem, start)

    def _follow(self, problem: EquilibriumProblem, start: Point) -> list[Array]:
        path = follow(problem, start, self.box, self.field.is_admissible)
        first, last = (self._junction(path, end) or self._extinction(path, end) for end in (0, -1))
        junctions = [
            point.u
            for points, end in zip((first, last), path.ends, strict=True)
            if end is End.TRANSCRITICAL
            for point in points
        ]
        path.points, specials = SpecialPointSearch(problem).run(path.points)
        path.points = [*first, *path.points, *last]
        if (
            path.ends[0] is not End.TRANSCRITICAL and path.ends[1] is End.TRANSCRITICAL
        ):  # a branch starts where it is born
            path.points.reverse()
            path.ends.reverse()
        self.branches.append(Branch(path, [special for special in specials if self._is_new(special)]))
        crossings = [special.point for special in specials if special.kind is SpecialKind.TRANSCRITICAL]
        return junctions + [seed for point in crossings for seed in self._switch(problem.face, point)]

    def _is_known(self, face: Face, u: Array) -> bool:
        return any(branch.path.problem.face == face and branch.path.holds(u) for branch in self.branches)

    def _is_inside(self, u: Array) -> bool:
        value, i = u[self.field.states + self.parameter], self.parameter
        return self.box.low[i] <= value <= self.box.high[i] and self.field.is_admissible(u)

    def _is_new(self, special: Special) -> bool:
        """A branch point inside a face lies on two branches, and is reported on the first."""
        return special.kind is not SpecialKind.TRANSCRITICAL or not any(
            known.kind is special.kind and self.field.distance(known.point.u, special.point.u) < 1e-4
            for branch in self.branches
            for known in branch.specials
        )

    def _junction(self, path: Path, end: int) -> list[Point]:
        """The branch point, if any, where this end meets the boundary. Trims the path to stop short of it."""
        if path.ends[end] is not End.BOUNDARY or len(path.points) < 2:
            return []
        points = path.points if end else path.points[::-1]
        edge = points[-1]
        clear = [i for i, point in enumerate(points) if self.field.distance(edge.u, point.u) > 2 * _CLEARANCE]
        if not clear or (u := self._branch_point(path.problem, points[clear[-1]].u, edge.u)) is None:
            return []
        inner, junction = points[clear[-1]], Point(u[: self.field.size], edge.tangent)
        near = between(path.problem, junction, inner, _CLEARANCE / self.field.distance(junction.u, inner.u))
        points = points[: clear[-1] + 1]
        if near is not None:
            points.append(near.reversed() if end else near)
        path.points, path.ends[end] = (points if end else points[::-1]), End.TRANSCRITICAL
        return [junction]

    def _extinction(self, path: Path, end: int) -> list[Point]:
        """The point, if any, where this end reaches an empty population. Trims the path to stop short of it.

        Rates such as S*I/N are singular there, so the eigenvalues close by would show a false fold.
        """
        edge, n = path.points[end], self.field.states
        empty = np.append(np.zeros(n), edge.u[n:])
        if path.ends[end] is not End.BOUNDARY or self.field.distance(empty, edge.u) > _CLEARANCE:
            return []
        clear = [point for point in path.points if self.field.distance(edge.u, point.u) > _CLEARANCE]
        if not clear or np.nansum(np.abs(self.field.full(empty))) > 0:
            return []
        inner = clear[end].u
        few, fewer = (self.field.linearise(np.append(x * inner[:n], inner[n:]))[0] for x in (1e-6, 1e-12))
        if np.abs(fewer).max() > 0.01 * np.abs(few).max():  # an inflow goes on, so 0 is just an edge
            return []
        path.points, path.ends[end] = clear, End.EXTINCT
        return [edge]

    def _branch_point(self, problem: EquilibriumProblem, inner: Array, edge: Array) -> Array | None:
        field, n = self.field, self.field.states
        vanishing = frozenset(np.flatnonzero(np.abs(edge[:n]) <= 0.1 * np.abs(inner[:n])).tolist())
        face = field.invariant_face(vanishing)
        if face > problem.face:
            found = polish(CriticalProblem(field, face, problem.varying, order=1), edge, _CLEARANCE)
            # At a repeated eigenvalue Newton's method fails, but the other branch is there all the same.
            on_face = settle(
                base := EquilibriumProblem(field, face, problem.varying), base.position(edge), _CLEARANCE
            )
            return found if found is not None or on_face is None else on_face.u
        return polish(BranchCrossing(field, problem.face, problem.varying, self.parameter), edge, _CLEARANCE)

    def _switch(self, face: Face, crossing: Point) -> list[Array]:
        """A point of the other branch on each side of a branch point."""
        if (form := exchange(self.field, face, crossing.u, self.parameter, crossing.tangent)) is None:
            return []
        for _ in range(5):
            tangent = form.other_branch / np.max(np.abs(form.other_branch) / self.field.scale(crossing.u))
            headings = [x for x in (tangent, -tangent) if self._is_inside(crossing.u + _PROBE * x)]
            seeds = [u for heading in headings if (u := self._probe(crossing.u, heading)) is not None]
            if seeds or not (headings and form.invades):
                return seeds
            self.field.look_closer([i for i in face if form.right[i]])  # it is shorter than a step
        self.lost.append(crossing.u)
        return []

    def _probe(self, origin: Array, heading: Array) -> Array | None:
        guess = origin + _PROBE * heading
        problem = EquilibriumProblem(self.field, self.field.face_at(guess), [self.parameter])
        found = solve(problem, problem.position(guess), _PROBE / 3, heading)
        return found.u if found is not None and self._is_inside(found.u) else None
