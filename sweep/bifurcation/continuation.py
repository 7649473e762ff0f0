"""Pseudo-arclength continuation of any problem with one more unknown than it has equations.

Lengths are in units of the longest step, `Field.scale`, and count the position alone.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sweep.bifurcation.field import Array
from sweep.bifurcation.problems import EquilibriumProblem

MAX_STEPS = 5000
SHORTEST_STEP = 1e-7
WIDEST_TURN = 0.15  # radians in one step


class End(enum.StrEnum):
    """Why a continuation stopped."""

    RANGE = "range"
    BOUNDARY = "boundary"
    EXTINCT = "extinct"
    LOOP = "loop"
    UNBOUNDED = "unbounded"
    TRANSCRITICAL = "transcritical"
    BOGDANOV_TAKENS = "bogdanov_takens"
    HOPF = "hopf"
    PERIOD_DOUBLING = "period_doubling"
    BRANCH_POINT = "branch_point_of_cycles"
    HOMOCLINIC = "homoclinic"
    UNFINISHED = "unfinished"


@dataclass(frozen=True, eq=False)
class Point:
    """A solution `u` of a problem, and the direction in which its path goes on."""

    u: Array
    tangent: Array

    def reversed(self) -> Point:
        return Point(self.u, -self.tangent)


@dataclass
class Path:
    """The points of one continuation in order, and why it stopped at either end."""

    problem: EquilibriumProblem
    points: list[Point]
    ends: list[End]

    def positions(self) -> Array:
        return np.array([point.u[: self.problem.field.size] for point in self.points])

    def holds(self, u: Array) -> bool:
        return passes_through(self.problem, self.points, self.positions(), u)


@dataclass(frozen=True)
class Box:
    """Bounds of the parameters."""

    low: Array
    high: Array


def solve(
    problem: EquilibriumProblem, guess: Array, reach: float, normal: Array | None = None
) -> Point | None:
    """Newton's method, staying within `reach` of `guess`.

    A problem with a spare unknown is solved on the plane through `guess` that is orthogonal to `normal`, and
    gets a tangent on that side of the plane.
    """
    size, moving = problem.field.size, problem.moving
    scale = problem.scale(guess)
    u, before = guess.copy(), np.inf
    for _ in range(12):
        residual, slopes = problem.linearise(u)
        matrix, right = slopes[:, moving] * scale[moving], np.zeros((moving.size, 2))
        right[: residual.size, 0] = -residual
        if normal is not None:
            border = np.where(moving < size, normal[moving] / scale[moving], 0)
            matrix, right[-1, 1] = np.vstack([matrix, border]), 1
        if (solution := _solve_linear(matrix, right)) is None:
            return None
        u[moving] += solution[:, 0] * scale[moving]
        if np.max(np.abs(u - guess)[:size] / scale[:size]) > reach:
            return None
        change = np.abs(solution[:, 0]).max()
        # A small change that has stopped shrinking is rounding error.
        if change < 1e-8 or 0.7 * before < change < min(1e-6, 0.01 * reach):
            tangent = np.zeros(u.size)
            tangent[moving] = solution[:, 1] * scale[moving]
            return Point(u, tangent / (np.max(np.abs(tangent[:size]) / scale[:size]) or 1))
        before = change
    return None


def _solve_linear(matrix: Array, right: Array) -> Array | None:
    rows = np.abs(matrix).max(axis=1, keepdims=True)
    if not (np.isfinite(rows).all() and rows.all() and np.isfinite(right).all()):
        return None
    try:
        solution = np.linalg.solve(matrix / rows, right / rows)
    except np.linalg.LinAlgError:
        return None
    return solution if np.isfinite(solution).all() else None


def tangent_at(problem: EquilibriumProblem, u: Array) -> Array | None:
    """The direction in which the residuals stay as they are, if there is just one."""
    scale = problem.scale(u)
    matrix = (problem.linearise(u)[1] * scale)[:, problem.moving]
    if not np.isfinite(matrix).all():
        return None
    rows = np.abs(matrix).max(axis=1, keepdims=True, initial=1e-300)
    tangent = np.zeros(u.size)
    _, sizes, directions = np.linalg.svd(matrix / rows)
    if sizes.size and sizes[-1] < 1e-14:
        return None
    tangent[problem.moving] = directions[-1]
    longest = np.abs(tangent[: problem.field.size]).max()
    return tangent * scale / longest if longest > 0 else None


def settle(problem: EquilibriumProblem, u: Array, reach: float) -> Point | None:
    """The point of a path that lies nearest to `u`."""
    tangent = tangent_at(problem, u)
    return None if tangent is None else solve(problem, u, reach, tangent)


def between(problem: EquilibriumProblem, a: Point, b: Point, share: float) -> Point | None:
    chord = b.u - a.u
    if not (length := problem.field.distance(a.u, b.u)):
        return None
    return solve(problem, a.u + share * chord, max(length, 1e-6), chord)


def narrow(
    problem: EquilibriumProblem,
    inside: Point,
    outside: Point,
    test: Callable[[Array], bool],
    width: float = 1e-10,
) -> tuple[Point, Point]:
    """Bisects for the place where `test` stops holding, as far as the problem can be solved."""
    for _ in range(60):
        if problem.field.distance(inside.u, outside.u) < width:
            break
        if (middle := between(problem, inside, outside, 0.5)) is None:
            break
        inside, outside = (middle, outside) if test(middle.u) else (inside, middle)
    return inside, outside


def passes_through(problem: EquilibriumProblem, points: list[Point], positions: Array, u: Array) -> bool:
    """Whether the position `u` lies on the path itself, and not merely near its chords."""
    field = problem.field
    offsets = (positions - u[: field.size]) / field.scale(u)
    if np.abs(offsets).max(axis=1).min() < 1e-5:
        return True
    chords = np.diff(offsets, axis=0)
    lengths = np.maximum(np.sum(chords**2, axis=1), 1e-300)
    shares = np.clip(-np.sum(offsets[:-1] * chords, axis=1) / lengths, 0, 1)
    misses = np.linalg.norm(offsets[:-1] + shares[:, None] * chords, axis=1)
    for i in np.flatnonzero(misses < 0.2 * np.sqrt(lengths)):
        guess = points[i].u + shares[i] * (points[i + 1].u - points[i].u)
        found = solve(problem, guess, 1.0, points[i + 1].u - points[i].u)
        if found is not None and field.distance(u, found.u) < 1e-4:
            return True
    return False


def follow(problem: EquilibriumProblem, start: Point, box: Box, keep: Callable[[Array], bool]) -> Path:
    """The whole path through `start`, up to the edges of `box` and for as long as `keep` holds."""
    ahead, last = _walk(problem, start, box, keep)
    if last is End.LOOP:
        return Path(problem, ahead, [last, last])
    behind, first = _walk(problem, start.reversed(), box, keep)
    return Path(problem, [point.reversed() for point in behind[:0:-1]] + ahead, [first, last])


def _walk(
    problem: EquilibriumProblem, start: Point, box: Box, keep: Callable[[Array], bool]
) -> tuple[list[Point], End]:
    field, points, length = problem.field, [start], 0.25
    while len(points) < MAX_STEPS:
        here = points[-1]
        if _leaves(problem, here.u + 1e-9 * here.tangent, box) is not None:
            return points, End.RANGE
        if field.is_huge(here.u):
            return points, End.UNBOUNDED
        there, length = _step(problem, here, length, box)
        if there is None and (end := _obstacle(problem, here, box, keep)):
            return points, end
        if there is None and (there := _round_corner(problem, here)) is None:
            break
        if not keep(there.u):
            edge = narrow(problem, here, there, keep)[0]
            return points if edge is here else [*points, edge], End.BOUNDARY
        ends = np.array([here.u[: field.size], there.u[: field.size]])
        if len(points) > 5 and passes_through(problem, [here, there], ends, start.u):
            return [*points, start], End.LOOP
        points.append(there)
    return points, End.UNFINISHED


def _step(problem: EquilibriumProblem, here: Point, length: float, box: Box) -> tuple[Point | None, float]:
    """The next point, and the length to try after it."""
    while length >= SHORTEST_STEP:
        there = _advance(problem, here, length, box)
        if there is not None and (turn := _turn(problem, here, there)) < WIDEST_TURN:
            return there, min(1.0, length * min(2.0, 0.7 * WIDEST_TURN / max(turn, 1e-9)))
        length /= 2
    return None, 100 * SHORTEST_STEP


def _advance(problem: EquilibriumProblem, here: Point, length: float, box: Box) -> Point | None:
    """One step, cut short at the edge of the box: the model need not be defined beyond it."""
    guess, reach = here.u + length * here.tangent, WIDEST_TURN * length + 1e-8
    if _leaves(problem, guess, box) is None:
        there = solve(problem, guess, reach, here.tangent)
        if there is None or _leaves(problem, there.u, box) is None:
            return there
        guess = there.u
    while (crossed := _leaves(problem, guess, box)) is not None:
        index, edge = crossed
        guess = here.u + (guess - here.u) * (edge - here.u[index]) / (guess[index] - here.u[index])
        guess[index] = edge
    normal = np.zeros(guess.size)
    normal[index] = here.tangent[index]
    if (there := solve(problem, guess, reach, normal)) is not None:
        there.u[index] = edge
    return there


def _leaves(problem: EquilibriumProblem, u: Array, box: Box) -> tuple[int, float] | None:
    """The index of a parameter that is out of bounds, and the bound."""
    for i in problem.varying:
        index = problem.field.states + i
        if not box.low[i] <= u[index] <= box.high[i]:
            return index, box.low[i] if u[index] < box.low[i] else box.high[i]
    return None


def _turn(problem: EquilibriumProblem, a: Point, b: Point) -> float:
    scale = problem.field.scale(a.u)
    first, second = a.tangent[: scale.size] / scale, b.tangent[: scale.size] / scale
    return float(np.arccos(np.clip(first @ second / np.sqrt((first @ first) * (second @ second)), -1, 1)))


def _obstacle(
    problem: EquilibriumProblem, here: Point, box: Box, keep: Callable[[Array], bool]
) -> End | None:
    """Names the edge that stopped the steps, where the model may well be singular."""
    beyond = here.u + 1e-3 * here.tangent
    if _leaves(problem, beyond, box) is not None:
        return End.RANGE
    return None if keep(beyond) else End.BOUNDARY


def _round_corner(problem: EquilibriumProblem, here: Point) -> Point | None:
    """Goes on past a kink of `min`, `max` or a condition, where the tangent jumps and may even turn back."""
    beyond = here.u + 5 * SHORTEST_STEP * here.tangent
    if (tangent := tangent_at(problem, beyond)) is None:
        return None
    for heading in (tangent, -tangent):
        turned = Point(here.u, heading)
        if min(_turn(problem, here, turned), _turn(problem, here.reversed(), turned)) < WIDEST_TURN / 2:
            return None
        there = solve(problem, here.u + 100 * SHORTEST_STEP * heading, 20 * SHORTEST_STEP, heading)
        if there is not None and _turn(problem, turned, there) < WIDEST_TURN / 4:
            return there
    return None
